"""The update interface: improve one block, given its model."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from mfkit.core.block import Block
from mfkit.core.discovery import registry
from mfkit.core.discovery.matching import Requirements, missing_traits
from mfkit.core.models.model import Model
from mfkit.core.problem import Problem
from mfkit.support.arrays import Array
from mfkit.support.errors import UnsupportedError
from mfkit.support.options import Part, quote, withdraw_shortcuts


class Update(Part, ABC):
    """The base of updates, which lower ``model(x) + regularizer(x)`` for one block.

    A subclass defines `apply`. `mfkit.testing.check_update` tests it.

    Attributes
    ----------
    requires : tuple of Trait or View
        The traits that the problem or the block must have for this update to take the block.
    refines : bool
        Whether the update may follow another one on any block, even on one that it does not accept.
        It must then leave `x` as it is where it can do nothing.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> class Gradient(mfkit.core.Update):
    ...     def apply(self, model, block, x, state):
    ...         return block.descend(x, model.gradient(x), model.lipschitz())
    >>> problem = mfkit.Factorization(np.outer([1.0, 2, 3], [4, 5]), 1)
    >>> mfkit.solve(problem, mfkit.Alternating(Gradient()), seed=0).relative_error < 1e-6
    True
    """

    requires: ClassVar[Requirements] = ()
    refines: bool = False

    @property
    def name(self) -> str:
        """What messages call this update."""
        return type(self).__name__

    def accepts(self, problem: Problem, block: Block) -> bool:
        """Say whether repeating this update, and no other, minimises over a block.

        Parameters
        ----------
        problem : Problem
            The problem to be solved.
        block : Block
            The free components of one of its blocks.
        """
        return block.regularizer.has_prox

    def is_safe(self, problem: Problem) -> bool:
        """Say whether the update's steps descend without a line search.

        If they may not, `Alternating` adds one.

        Parameters
        ----------
        problem : Problem
            The problem to be solved.
        """
        return problem.majorizes

    def init(self, problem: Problem, block: Block) -> Any:
        """Return the state that the update keeps for one block, and changes in place.

        Parameters
        ----------
        problem : Problem
            The problem to be solved.
        block : Block
            The free components of one of its blocks.
        """
        return None

    @abstractmethod
    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        """Return a feasible value of the block that is better than `x`.

        Parameters
        ----------
        model : Model
            The smooth part of the objective, as a function of this block.
        block : Block
            The block, which gives the regularizer and its prox.
        x : ndarray of shape (rank, length)
            The current value. It must not be changed.
        state : object
            What `init` returned.
        """

    def fused(self, state: Any) -> Any:
        """Describe this update to a loop that can run it inside a kernel of its own, or give None.

        The description stands for `apply` on a quadratic with one Gram matrix. A subclass that
        overrides `apply` does not inherit it.

        Parameters
        ----------
        state : object
            What `init` returned.
        """
        return None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        withdraw_shortcuts(cls, Update, ["apply"], ["fused"])

    def obstacle(self, problem: Problem, block: Block) -> str:
        """Return the words that follow "the update cannot handle" when it refuses a block.

        Parameters
        ----------
        problem : Problem
            The problem to be solved.
        block : Block
            The block that `accepts` refused.
        """
        return repr(block.regularizer)

    def check(self, problem: Problem, block: Block) -> None:
        """Raise `UnsupportedError` if this update cannot take a block, and name those that can.

        Parameters
        ----------
        problem : Problem
            The problem to be solved.
        block : Block
            The free components of one of its blocks.
        """
        if not takes(self, problem, block):
            able = registry.select("updates", lambda update: takes(update, problem, block))
            lacking = _missing_traits_of(self, problem, block)
            obstacle = f"a problem without {lacking}" if lacking else self.obstacle(problem, block)
            raise UnsupportedError(
                f"the update {self.name!r} cannot handle {obstacle} on block "
                f"{block.name!r}. Updates that can: {quote(able)}."
            )


def _missing_traits_of(update: Update, problem: Problem, block: Block) -> str:
    if not update.requires:
        return ""
    return missing_traits(update, problem, problem.block_traits(problem.index_of(block)))


def takes(update: Update, problem: Problem, block: Block) -> bool:
    """Say whether the block has the traits that `update` requires, and `update` accepts it."""
    return not _missing_traits_of(update, problem, block) and update.accepts(problem, block)


class FirstOf(Update):
    """An update that runs, on each block, the first of several updates that accepts the block.

    Parameters
    ----------
    *updates : Update or str
        The updates, or their registered names, in order of preference.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.eye(3), 2, right=mfkit.NuclearNorm(0.1))
    >>> update = mfkit.core.FirstOf("anls", "prox-gradient")
    >>> [update.accepts(problem, block) for block in problem.blocks]
    [True, True]
    """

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

    def fused(self, state: tuple[Update, Any]) -> Any:
        return state[0].fused(state[1])

    def __repr__(self) -> str:
        return f"FirstOf({', '.join(map(repr, self.updates))})"
