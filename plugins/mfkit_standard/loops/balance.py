"""Balancing: the least penalty among all pairs of factors that have the same product."""

from dataclasses import dataclass
from typing import Any

from mfkit.core import (
    Budget,
    Point,
    Problem,
    Wrapper,
)
from mfkit.problems import Balancing


@dataclass
class _State:
    inner: Any


@dataclass(frozen=True, repr=False)
class Balanced(Wrapper):
    """An outer loop that, after each step, mixes the components to minimise their `L2` penalties.

    For any invertible A, the factors W @ A and A⁻¹ @ H have the same product as W and H.
    Alternating updates find the best A only slowly, especially under weak penalties, but it has a
    closed form. Among the best choices this takes the symmetric positive definite one, which does
    not rotate the components. All factors that share them must have `L2` and no other regularizer.
    Factors whose components are nearly dependent are left as they are. Likewise, whatever an
    offset or a covariate's coefficients can hold as well as a product is shared out between them.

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

    requires = (Balancing,)

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        return _State(self.loop.init(problem, point, budget))

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        return Balancing.required(problem).balanced(self.loop.step(problem, point, state.inner))
