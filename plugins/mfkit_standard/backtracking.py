"""The monotone line search on the proximal weights."""

import math
from dataclasses import dataclass
from typing import Any

from mfkit.core import LineSearch, Model, Point, Problem, Sweep, check_number, norm

# A weight of zero that fails becomes this fraction of the model's curvature.
_FIRST = 1e-3
# Each search starts from this fraction of the last one's weights.
_RELEASE = 0.1
_MOST_TRIES = 80


@dataclass
class SearchState:
    """The accepted weight of each block, its unit, and what the reference value is made from."""

    weights: dict[int, float]
    units: dict[int, float]
    memory: Any


@dataclass(frozen=True, kw_only=True)
class Backtracking(LineSearch):
    """Accept a sweep that lowers the objective enough; else redo it with larger weights.

    Weights are counted in the problem's unit of curvature: for least squares the data's largest
    entry, which the papers take to be 1.

    Parameters
    ----------
    growth : float
        A rejection multiplies the weights by this; τ.
    decrease : float
        A sweep must gain ``decrease/2`` times its squared length; c.
    least : float
        The smallest weight; μ_min and σ_min.
    safe : float
        A weight of this many times the model's curvature is sure to pass, and is not exceeded.
    """

    growth: float = 4.0
    decrease: float = 1e-4
    least: float = 0.0
    safe: float = math.inf

    def __post_init__(self) -> None:
        check_number("growth", self.growth, 1, ends="()")
        check_number("decrease", self.decrease)
        check_number("least", self.least)
        check_number("safe", self.safe, ends="(]")

    def remember(self, memory: Any, objective: float) -> Any:
        """Return `memory`, which is None at first, with one more accepted objective."""
        return objective

    def reference(self, memory: Any) -> float:
        """Return the value that a sweep must beat."""
        return float(memory)

    def init(self, problem: Problem, point: Point) -> SearchState:
        moving = (index for index, block in enumerate(problem.blocks) if not block.fixed)
        units = {i: min(problem.unit, problem.model(point, i).lipschitz()) for i in moving}
        return SearchState({}, units, self.remember(None, problem.evaluate(point).objective))

    def search(self, problem: Problem, point: Point, sweep: Sweep, state: SearchState) -> Point:
        current = problem.evaluate(point)
        # A wrapper may have moved the point, or changed the problem, since the last search.
        reference = max(self.reference(state.memory), current.objective) + current.resolution
        weights = {index: _RELEASE * weight for index, weight in state.weights.items()}
        models: dict[int, Model] = {}
        capped: set[int] = set()
        settled: set[int] = set()  # those that were capped in an earlier try
        obeys_caps = self.safe < math.inf

        def damping(index: int, model: Model) -> Model:
            if index not in models:
                weights[index] = max(weights.get(index, 0.0), self.least * state.units[index])
            # A later block's model changes with an earlier one, so it waits for that one's cap.
            if obeys_caps and all(other in settled for other in weights if other < index):
                cap = self._cap(model, weights[index], point[index].shape[0], state.units[index])
                if weights[index] >= cap:
                    weights[index] = cap
                    capped.add(index)
            models[index] = model
            return model.pulled(weights[index], problem.blocks[index].take(point[index]))

        for _ in range(_MOST_TRIES):
            new = sweep(damping)
            objective = problem.evaluate(new).objective
            moved = sum(state.units[i] * norm(new[i] - point[i]) ** 2 for i in models)
            if objective <= reference - self.decrease / 2 * moved:
                state.weights, state.memory = weights, self.remember(state.memory, objective)
                return new
            settled |= capped
            if capped == set(models):  # only rounding, or a wrong `safe`, fails at every cap
                obeys_caps = False
            for index, model in models.items():
                weights[index] = self.growth * weights[index] or _FIRST * model.lipschitz()
        return point

    def _cap(self, model: Model, weight: float, rank: int, unit: float) -> float:
        """Return the weight that is certain to be accepted; infinity if `weight` is far below."""
        if weight < self.safe * (model.lipschitz("frobenius") / math.sqrt(rank) - model.pull):
            return math.inf  # which spares the eigenvalues
        return self.safe * max(model.lipschitz() - model.pull, 0.0) + self.decrease * unit
