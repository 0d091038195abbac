"""The update interface: improve one block, given its model."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from mfkit.core.block import Block
from mfkit.core.discovery import registry
from mfkit.core.discovery.matching import Trait, missing_traits
from mfkit.core.model import Model
from mfkit.core.problem import Problem
from mfkit.support.arrays import Array
from mfkit.support.errors import UnsupportedError
from mfkit.support.options import Part, quote


class Update(Part, ABC):
    """Lowers ``model(x) + regularizer(x)`` for one block.

    Attributes
    ----------
    refines : bool
        The update may follow another one on any block, even where it would not do alone.
    requires : tuple of Trait
        What the problem or the block must have for this update to take the block.
    """

    requires: ClassVar[tuple[Trait, ...]] = ()
    refines: bool = False

    @property
    def name(self) -> str:
        """What messages call this update."""
        return type(self).__name__

    def accepts(self, problem: Problem, block: Block) -> bool:
        """Say whether repeating this update, and no other, minimises this block."""
        return block.regularizer.has_prox

    def is_safe(self, problem: Problem) -> bool:
        """Say whether steps have a safe length. If not, `Alternating` adds a line search."""
        return problem.majorizes

    def init(self, problem: Problem, block: Block) -> Any:
        """Return what the update carries between iterations, for `apply` to change in place."""
        return None

    @abstractmethod
    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        """Return a better feasible value than `x`, which is left as it is."""

    def obstacle(self, problem: Problem, block: Block) -> str:
        """Name what this update cannot handle in a block that it does not accept."""
        return repr(block.regularizer)

    def check(self, problem: Problem, block: Block) -> None:
        """Refuse a block that this update does not accept, naming the updates that do."""
        if not takes(self, problem, block):
            able = registry.select("updates", lambda update: takes(update, problem, block))
            lacking = _lacking(self, problem, block)
            obstacle = f"a problem without {lacking}" if lacking else self.obstacle(problem, block)
            raise UnsupportedError(
                f"the update {self.name!r} cannot handle {obstacle} on block "
                f"{block.name!r}. Updates that can: {quote(able)}."
            )


def _lacking(update: Update, problem: Problem, block: Block) -> str:
    if not update.requires:
        return ""
    index = [each.name for each in problem.blocks].index(block.name)
    return missing_traits(update, problem.traits | problem.block_traits(index))


def takes(update: Update, problem: Problem, block: Block) -> bool:
    """Say whether `update` has what it requires, and accepts the block."""
    return not _lacking(update, problem, block) and update.accepts(problem, block)


class FirstOf(Update):
    """On each block, the first of `updates` that accepts it."""

    def __init__(self, *updates: Update | str) -> None:
        self.updates: list[Update] = [
            registry.resolve("updates", update, Update, "an update") for update in updates
        ]

    def _choices(self, problem: Problem, block: Block) -> list[Update]:
        return [update for update in self.updates if takes(update, problem, block)]

    def accepts(self, problem: Problem, block: Block) -> bool:
        return bool(self._choices(problem, block))

    def is_safe(self, problem: Problem) -> bool:
        choices = (self._choices(problem, b.movable) for b in problem.blocks if not b.fixed)
        return all(update.is_safe(problem) for able in choices for update in able[:1])

    def init(self, problem: Problem, block: Block) -> tuple[Update, Any]:
        update = self._choices(problem, block)[0]
        return update, update.init(problem, block)

    def apply(self, model: Model, block: Block, x: Array, state: tuple[Update, Any]) -> Array:
        return state[0].apply(model, block, x, state[1])

    def __repr__(self) -> str:
        return f"FirstOf({', '.join(map(repr, self.updates))})"
