"""Outer loops that move all blocks at once."""

from dataclasses import dataclass
from typing import Any

from mfkit.core import Budget, Point, Problem, Wrapper
from mfkit.problems import Linearization
from mfkit_standard.loops.joint_step import joint_step

# Most models are solved by this many sweeps, and never pay for a joint step on the way.
_FIRST_TRY = 60
# A joint step costs about as much as this many sweeps.
_COST = 10


@dataclass
class _State:
    inner: Any
    #: The sweeps that are left before the next joint step, and the pause that was last chosen.
    left: int = _FIRST_TRY
    pause: int = 0
    returned: Point | None = None


@dataclass(frozen=True, repr=False)
class Jointly(Wrapper):
    """Run another loop, and add steps on all blocks while those gain more for their cost."""

    requires = (Linearization,)
    moves_jointly = True

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        return _State(self.loop.init(problem, point, budget))

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        if state.returned is not None and point is not state.returned:  # the driver has moved it
            state.left, state.pause = min(state.left, 1), state.pause or 1
        new = self.loop.step(problem, point, state.inner)
        state.left -= 1
        if self.settled(state) and (state.pause or state.left <= 0):
            before, between = (problem.evaluate(each).objective for each in (point, new))
            # Where joint steps are needed, the Gram matrices of a sweep may be too inexact to
            # descend.
            new = new if between <= before else point
            if state.left <= 0:
                new = joint_step(problem, new)
                gain = min(before, between) - problem.evaluate(new).objective
                state.left = state.pause = (
                    1 if gain > _COST * max(before - between, 0) else 2 * state.pause + 2
                )
        state.returned = new
        return new
