"""Exact alternating least squares for heterogeneous problems."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mfkit.core import Array, OuterLoop, Point, Problem, Trait, UnsupportedError, epsilon
from mfkit.problems import Batch, SharedSources, Stack
from mfkit_hmf._elimination_kernels import eliminate, substitute


@dataclass(frozen=True)
class ExactAlternating(OuterLoop):
    """Solve for the shared and all unique components jointly, correct, then solve for the scores.

    Each source eliminates its unique components from its normal equations, and sends only the
    Schur complement that is left. Under a loss other than the squared one, each step minimises
    that loss's quadratic majorizer. `"auto"` wraps this loop in `Extrapolated`.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_hmf import ExactAlternating
    >>> random = np.random.default_rng(0)
    >>> shared = random.normal(size=(1, 8))
    >>> sources = [
    ...     random.normal(size=(10, 2)) @ np.vstack([shared, random.normal(size=(1, 8))])
    ...     for _ in range(3)
    ... ]
    >>> problem = mfkit.HeterogeneousFactorization(sources, 1)
    >>> mfkit.solve(problem, ExactAlternating(), seed=0).relative_error < 1e-8
    True
    """

    requires = (Trait.ORTHOGONAL_SOURCES,)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not problem.majorizes:
            raise UnsupportedError("exact solves need a loss of bounded curvature.")

    def step(self, problem: Problem, point: Point, state: Any) -> Point:
        return sweep(problem, point)


def sweep(problem: Problem, point: Point, shrinkage: float = 0.0) -> Point:
    """Take the step of `ExactAlternating`, under the further penalty that `_penalties` gives."""
    view, dtype = SharedSources.required(problem), point[0].dtype
    if problem.blocks[0].fixed:
        return sweep_own(view.sites, point, shrinkage)
    grams, crosses = zip(*view.sites.visit_batches(_schur, point, shrinkage), strict=True)
    summed = np.asarray(sum(grams))[None], np.asarray(sum(crosses))[None]
    solved = _minimiser(*summed, point[0][None], view.l2, _component_ridge(point[0]))[0]
    shared = (solved if view.l2 or shrinkage else _orthonormal(solved)).astype(dtype)
    spans = _Span.of(solved), _Span.of(shared)
    return view.sites.update_batches(_respond, point, shared, shrinkage, shared, *spans)


def sweep_own(sites: Any, point: Point, shrinkage: float) -> Point:
    """`sweep`, with the shared components held fixed."""
    shared, span = point[0], _Span.of(point[0])
    new: Point = sites.update_batches(_respond, point, shared, shrinkage, shared, span, span)
    return new


def _penalties(batch: Batch, stack: Stack, shrinkage: float) -> tuple[Array, Array]:
    """Return each source's ℓ2 strengths on its scores and on each of its components.

    Beside the problem's `l2`, each is `shrinkage` times the curvature that the source gives to a
    leading component of norm 1, or to its scores. Together, these two penalize the nuclear norm.
    """
    rank, k = stack.scores.shape[1], len(stack.shared)
    on_scores = shrinkage * batch.weights * batch.known_shares + batch.l2
    # A few leading singular values hold most of the norm.
    on_components = shrinkage * batch.weights * batch.squared_norms / min(rank, 3)
    own_l2 = batch.l2 * (np.arange(rank) >= k)  # on the shared components it counts only once
    return on_scores[:, None, None], (on_components[:, None] + own_l2)[:, :, None]


def _component_ridge(shared: Array) -> float:
    """Return the relative rounding error of a Gram matrix's entry, with a margin."""
    return 8 * epsilon(shared.dtype)


def _score_ridge(shared: Array) -> float:
    """Return a ridge well above rounding, which would move the scores that no data determines."""
    return max(32 * epsilon(shared.dtype), 2e-13)


@functools.cache
def _diagonal(rank: int) -> Array:
    """Return where a lower triangle, laid out row by row, has its diagonal."""
    return np.cumsum(np.arange(1, rank + 1)) - 1


def _eliminate(gram: Array, cross: Array, anchor: Array, l2: Any, ridge: float, keep: int) -> None:
    """Add the penalty and a proximal term, and eliminate all unknowns but the first `keep`.

    The proximal term makes a singular system definite. Its weight is `ridge` times the rank times
    the Gram matrix's largest entry.
    """
    rank = cross.shape[1]
    diagonals = gram[:, _diagonal(rank)]
    weights = rank * ridge * diagonals.max(axis=1, keepdims=True) + 1e-200
    gram[:, _diagonal(rank)] = diagonals + weights + l2
    cross += weights * anchor
    eliminate(gram, cross, weights[:, 0] / 2, keep)


