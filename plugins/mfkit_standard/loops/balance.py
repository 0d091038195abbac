"""Balancing: the least penalty among all pairs of factors that have the same product."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mfkit.core import (
    Array,
    Budget,
    Point,
    Problem,
    Trait,
    UnsupportedError,
    Wrapper,
    epsilon,
)


@dataclass
class _State:
    inner: Any


@dataclass(frozen=True)
class Balanced(Wrapper):
    """An outer loop that, after each step, mixes the components to minimise their `L2` penalties.

    For any invertible A, the factors W @ A and A⁻¹ @ H have the same product as W and H.
    Alternating updates find the best A only slowly, especially under weak penalties, but it has a
    closed form. Among the best choices this takes the symmetric positive definite one, which does
    not rotate the components. Both factors must have `L2` and no other regularizer. Factors whose
    components are nearly dependent are left as they are.

    Parameters
    ----------
    loop : OuterLoop or str
        The loop that takes the steps, or the name of a solver.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import L2, Factorization, solve
    >>> from mfkit_standard import Balanced
    >>> data = np.random.default_rng(0).random((20, 10))
    >>> problem = Factorization(data, 2, left=L2(0.01), right=L2(0.01))
    >>> W, H = solve(problem, Balanced("hals"), seed=0, max_iter=3).factors
    >>> np.allclose(W.T @ W, H @ H.T)
    True
    """

    requires: ClassVar[tuple[Trait, ...]] = (Trait.TWO_FACTORS,)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not can_balance(problem):
            raise UnsupportedError(
                "Balanced needs L2 and nothing else on both factors, with no fixed component and "
                "no coupling."
            )

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        return _State(self.loop.init(problem, point, budget))

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        point = self.loop.step(problem, point, state.inner)
        left, right = (form.l2 for block in problem.blocks if (form := block.closed_form))
        mixings = _mixings(point.gram(0), point.gram(1), right / left)
        if mixings is None:
            return point
        return Point(a.astype(x.dtype) @ x for a, x in zip(mixings, point.values, strict=True))


def can_balance(problem: Problem) -> bool:
    """Say whether `Balanced` takes a problem."""
    if Trait.TWO_FACTORS not in problem.traits or Trait.COUPLING in problem.traits:
        return False
    return all(
        (form := block.closed_form) is not None
        and form.l2 > 0
        and form.is_ridge
        and not block.pinned
        and block.smooth is None
        for block in problem.blocks
    )


def _mixings(first: Array, second: Array, ratio: float) -> tuple[Array, Array] | None:
    """Return A and A⁻¹ with ``A @ first @ A = ratio · A⁻¹ @ second @ A⁻¹``, or None if unsafe."""
    sizes, least = (float(first.trace()), float(second.trace())), epsilon(first.dtype) ** 0.5
    if not all(0 < size < math.inf for size in sizes):
        return None
    if (roots := _roots(first.astype(np.float64) / sizes[0], least)) is None:
        return None
    root, inverse_root = roots
    if (middle := _roots(root @ (second.astype(np.float64) / sizes[1]) @ root, least)) is None:
        return None
    scale = math.sqrt(ratio * sizes[1] / sizes[0])
    return _roots(scale * inverse_root @ middle[0] @ inverse_root, least)


def _roots(matrix: Array, least: float) -> tuple[Array, Array] | None:
    """Return a matrix's square root and its inverse; None if its condition exceeds 1/`least`."""
    values, vectors = np.linalg.eigh(matrix)
    if not values[0] > least * values[-1]:
        return None
    roots = np.sqrt(values)
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T
