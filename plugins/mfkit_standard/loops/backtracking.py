"""The monotone line search, which adds a proximal term to each block model and tunes its weight."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import LineSearch, Model, Point, Problem, Sweep, check_number, norm

# After a rejected sweep, a weight of zero becomes this fraction of the block model's curvature.
_FIRST_WEIGHT = 1e-3
# Each search starts from this fraction of the weights that the last search accepted.
_CARRIED_OVER = 0.1
_MOST_TRIES = 80


@dataclass
class SearchState:
    """What a line search keeps between iterations.

    Attributes
    ----------
    weights : dict
        The last accepted proximal weight of each block, by the block's index.
    units : dict
        The curvature in multiples of which `least` and `decrease` are counted, for each block.
    memory : object
        What `Backtracking.remember` has kept of the accepted objectives.
    """

    weights: dict[int, float]
    units: dict[int, float]
    memory: Any


@dataclass(frozen=True, kw_only=True)
class Backtracking(LineSearch):
    """A line search that redoes a sweep with larger proximal terms until the objective falls.

    Each block model gets the proximal term ``weight/2 · ‖x − current x‖²``, which shortens the step
    of any update. If 80 tries fail, the point stays as it is.

    `decrease` and `least` are multiples of a unit of curvature, so that they do not depend on the
    scale of the data. For least squares the unit is the data's largest entry, or the block's first
    Lipschitz constant if that is smaller. The Greek letters below are those of the A-NAUM paper.

    Parameters
    ----------
    growth : float, default=4.0
        The factor by which a rejected sweep raises the weights; τ.
    decrease : float, default=0.0001
        A sweep must lower the objective by ``decrease/2`` times the squared distance that it moves;
        c.
    least : float, default=0.0
        The smallest weight; μ_min and σ_min.
    safe : float, default=inf
        A multiple of the block model's Lipschitz constant at which the update is certain to be
        accepted. Weights are capped there.

    References
    ----------
    - L. Yang, H. Wan, M. Zhang and L. Liang, "Fast and effective computation of generalized
      symmetric matrix factorization", manuscript.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import Backtracking
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> solver = mfkit.Alternating("hals", line_search=Backtracking(growth=2.0))
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=20)
    >>> bool(np.all(np.diff(result.history.objective) < 1e-12))
    True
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
        """Record an accepted objective. A nonmonotone search overrides this and `reference`.

        Parameters
        ----------
        memory : object
            What this method returned last time, or None at the start.
        objective : float
            The objective at the accepted point.

        Returns
        -------
        object
            The new memory. Here that is just the objective.
        """
        return objective

    def reference(self, memory: Any) -> float:
        """Return the objective that the next sweep must get below.

        Parameters
        ----------
        memory : object
            What `remember` returned last.

        Returns
        -------
        float
            Here, the last accepted objective.
        """
        return float(memory)

    def init(self, problem: Problem, point: Point) -> SearchState:
        moving = (index for index, block in enumerate(problem.blocks) if not block.fixed)
        units = {i: min(problem.unit, problem.model(point, i).lipschitz()) for i in moving}
        return SearchState({}, units, self.remember(None, problem.evaluate(point).objective))

    def search(self, problem: Problem, point: Point, sweep: Sweep, state: SearchState) -> Point:
        current = problem.evaluate(point)
        # A wrapper may have moved the point, or changed the problem, since the last search.
        reference = max(self.reference(state.memory), current.objective) + current.resolution
        weights = {index: _CARRIED_OVER * weight for index, weight in state.weights.items()}
        models: dict[int, Model] = {}
        capped: set[int] = set()
        settled: set[int] = set()  # the blocks whose weight reached its cap in an earlier try
        obeys_caps = self.safe < math.inf

        def damping(index: int, model: Model) -> Model:
            if index not in models:
                weights[index] = max(weights.get(index, 0.0), self.least * state.units[index])
            # A block's model depends on the blocks before it, and so does its cap. So the cap
            # applies only once the weights of those blocks have stopped changing.
            if obeys_caps and all(other in settled for other in weights if other < index):
                cap = self._cap(model, weights[index], point[index].shape[0], state.units[index])
                if weights[index] >= cap:
                    weights[index] = cap
                    capped.add(index)
            models[index] = model
            return model.with_proximal_term(
                weights[index], problem.blocks[index].take(point[index])
            )

        for _ in range(_MOST_TRIES):
            new = sweep(damping)
            objective = problem.evaluate(new).objective
            moved = sum(state.units[i] * norm(new[i] - point[i]) ** 2 for i in models)
            if objective <= reference - self.decrease / 2 * moved:
                state.weights, state.memory = weights, self.remember(state.memory, objective)
                return new
            settled |= capped
            if capped == set(models):
                # Only rounding or a wrong `safe` can fail at every cap, so go beyond the caps.
                obeys_caps = False
            for index, model in models.items():
                weights[index] = self.growth * weights[index] or _FIRST_WEIGHT * model.lipschitz()
                if weights[index] * max(norm(point[index]), 1) > 1e-3 * float(
                    np.finfo(point[0].dtype).max
                ):
                    return point  # the next try would overflow
        return point

    def _cap(self, model: Model, weight: float, rank: int, unit: float) -> float:
        """Return the weight that is certain to be accepted, or inf if `weight` is surely less."""
        if weight < self.safe * (
            model.lipschitz("frobenius") / math.sqrt(rank) - model.proximal_weight
        ):
            return math.inf  # this cheap lower bound saves computing an eigenvalue
        return (
            self.safe * max(model.lipschitz() - model.proximal_weight, 0.0) + self.decrease * unit
        )