def _minimiser(gram: Array, cross: Array, anchor: Array, l2: Any, ridge: float) -> Array:
    """Return the minimisers of stacked quadratics, which are overwritten."""
    _eliminate(gram, cross, anchor, l2, ridge, 0)
    substitute(gram, cross, np.empty((0, cross.shape[2])))
    return cross


def _orthonormal(components: Array) -> Array:
    """Return the nearest orthonormal rows. Scores are solved afterwards, so nothing is lost."""
    u, _, v = np.linalg.svd(components.mT, full_matrices=False)
    return np.ascontiguousarray(v.mT @ u.mT)


def _pseudoinverse(matrix: Array) -> Array:
    return np.linalg.pinv(matrix, rtol=max(matrix.shape) * epsilon(matrix.dtype))


class _Span(NamedTuple):
    """Shared components in float64, with their pseudoinverse."""

    components: Array
    inverse: Array

    @classmethod
    def of(cls, components: Array) -> "_Span":
        components = components.astype(np.float64)
        return cls(components, _pseudoinverse(components.T).T)

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Return the coefficients of the part of `rows` within the span, and the rest of them."""
        within = rows @ self.inverse
        return within, rows - within @ self.components


class _Elimination(NamedTuple):
    """The normal equations of a batch's components, after the unique ones were eliminated."""

    #: The Gram matrices and the cross term of the shared components, summed over the sources.
    schur: tuple[Array, Array]
    #: The rows that give each source's unique components from the shared ones.
    unique_rows: tuple[Array, Array]


def _eliminate_unique(batch: Batch, stack: Stack, shrinkage: float) -> _Elimination:
    (gram, cross), shared, k = batch.component_quadratics(stack), stack.shared, len(stack.shared)
    on_scores, on_components = _penalties(batch, stack, shrinkage)
    if on_scores.any():  # with the constraint's Lagrangian term, a fixed point is a stationary one
        overlaps = stack.scores[:, :k] @ stack.scores[:, k:].mT
        multipliers = on_scores * (_pseudoinverse(shared @ shared.T) @ overlaps)
        cross[:, :k] -= multipliers @ stack.unique
        cross[:, k:] -= multipliers.mT @ shared
    _eliminate(gram, cross, stack.components, on_components, _component_ridge(shared), k)
    corner = k * (k + 1) // 2
    schur = gram[:, :corner].sum(axis=0), cross[:, :k].sum(axis=0)
    return _Elimination(schur, (gram[:, corner:].copy(), cross[:, k:].copy()))


def _elimination(batch: Batch, stack: Stack, shrinkage: float) -> _Elimination:
    """Return `_eliminate_unique`, which a step needs twice. It is kept unless it is large."""
    (_, rank, _), width = stack.scores.shape, stack.shared.shape[1]
    fit = batch.sources[0].fit
    known = fit.data.known_share * fit.data.shape[0] * width
    if fit.shares_gram or rank**2 * width <= 4 * known:
        return stack.remember(
            (_Elimination, shrinkage), lambda: _eliminate_unique(batch, stack, shrinkage)
        )
    return _eliminate_unique(batch, stack, shrinkage)


def _schur(batch: Batch, stack: Stack, shrinkage: float) -> tuple[Array, Array]:
    return _elimination(batch, stack, shrinkage).schur


def _respond(
    batch: Batch, stack: Stack, shrinkage: float, shared: Array, solved: _Span, new: _Span
) -> Stack:
    """Answer the `solved` shared components with unique ones, and then with scores.

    `shared` and `new` span the same space as `solved`. Without a penalty they are orthonormal.
    """
    gram, cross = _elimination(batch, stack, shrinkage).unique_rows
    substitute(gram, unique := cross.copy(), solved.components)
    within, unique = solved.split(unique)
    # These matrices carry the scores over to the new components, and keep the prediction.
    (count, rank, _), k = stack.scores.shape, len(shared)
    carriers = np.tile(np.eye(rank), (count, 1, 1))
    carriers[:, :k, k:] = within.mT
    if not (batch.l2 or shrinkage):
        before, unique = unique, new.split(_orthonormal(unique))[1]
        carriers[:, :k] = new.components @ solved.components.T @ carriers[:, :k]
        carriers[:, k:, k:] = unique @ before.mT
    scores, unique = (x.astype(shared.dtype, copy=False) for x in (carriers @ stack.scores, unique))
    l2, ridge = _penalties(batch, stack, shrinkage)[0], _score_ridge(shared)
    return batch.improved_scores(
        Stack(shared, scores, unique),
        lambda gram, cross, scores, members: _minimiser(gram, cross, scores, l2[members], ridge),
    )
