"""The solver behind ``transform``: it finds some factors while the others are fixed."""

from dataclasses import dataclass
from typing import Any

from mfkit.core import Alternating, Array, Block, Model, OuterLoop, Problem, Trait, Update
from mfkit_standard.loops.continuation import Continuation
from mfkit_standard.plan import fastest
from mfkit_standard.updates.anls import ANLS
from mfkit_standard.updates.multiplicative import Multiplicative
from mfkit_standard.updates.newton import ColumnNewton

_WARM_UP_STEPS = 30


def coding(problem: Problem) -> tuple[OuterLoop, bool]:
    """Return a solver for the free blocks, and whether it may stop at its first flat step.

    Exact and Newton steps gain nothing only at the solution. First-order steps may just be slow.
    """
    moving = [(index, block) for index, block in enumerate(problem.blocks) if not block.fixed]
    (index, block), newton = moving[0], ColumnNewton()
    traits, block = problem.traits | problem.block_traits(index), block.movable
    if moving[1:] or traits.isdisjoint([Trait.SHARED_GRAM, Trait.COLUMN_GRAMS]):
        return fastest(problem), False
    squared = Trait.SQUARED_LOSS in traits
    if Trait.TRANSPOSED in traits and not (squared and block.transposable):
        return fastest(problem), False
    if squared and not block.smooth and ANLS().accepts(problem, block):
        return Alternating(ANLS()), True
    if (squared and Trait.SHARED_GRAM in traits) or not newton.accepts(problem, block):
        return fastest(problem), False
    warm_up = [_WarmUp()] if Multiplicative().accepts(problem, block) else []
    sweep = Alternating([*warm_up, newton])
    return Continuation(sweep) if block.relaxes else sweep, True


@dataclass(frozen=True, repr=False)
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
