"""The built-in starts of two-factor problems."""

import math
from dataclasses import dataclass

import numpy as np

from mfkit.core import (
    Array,
    Block,
    Factories,
    Initializer,
    Point,
    Problem,
    UnsupportedError,
    hookimpl,
)
from mfkit.problems import TwoFactorProblem

__all__ = ["NNDSVD", "ScaledRandom"]


def _two_factor(initializer: Initializer, problem: Problem) -> TwoFactorProblem:
    if not isinstance(problem, TwoFactorProblem):
        raise UnsupportedError(f"{initializer!r} starts only problems with two factors.")
    return problem


def _norms(x: Array) -> Array:
    norms: Array = np.linalg.norm(x, axis=1, keepdims=True)
    return norms


def _unit(x: Array) -> Array:
    norms = _norms(x)
    unit: Array = x / np.where(norms > 0, norms, 1)
    return unit


def _draw(block: Block, random: np.random.Generator) -> Array:
    """Draw uniform entries. A constraint with no scale comes first, so the scaling survives it."""
    x = random.random(block.shape)
    if block.regularizer.homogeneous and block.penalty(x) == math.inf:
        feasible = block.project(x.copy())
        return feasible if feasible.any(axis=1).all() else x
    return x


@dataclass(frozen=True)
class ScaledRandom(Initializer):
    """Uniform entries, components of equal norm on both sides, and the best overall scale.

    This is the start of Bai, Chen and Ma (section 4).
    """

    def factors(self, problem: Problem, random: np.random.Generator) -> tuple[Array, Array]:
        problem = _two_factor(self, problem)
        draws = [_draw(block, random) for block in problem.blocks]
        sizes = np.sqrt(_norms(draws[0]) * _norms(draws[1]))
        point = Point((x * (sizes / _norms(x))).astype(problem.data.dtype) for x in draws)
        with_data, with_itself = problem.overlap(point)
        # Centred data is nearly orthogonal to any positive start, and zero is a stationary point.
        if with_data <= 1e-3 * math.sqrt(problem.data.squared_norm * with_itself):
            with_data = 0.1 * math.sqrt(problem.data.squared_norm * with_itself)
        scale = math.sqrt(with_data / with_itself)
        return scale * point[0].T, scale * point[1]


def _singular_pairs(problem: TwoFactorProblem, random: np.random.Generator) -> tuple[Array, Array]:
    """Return balanced blocks of a truncated SVD, with zero components past min(m, n)."""
    from sklearn.utils.extmath import randomized_svd

    count = min(problem.rank, *problem.data.shape)
    seed = int(random.integers(2**32))
    u, values, v = randomized_svd(problem.data.matrix, count, n_iter=4, random_state=seed)
    roots, padding = (
        np.sqrt(values.astype(np.float64))[:, None],
        ((0, problem.rank - count), (0, 0)),
    )
    return np.pad(roots * u.T, padding), np.pad(roots * v, padding)


@dataclass(frozen=True)
class NNDSVD(Initializer):
    """The larger nonnegative half of each singular pair (Boutsidis and Gallopoulos)."""

    def factors(self, problem: Problem, random: np.random.Generator) -> tuple[Array, Array]:
        u, v = _singular_pairs(_two_factor(self, problem), random)

        def size(sign: Array | int) -> Array:
            product: Array = _norms(np.maximum(sign * u, 0)) * _norms(np.maximum(sign * v, 0))
            return product

        signs = np.where(size(1) >= size(-1), 1, -1)
        left, right = (np.sqrt(size(signs)) * _unit(np.maximum(signs * x, 0)) for x in (u, v))
        return left.T, right


@hookimpl
def mfkit_initializers() -> Factories:
    return {"nndsvd": NNDSVD, "random": ScaledRandom}
