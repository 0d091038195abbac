"""The solver behind ``transform``: it finds the left factor while the right one is fixed."""

from dataclasses import dataclass
from typing import Any

from mfkit.core import Alternating, Array, Block, Model, OuterLoop, Problem, Update
from mfkit.losses import Squared
from mfkit.problems import TwoFactorProblem
from mfkit_standard.loops.continuation import Continuation
from mfkit_standard.plan import fastest
from mfkit_standard.updates.anls import ANLS
from mfkit_standard.updates.multiplicative import Multiplicative
from mfkit_standard.updates.newton import ColumnNewton

_WARM_UP_STEPS = 30


def coding(problem: TwoFactorProblem) -> tuple[OuterLoop, bool]:
    """Return a solver for the left factor, and whether it may stop at its first flat step.

    Exact and Newton steps gain nothing only at the solution. First-order steps may just be slow.
    """
    block, newton = problem.blocks[0].movable, ColumnNewton()
    squared = isinstance(problem.fit.loss, Squared)
    if squared and not block.smooth and ANLS().accepts(problem, block):
        return Alternating(ANLS()), True
    if (squared and problem.data.complete) or not newton.accepts(problem, block):
        return fastest(problem), False
    warm_up = [_WarmUp()] if Multiplicative().accepts(problem, block) else []
    return Continuation(Alternating([*warm_up, newton])), True


@dataclass(frozen=True)
class _WarmUp(Update):
    """Multiplicative steps, in the first iteration only, to bring Newton's method within range.

    The state is a list with an item for each step that is still to be taken.
    """

    def is_safe(self, problem: Problem) -> bool:
        return True

    def init(self, problem: Problem, block: Block) -> list[object]:
        return [Multiplicative().init(problem, block)] * _WARM_UP_STEPS

    def apply(self, model: Model, block: Block, x: Array, state: list[Any]) -> Array:
        while state:
            x = Multiplicative().apply(model, block, x, state.pop())
        return x
