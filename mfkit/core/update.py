"""The update interface: improve one block, given its model."""

from abc import ABC, abstractmethod
from typing import Any

from mfkit.core import registry
from mfkit.core.arrays import Array
from mfkit.core.block import Block
from mfkit.core.errors import UnsupportedError
from mfkit.core.model import Model
from mfkit.core.options import Part, quote


class Update(Part, ABC):
    """Lowers ``model(x) + regularizer(x)`` for one block.

    Attributes
    ----------
    refines : bool
        The update may follow another one on any block, even where it would not do alone.
    """

    refines: bool = False

    @property
    def name(self) -> str:
        """What messages call this update."""
        return type(self).__name__

    def accepts(self, block: Block) -> bool:
        """Say whether repeating this update, and no other, minimises such a block."""
        return True

    def init(self, block: Block) -> Any:
        """Return what the update carries between iterations, for `apply` to change in place."""
        return None

    @abstractmethod
    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        """Return a better feasible value than `x`, which is left as it is."""

    def check(self, block: Block) -> None:
        """Refuse a block that this update does not accept, naming the updates that do."""
        if not self.accepts(block):
            able = registry.select("updates", lambda update: update.accepts(block))
            raise UnsupportedError(
                f"the update {self.name!r} cannot handle {block.regularizer!r} on block "
                f"{block.name!r}. Updates that can: {quote(able)}."
            )
