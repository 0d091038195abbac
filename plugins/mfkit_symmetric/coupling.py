"""The rule behind ``coupling="auto"``: start λ small, and raise it while the factors differ."""

import math
from dataclasses import dataclass
from typing import Any

from mfkit.core import Budget, Point, Problem, Wrapper
from mfkit.problems import Bilinear, Coupling

# The first λ, as a fraction of the root mean square of the data's eigenvalues.
_FIRST = 0.02
# λ grows by `_GROWTH` in each iteration where replacing V by U changes the objective by more than
# `_PATIENCE` such iterations would.
_GROWTH, _PATIENCE = 1.1, 100.0
# The factors agree once replacing V by U changes the objective by less than this fraction.
_AGREED = 1e-6


@dataclass
class _State:
    inner: Any
    #: The present λ, and the problem under it.
    weight: float
    coupled: Problem
    start: Point
    #: U and V, where the driver sees only U.
    pair: Point
    #: The λ at which the factors are sure to agree, once it has been computed.
    bound: float | None = None
    agreed: bool = False


@dataclass(frozen=True)
class RisingCoupling(Wrapper):
    """Run `loop` on the pair (U, V) under a rising λ, and report the feasible point (U, U)."""

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        data = Bilinear.required(problem).fit.data
        size = math.sqrt(data.squared_norm * data.known_share / data.shape[0])
        weight = _FIRST * data.largest_weight * size
        coupled = Coupling.required(problem).coupled(weight)
        return _State(self.loop.init(coupled, point, budget), weight, coupled, point, point)

    def settled(self, state: _State) -> bool:
        return state.agreed and self.loop.settled(state.inner)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        coupled, before = state.coupled, state.coupled.evaluate(state.pair)
        state.pair = self.loop.step(coupled, state.pair, state.inner)
        view = Coupling.required(coupled)
        after, gap = coupled.evaluate(state.pair), view.gap(state.pair)
        merged = view.merged(state.pair)
        cost = abs(problem.evaluate(merged).objective - after.objective) + state.weight / 2 * gap**2
        state.agreed = cost <= _AGREED * abs(after.objective) + 4 * after.resolution
        gain = abs(before.objective - after.objective)
        if not state.agreed and cost > _PATIENCE * gain and self.loop.settled(state.inner):
            weight = self._capped(_GROWTH * state.weight, state)
            state.agreed = weight == state.weight  # λ has reached its bound
            state.weight, state.coupled = weight, view.coupled(weight)
        return merged

    def _capped(self, weight: float, state: _State) -> float:
        """Return `weight`, or the bound of Zhu, Li, Liu and Li (Theorem 2) if that is lower."""
        # The bound needs eigenvalues, which are costly. It is at least half the norm of the start's
        # residual, so it is computed only once λ has passed that.
        if state.bound is None:
            if weight**2 <= state.coupled.measure(state.start).objective / 2:
                return weight
            state.bound = 1.01 * Coupling.required(state.coupled).bound_from(state.start)
        return max(min(weight, state.bound), state.weight)

    def __repr__(self) -> str:
        return repr(self.loop)  # results and errors name the solver that the user chose

    def describe(self, state: _State) -> str:
        return self.loop.describe(state.inner)
