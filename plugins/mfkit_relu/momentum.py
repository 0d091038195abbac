"""Nesterov's momentum around any outer loop."""

from dataclasses import dataclass
from typing import Any

from mfkit.core import Budget, OuterLoop, Point, Problem, resolve


@dataclass
class _State:
    inner: Any
    previous: Point
    streak: float = 0.0


@dataclass(frozen=True)
class Momentum(OuterLoop):
    """Step from ``x + t/(t + 3) · (x − previous x)``. t counts steps, and a rise halves it.

    The weight comes closer to 1 than `Extrapolated` lets it, which suits a slack that creeps.
    """

    loop: OuterLoop

    def __post_init__(self) -> None:
        object.__setattr__(self, "loop", resolve("solvers", self.loop, OuterLoop, "loop"))

    def check(self, problem: Problem) -> None:
        self.loop.check(problem)

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        return _State(self.loop.init(problem, point, budget), point)

    def settled(self, state: _State) -> bool:
        return self.loop.settled(state.inner)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        weight, ahead = state.streak / (state.streak + 3), point
        for index, block in enumerate(problem.blocks):
            if weight and not block.fixed:
                x, old = block.take(point[index]), block.take(state.previous[index])
                ahead = ahead.replace(index, block.fill(block.project(x + weight * (x - old))))
        new = self.loop.step(problem, ahead, state.inner)
        fell = problem.evaluate(new).objective <= problem.evaluate(point).objective
        state.previous, state.streak = point, state.streak + 1 if fell else state.streak / 2
        return new
