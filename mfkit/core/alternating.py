"""The alternating outer loop: update one block after another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from mfkit.core.block import Block
from mfkit.core.discovery import registry
from mfkit.core.discovery.matching import Requirements, Trait
from mfkit.core.discovery.roles import Role
from mfkit.core.line_search import Damping, LineSearch
from mfkit.core.outer_loop import Budget, OuterLoop
from mfkit.core.point import Point
from mfkit.core.problem import Problem
from mfkit.core.update import Update
from mfkit.support.arrays import Array
from mfkit.support.errors import call_part
from mfkit.support.options import check_choice

Updates: TypeAlias = Update | str | Sequence[Update | str]
"""An update, its registered name, or a list of those to run in order on one block."""


@dataclass
class _State:
    updates: dict[int, list[tuple[Update, Any]]]
    line_search: LineSearch | None
    searched: Any  # the line search's own state
    #: The blocks that updates get transposed, because only the transpose has small Gram matrices.
    transposed: set[int]


class Alternating(OuterLoop):
    """The outer loop that sweeps over the blocks in order, improving each with the others fixed.

    Parameters
    ----------
    updates : Update, str, list of those, or dict
        A list is run in order on each block. A dict gives each block, by name, its own update or
        list. A string is a name from ``available("updates")``.
    line_search : LineSearch or str, default=None
        Judges each sweep, and has it redone with larger proximal terms if it gained too little.
        With None, one is still added where no step length is known to be safe, as under the
        Kullback-Leibler loss.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.outer([1.0, 2, 3], [4, 5]), 1)
    >>> solver = mfkit.Alternating("prox-gradient")
    >>> mfkit.solve(problem, solver, seed=0).relative_error < 1e-6
    True
    """

    requires: ClassVar[Requirements] = (Trait.BLOCK_MODELS,)

    def __init__(
        self,
        updates: Updates | Mapping[str, Updates],
        line_search: LineSearch | str | None = None,
    ) -> None:
        self.updates: list[Update] | dict[str, list[Update]] = (
            {name: _as_list(given) for name, given in updates.items()}
            if isinstance(updates, Mapping)
            else _as_list(updates)
        )
        self.line_search: LineSearch | None = None
        if line_search is not None:
            self.line_search = registry.resolve(
                "line_searches", line_search, LineSearch, "line_search"
            )

    def _updates_of(self, block: Block) -> list[Update]:
        if not isinstance(self.updates, dict):
            return self.updates
        if block.name not in self.updates:
            raise ValueError(f"updates has no entry for block {block.name!r}.")
        return self.updates[block.name]

    def check(self, problem: Problem) -> None:
        super().check(problem)
        names = [block.name for block in problem.blocks]
        for name in set(self.updates) - set(names) if isinstance(self.updates, dict) else ():
            check_choice("block", name, names)
        for block in problem.blocks:
            for position, update in enumerate([] if block.fixed else self._updates_of(block)):
                if position == 0 or not update.refines:
                    update.check(problem, block.movable)

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        moving = {index: block for index, block in enumerate(problem.blocks) if not block.fixed}
        transposed = {
            index
            for index, block in moving.items()
            if block.transposable and Trait.TRANSPOSED in problem.block_traits(index)
        }
        updates = {
            index: [
                (update, update.init(problem, b.transposed if index in transposed else b.movable))
                for update in self._updates_of(b)
            ]
            for index, b in moving.items()
        }
        search = self.line_search
        distinct = {id(update): update for chain in updates.values() for update, _ in chain}
        if search is None and not all(update.is_safe(problem) for update in distinct.values()):
            search = registry.for_role(Role.LINE_SEARCH)()
        return _State(updates, search, search and search.init(problem, point), transposed)

    def plain_sweep(self, state: _State) -> Any:
        return None if state.line_search else state.updates

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        if state.line_search is None:
            return self.sweep(problem, point, state)
        return call_part(
            state.line_search,
            state.line_search.search,
            problem,
            point,
            lambda damping: self.sweep(problem, point, state, damping=damping),
            state.searched,
        )

    def sweep(
        self,
        problem: Problem,
        point: Point,
        state: _State,
        *,
        damping: Damping | None = None,
        adjust: Callable[[int, Array], Array] | None = None,
    ) -> Point:
        """Update each block once, without a line search.

        Parameters
        ----------
        problem : Problem
            The problem that is being solved.
        point : Point
            Where the sweep begins.
        state : object
            What `init` returned.
        damping : callable, default=None
            ``damping(index, model)`` returns the model that the updates of block `index` get.
        adjust : callable, default=None
            ``adjust(index, x)`` returns the value that the block keeps, once its updates have made
            it `x`. The later blocks see that value.

        Returns
        -------
        Point
            Where the sweep ends.
        """
        for index, updates in state.updates.items():
            block = problem.blocks[index]
            model, x = problem.model(point, index), block.take(point[index])
            if damping:
                model = damping(index, model)
            seen = block.movable
            if index in state.transposed:
                model, seen, x = model.transposed(), block.transposed, x.T.copy()
            for update, own_state in updates:
                x = block.checked(
                    update, call_part(update, update.apply, model, seen, x, own_state), x
                )
            x = x.T.copy() if index in state.transposed else block.fill(x)
            point = point.replace(index, adjust(index, x) if adjust else x)
        return problem.restored(point)

    def __repr__(self) -> str:
        search = f", line_search={self.line_search!r}" if self.line_search else ""
        named = self.updates if isinstance(self.updates, dict) else {"": self.updates}
        shown = {name: chain if chain[1:] else chain[0] for name, chain in named.items()}
        distinct = set(map(repr, shown.values()))
        return f"{type(self).__name__}({shown if len(distinct) != 1 else distinct.pop()}{search})"


def _as_list(given: Updates) -> list[Update]:
    updates = given if isinstance(given, list | tuple) else [given]
    if not updates:
        raise ValueError("updates is empty: give at least one.")
    return [registry.resolve("updates", update, Update, "an update") for update in updates]
