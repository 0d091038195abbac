"""The projection on each of pymanopt's manifolds of matrices, which pymanopt does not provide.

A retraction by zero cannot serve as one. On a flat or an open manifold it changes nothing at all.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pymanopt import manifolds

from mfkit.regularizers.manifolds import Transposed
from mfkit.support.arrays import Array, epsilon, norm


class Geometry(NamedTuple):
    """How a block is kept on a manifold.

    Attributes
    ----------
    steps_on : pymanopt manifold
        The manifold on which updates move. For a quotient such as Grassmann it is the total space,
        because a factor is one matrix, not an equivalence class.
    nearest : callable
        ``nearest(x, margin)`` projects a float64 matrix, to at least `margin` inside an open set.
    convex : bool
        Whether the set of points is convex.
    inside : callable or None
        For an open set, says whether a point that is near the manifold is strictly within it.
    """

    steps_on: Any
    nearest: Callable[[Array, float], Array]
    convex: bool = False
    inside: Callable[[Array], Any] | None = None


class _Ball(manifolds.PoincareBall):  # type: ignore[misc]
    """pymanopt's Poincaré ball, plus the `transport` that conjugate gradients need."""

    def transport(self, point_a: Array, point_b: Array, tangent_vector_a: Array) -> Array:
        return tangent_vector_a


def _orthonormal(x: Array, margin: float) -> Array:
    u, _, v = np.linalg.svd(x, full_matrices=False)
    return np.asarray(u @ v)


def _rotation(x: Array, margin: float) -> Array:
    u, _, v = np.linalg.svd(x)
    u[:, -1] *= np.sign(np.linalg.det(u @ v))
    return np.asarray(u @ v)


def _unit(axis: int | None) -> Callable[[Array, float], Array]:
    def nearest(x: Array, margin: float) -> Array:
        x = np.where(np.any(x, axis=axis, keepdims=True), x, 1.0)
        x = x / np.abs(x).max(axis=axis, keepdims=True)
        return np.asarray(x / np.linalg.norm(x, axis=axis, keepdims=True))

    return nearest


def _definite(x: Array, margin: float) -> Array:
    values, vectors = np.linalg.eigh((x + x.T) / 2)
    x = (vectors * _positive(values, margin)) @ vectors.T
    return np.asarray((x + x.T) / 2)


def _positive(x: Array, margin: float) -> Array:
    return np.asarray(np.maximum(x, margin * (np.abs(x).max() or 1.0)))


def _in_ball(x: Array, margin: float) -> Array:
    return np.asarray(x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True) / (1 - margin), 1))


def geometry_of(manifold: Any, shape: tuple[int, int]) -> Geometry | None:
    """Return the geometry of one of pymanopt's manifolds, or None for any other."""
    m, n = shape
    own = (
        vars(kind) for kind in type(manifold).__mro__ if not kind.__module__.startswith("pymanopt")
    )
    if any(names.keys() & {"projection", "retraction", "random_point"} for names in own):
        return None  # a subclass that may well be another set
    match manifold:
        case manifolds.Euclidean() | manifolds.PSDFixedRank():
            return Geometry(manifolds.Euclidean(m, n), lambda x, _: x, convex=True)
        case manifolds.Symmetric():
            return Geometry(manifold, lambda x, _: (x + x.T) / 2, convex=True)
        case manifolds.SkewSymmetric():
            return Geometry(manifold, lambda x, _: (x - x.T) / 2, convex=True)
        case manifolds.Stiefel():
            return Geometry(manifold, _orthonormal)
        case manifolds.Grassmann():
            return Geometry(manifolds.Stiefel(m, n), _orthonormal)
        case manifolds.SpecialOrthogonalGroup():  # Stiefel's metric is the same, and its tangent
            # vectors are plain directions, where those of the group are skew-symmetric factors.
            return Geometry(manifolds.Stiefel(m, n), _rotation)
        case manifolds.Sphere():
            return Geometry(manifold, _unit(None))
        case manifolds.Oblique():
            return Geometry(manifold, _unit(0))
        case manifolds.Elliptope():
            return Geometry(Transposed(manifolds.Oblique(n, m)), _unit(1))
        case manifolds.SymmetricPositiveDefinite():
            return Geometry(manifold, _definite, True, lambda x: np.linalg.eigvalsh(x)[0] > 0)
        case manifolds.Positive():
            return Geometry(manifold, _positive, True, lambda x: x.min() > 0)
        case manifolds.PoincareBall():  # each row lies in a ball of its own
            return Geometry(
                _Ball(n, k=m), _in_ball, True, lambda x: np.linalg.norm(x, axis=1).max() < 1
            )
    return None


def has_orthonormal_columns(geometry: Geometry) -> bool:
    """Say whether the set is that of all matrices with orthonormal columns."""
    return geometry.nearest is _orthonormal


def retracts_onto(manifold: Any, example: Array) -> bool:
    """Say whether the retraction by zero of an unknown manifold brings a matrix back onto it."""
    off = example + 0.3 * norm(example) * np.random.default_rng(0).standard_normal(
        example.shape
    ) / math.sqrt(example.size)
    with np.errstate(all="ignore"):
        once = manifold.retraction(off, 0 * off)
        twice = manifold.retraction(once, 0 * off)
    return bool(norm(twice - once) <= epsilon(float) ** 0.6 * norm(once) < norm(once - off))


def disjoint_unit_rows(x: Array) -> Array:
    """Return nonnegative orthonormal rows near `x`. Each column then has at most one nonzero.

    The nearest such matrix is hard to find. This heuristic first gives each column to the row that
    has its largest entry, and then reassigns columns to raise the sum of the rows' norms.
    """
    squares, columns = np.maximum(x / (np.abs(x).max() or 1.0), 0) ** 2, np.arange(x.shape[1])
    best, lengths = (-1.0, columns), np.ones(len(x))
    for step in range(20):
        owners = (squares / lengths[:, None]).argmax(axis=0)
        reached = np.sqrt(np.bincount(owners, squares[owners, columns], len(x)))
        if step and np.array_equal(owners, best[1]) and np.allclose(reached, lengths, rtol=0.3):
            break
        best = max(best, (reached.sum(), owners), key=lambda trial: trial[0])
        # A row's norm gains about square / (2 · norm) from one more column, hence the division by
        # `lengths`. They move only part of the way to the new norms, so that they do not oscillate.
        lengths = np.maximum(
            lengths + (reached - lengths) / (1 + step / 2), 1e-3 * reached.max() + 1e-300
        )
    owners = best[1]
    rows = np.zeros_like(squares)
    rows[owners, columns] = np.sqrt(squares[owners, columns])
    for empty in np.flatnonzero(~rows.any(axis=1)):  # give it a column from a row that has several
        spare = ~rows[np.count_nonzero(rows, axis=1) == 1].any(axis=0)
        taken = np.argmax(np.where(spare, x[empty] - rows.max(axis=0) * np.abs(x).max(), -np.inf))
        rows[:, taken] = np.arange(len(x)) == empty
    return _unit(1)(rows, 0.0)
