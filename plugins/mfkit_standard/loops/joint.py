"""Outer loops that move all blocks at once."""

from dataclasses import dataclass, field
from typing import Any

from mfkit.core import Budget, OuterLoop, Point, Problem, UnsupportedError, Wrapper, check_number
from mfkit.problems import Linearization
from mfkit_standard.loops.extrapolation import pushed
from mfkit_standard.loops.joint_step import JointSteps

# Most models are solved by this many sweeps, and never pay for a joint step on the way.
_FIRST_TRY = 60
# A joint step costs about as much as this many sweeps.
_COST = 25


@dataclass
class _State:
    inner: Any
    #: The sweeps that are left before the next joint step, and the pause that was last chosen.
    left: int = _FIRST_TRY
    pause: int = 0
    #: How many joint steps in a row have descended, and where the last one began.
    streak: float = 0
    previous: Point | None = None
    returned: Point | None = None
    joint_step: JointSteps = field(default_factory=JointSteps)


@dataclass(frozen=True, repr=False)
class Jointly(Wrapper):
    """Run another loop, and add steps on all blocks while those gain more for their cost."""

    requires = (Linearization,)
    moves_jointly = True

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        return _State(self.loop.init(problem, point, budget))

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        if state.returned is not None and point is not state.returned:  # the driver has moved it
            state.left, state.pause, state.streak = min(state.left, 1), state.pause or 1, 0
        state.left, start = state.left - 1, point
        if state.streak and state.previous:  # Nesterov's momentum
            start = pushed(problem, point, state.previous, state.streak / (state.streak + 3))
        new = self.loop.step(problem, start, state.inner)
        if self.settled(state) and (state.pause or state.left <= 0):
            before, swept = (problem.evaluate(each).objective for each in (point, new))
            if state.left <= 0:
                new = state.joint_step(problem, new if swept <= before or state.streak else point)
                gain = min(before, swept) - problem.evaluate(new).objective
                pays = gain > 0 if state.streak else gain > _COST * max(before - swept, 0)
                state.left = state.pause = 1 if pays or state.streak >= 1 else 2 * state.pause + 2
                state.streak = state.streak + 1 if pays else state.streak // 2
                state.previous = point
            # Where joint steps are needed, the Gram matrices of a sweep may be too inexact to
            # descend.
            if not problem.evaluate(new).objective <= before:
                new, state.streak = point, 0
        state.returned = new
        return new


@dataclass(frozen=True, kw_only=True, repr=False)
class GaussNewton(OuterLoop):
    """The solver "gauss-newton": damped Gauss-Newton steps on all blocks at once.

    Each step is found by preconditioned conjugate gradients, on the entries that are free to move.
    Near a solution it needs far fewer iterations than sweeps do, but each costs ten or more.

    Parameters
    ----------
    damping : float, default=0.5
        The first step's damping, from 0 to 1. It then adapts.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit_standard import GaussNewton
    >>> problem = mfkit.Factorization(np.outer([1.0, 2, 3], [1, 2]), 1)
    >>> mfkit.solve(problem, GaussNewton(), seed=0).relative_error < 1e-9
    True
    """

    damping: float = 0.5

    requires = (Linearization,)

    def __post_init__(self) -> None:
        check_number("damping", self.damping, 0, 1, "(]")

    def check(self, problem: Problem) -> None:
        super().check(problem)
        for block in (block for block in problem.blocks if not block.fixed):
            own = block.regularizer
            if not (own.has_exact_prox and (own.convex or own.is_manifold)):
                raise UnsupportedError(
                    f"GaussNewton cannot handle {own!r} on block {block.name!r}."
                )

    def init(self, problem: Problem, point: Point, budget: Budget) -> JointSteps:
        return JointSteps(self.damping)

    def step(self, problem: Problem, point: Point, state: JointSteps) -> Point:
        return state(problem, point)
