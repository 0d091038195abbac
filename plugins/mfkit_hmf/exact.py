"""Exact alternating least squares for heterogeneous problems."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from mfkit import L2, HeterogeneousFactorization
from mfkit.core import Array, Block, OuterLoop, Point, Problem, Trait, UnsupportedError, epsilon
from mfkit.problems import Local, Source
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
        if problem.blocks[0].fixed:
            return problem.sites.update(_respond, point, point[0], point[0], point[0])
        gram, cross = (
            sum(parts) for parts in zip(*problem.sites.visit(_schur, point), strict=True)
        )
        solved = _rows(np.linalg.solve(*_definite(gram, cross, point[0], problem.l2)))
        shared = (solved if problem.l2 else _orthonormal(solved)).astype(problem.dtype)
        return problem.sites.update(_respond, point, shared, solved, shared)


# Below, a system has a Gram matrix (1 or n, rank, rank) and a cross term (n, rank, 1).


def _rows(columns: Array) -> Array:
    return np.ascontiguousarray(columns[:, :, 0].T)


def _orthonormal(components: Array) -> Array:
    """Return the nearest orthonormal rows. Scores are solved afterwards, so nothing is lost."""
    u, _, v = np.linalg.svd(components, full_matrices=False)
    return np.ascontiguousarray(u @ v)


def _definite(gram: Any, cross: Any, current: Array, l2: float) -> tuple[Array, Array]:
    """Add the penalty, and a proximal term at the level of rounding."""
    largest = np.abs(gram).max(axis=(1, 2), keepdims=True, initial=0)
    ridge = 8 * len(current) * epsilon(current.dtype) * largest + 1e-200
    return gram + (ridge + l2) * np.eye(len(current)), cross + ridge * current.T[:, :, None]


def _system(source: Source, shared: Array, local: Local) -> tuple[Array, Array]:
    """Return the least squares of the source's components, the shared ones first."""
    point = local.point(shared)
    model, rank = source.fit.model(point, 1).quadratic(point[1]), len(point[1])
    gram, cross = model.gram.reshape(-1, rank, rank), model.cross.T[:, :, None]
    gram, cross = (source.weight * x.astype(np.float64) for x in (gram, cross))
    gram, cross = _definite(gram, cross, point[1], 0.0)
    if source.l2:  # with the constraint's Lagrangian term, a fixed point is a stationary one
        multiplier = local.multiplier(shared, source.l2)
        cross -= np.concatenate([multiplier @ local.unique, multiplier.T @ shared]).T[:, :, None]
    return gram + np.diag(source.l2 * (np.arange(rank) >= len(shared))), cross


def _schur(source: Source, shared: Array, local: Local) -> tuple[Array, Array]:
    (gram, cross), k = _system(source, shared, local), len(shared)
    response = np.linalg.solve(gram[:, k:, k:], gram[:, k:, :k]).transpose(0, 2, 1)
    return gram[:, :k, :k] - response @ gram[:, k:, :k], cross[:, :k] - response @ cross[:, k:]


def _respond(source: Source, old: Array, local: Local, solved: Array, shared: Array) -> Local:
    """Answer the `solved` shared components, which `shared` spans, with unique ones and scores."""
    (gram, cross), k = _system(source, old, local), len(old)
    rest = cross[:, k:] - gram[:, k:, :k] @ solved.T[:, :, None]
    if len(gram) == 1:
        unique = np.linalg.solve(gram[0, k:, k:], _rows(rest))
    else:
        unique = _rows(np.linalg.solve(gram[:, k:, k:], rest))
    scores, unique = Local(local.scores, unique).corrected(solved.astype(np.float64))
    if not source.l2:  # carry the scores over to orthonormal components
        before = np.concatenate([solved, unique])
        unique = Local(scores, _orthonormal(unique)).corrected(shared.astype(np.float64)).unique
        scores = np.concatenate([shared, unique]) @ before.T @ scores
    local = Local(*(np.ascontiguousarray(x, old.dtype) for x in (scores, unique)))
    block = Block("scores", scores.shape, L2(source.l2 / source.weight))
    model = source.fit.model(local.point(shared), 0)
    return local._replace(scores=ANLS().apply(model, block, local.scores, None))
