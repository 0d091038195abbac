"""What "auto" means for a symmetric least-squares problem with bounds or entrywise penalties."""

import math
from dataclasses import dataclass
from typing import Any

from mfkit.core import Alternating, Block, Budget, OuterLoop, Point, Problem, Trait, Wrapper
from mfkit.problems import Bilinear
from mfkit_standard import HALS, Momentum

# A start is left as it is if the scale that fits best is within this factor of its own.
_NEAR = 2.0


@dataclass
class _State:
    inner: Any
    #: The point from which the first step is taken; None after that step.
    start: Point | None


@dataclass(frozen=True, repr=False)
class Rescaled(Wrapper):
    """Run `loop` from the multiple of the start that fits the data best.

    From a start that is far too large, the first sweep sets whole components of U to zero. The
    coupling then draws those of V to zero too, and no gradient brings such a pair back.
    """

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        start = _rescaled(problem, point)
        return _State(self.loop.init(problem, start, budget), start)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        point, state.start = state.start or point, None
        return self.loop.step(problem, point, state.inner)


def _rescaled(problem: Problem, point: Point) -> Point:
    with_data, with_itself = Bilinear.required(problem).fit.overlap(point)
    if with_data <= 0 or 1 / _NEAR < (scale := math.sqrt(with_data / with_itself)) < _NEAR:
        return point
    scaled = Point(block.project(scale * point[i]) for i, block in enumerate(problem.blocks))
    return min(point, scaled, key=lambda each: problem.evaluate(each).objective)


def fastest(problem: Problem) -> OuterLoop | None:
    """Return the default solver, or None where the general one of `mfkit_standard` applies."""
    suits = {Trait.COUPLING, Trait.TWO_FACTORS, Trait.LEAST_SQUARES} <= problem.traits
    if not suits or not all(map(_is_entrywise_convex, problem.blocks)):
        return None
    return Rescaled(Momentum(Alternating(HALS(sweeps=5, shuffle=True))))


def _is_entrywise_convex(block: Block) -> bool:
    return block.closed_form is not None and block.regularizer.convex and not block.smooth
