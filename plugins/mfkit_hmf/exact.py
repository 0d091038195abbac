"""Exact alternating least squares for heterogeneous problems."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from mfkit import L2, HeterogeneousFactorization
from mfkit.core import Array, Block, OuterLoop, Point, Problem, Trait, UnsupportedError, epsilon
from mfkit.problems import InBatches, Local, Source
from mfkit_standard import ANLS


@dataclass(frozen=True)
class ExactAlternating(OuterLoop):
    """Solve for the shared and all unique components jointly, correct, then solve for the scores.

    Each source eliminates its unique components, and sends only the Schur complement that is
    left. For a loss other than the squared one, its quadratic majorizer is what is solved.
    """

    requires = (Trait.ORTHOGONAL_SOURCES,)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not problem.majorizes:
            raise UnsupportedError("exact solves need a loss of bounded curvature.")

    def step(self, problem: Problem, point: Point, state: Any) -> Point:
        problem = cast(HeterogeneousFactorization, problem)
        solved = shared = point[0]
        if not problem.blocks[0].fixed:
            grams, crosses = zip(*problem.sites.visit(InBatches(_schur), point), strict=True)
            gram = sum(grams)
            gram, cross = _definite(gram, _like(gram, sum(crosses)), point[0], problem.l2)
            solved = _rows(np.linalg.solve(gram, cross))
            shared = (solved if problem.l2 else _orthonormal(solved)).astype(problem.dtype)
        spans = _Span.of(solved), _Span.of(shared)
        return problem.sites.update(InBatches(_respond), point, shared, shared, *spans)


# Below, a system has one Gram matrix (1, rank, rank) with a cross term (1, rank, n), or one for
# each column, (n, rank, rank) with (n, rank, 1). Those of a batch are stacked along a first axis.


def _like(gram: Any, rows: Any) -> Array:
    """Return components, which are rows, in the layout of the cross term that goes with `gram`."""
    return np.asarray(rows[..., None, :, :] if gram.shape[-3] == 1 else rows.mT[..., None])


def _rows(cross: Array) -> Array:
    """Undo `_like`."""
    return np.ascontiguousarray(cross[..., 0, :, :] if cross.shape[-3] == 1 else cross[..., 0].mT)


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


def _definite(gram: Any, cross: Any, current: Array, l2: float) -> tuple[Array, Array]:
    """Add the penalty, and a proximal term at the level of rounding."""
    largest, rank = np.abs(gram).max(axis=(-2, -1), keepdims=True, initial=0), gram.shape[-1]
    ridge = 8 * rank * epsilon(current.dtype) * largest + 1e-200
    return gram + (ridge + l2) * np.eye(rank), cross + ridge * _like(gram, current)


def _systems(sources: list[Source], shared: Array, locals_: list[Local]) -> tuple[Array, Array]:
    """Return the least squares of each source's components, the shared ones first."""
    points = [local.point(shared) for local in locals_]
    models = [s.fit.model(p, 1).quadratic(p[1]) for s, p in zip(sources, points, strict=True)]
    rank, l2 = len(points[0][1]), sources[0].l2
    grams = [model.gram.reshape(-1, rank, rank) for model in models]
    if len({len(gram) for gram in grams}) > 1:
        grams = list(np.broadcast_arrays(*grams))
    gram = np.array(grams, np.float64)
    cross = _like(gram, np.array([model.cross for model in models], np.float64))
    weights = np.reshape([source.weight for source in sources], (-1, 1, 1, 1))
    if (weights != 1).any():
        gram, cross = weights * gram, weights * cross
    gram, cross = _definite(gram, cross, np.array([point[1] for point in points]), 0.0)
    if l2:  # with the constraint's Lagrangian term, a fixed point is a stationary one
        k, uniques = len(shared), np.array([local.unique for local in locals_])
        overlaps = np.array([scores[:k] @ scores[k:].T for scores, _ in locals_])
        multipliers = l2 * _pseudoinverse(shared @ shared.T) @ overlaps
        cross -= _like(gram, np.concatenate([multipliers @ uniques, multipliers.mT @ shared], 1))
    return gram + np.diag(l2 * (np.arange(rank) >= len(shared))), cross


def _schur(sources: list[Source], shared: Array, locals_: list[Local]) -> list[tuple[Array, Array]]:
    """Return each source's Gram matrix of the shared components, and its cross term as rows."""
    (gram, cross), k = _systems(sources, shared, locals_), len(shared)
    response = np.linalg.solve(gram[..., k:, k:], gram[..., k:, :k]).mT
    crosses = _rows(cross[..., :k, :] - response @ cross[..., k:, :])
    return list(zip(gram[..., :k, :k] - response @ gram[..., k:, :k], crosses, strict=True))


def _respond(
    sources: list[Source],
    old: Array,
    locals_: list[Local],
    shared: Array,
    solved: _Span,
    new: _Span,
) -> list[Local]:
    """Answer the `solved` shared components, which `shared` spans, with unique ones and scores."""
    (gram, cross), k = _systems(sources, old, locals_), len(old)
    rest = cross[..., k:, :] - gram[..., k:, :k] @ _like(gram, solved.components)
    within, uniques = solved.split(_rows(np.linalg.solve(gram[..., k:, k:], rest)))
    # These carry the scores over to the new components, without changing the product.
    carriers = np.tile(np.eye(gram.shape[-1]), (len(sources), 1, 1))
    carriers[:, :k, k:] = within.mT
    if not sources[0].l2:
        before, uniques = uniques, new.split(_orthonormal(uniques))[1]
        carriers[:, :k] = new.components @ solved.components.T @ carriers[:, :k]
        carriers[:, k:, k:] = uniques @ before.mT
    answers, uniques = [], uniques.astype(old.dtype, copy=False)
    for source, (scores, _), carrier, unique in zip(
        sources, locals_, carriers, uniques, strict=True
    ):
        local = Local((carrier @ scores).astype(old.dtype, copy=False), unique)
        block = _scores_block(scores.shape, source.l2 / source.weight)
        scores = ANLS().apply(source.fit.model(local.point(shared), 0), block, local.scores, None)
        answers.append(local.with_scores(shared, scores))
    return answers


@functools.lru_cache(maxsize=1024)
def _scores_block(shape: tuple[int, int], l2: float) -> Block:
    return Block("scores", shape, L2(l2))
