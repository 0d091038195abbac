"""The alternating outer loop: update one block after another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from mfkit.core.block import Block
from mfkit.core.discovery import registry
from mfkit.core.discovery.matching import Trait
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


@dataclass
class _State:
    updates: dict[int, list[tuple[Update, Any]]]
    line_search: LineSearch | None
    searched: Any
    #: The blocks that updates see transposed, because their Gram matrices lie that way.
    transposed: set[int]


class Alternating(OuterLoop):
    """Sweep over the blocks in order, improving each with the others fixed.

    Parameters
    ----------
    updates : update, list of updates, or dict of those
        A list is run in order on each block; a dict gives each block, by name, its own.
        A registered name stands for an update.
    line_search : LineSearch or str, optional
        Judges each sweep, and has it redone with a larger proximal weight if it fails. Where
        steps have no safe length, as under the Kullback-Leibler loss, one is added unasked.
    """

    requires: ClassVar[tuple[Trait, ...]] = (Trait.BLOCK_MODELS,)

    def __init__(
        self,
        updates: Updates | Mapping[str, Updates],
        line_search: LineSearch | str | None = None,
    ) -> None:
        self.updates: list[Update] | dict[str, list[Update]] = (
            {name: _chain(given) for name, given in updates.items()}
            if isinstance(updates, Mapping)
            else _chain(updates)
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
        """Update each block once.

        `damping` alters a block's model before its updates, and `adjust` its value after them.
        """
        for index, updates in state.updates.items():
            block = problem.blocks[index]
            model, x = problem.model(point, index), block.take(point[index])
            if damping:
                model = damping(index, model)
            seen = block.movable
            if index in state.transposed:
                model, seen, x = model.transposed(), block.transposed, x.T.copy()
            for update, memory in updates:
                x = block.checked(
                    update, call_part(update, update.apply, model, seen, x, memory), x
                )
            x = x.T.copy() if index in state.transposed else block.fill(x)
            point = point.replace(index, adjust(index, x) if adjust else x)
        return problem.restored(point)

    def __repr__(self) -> str:
        search = f", line_search={self.line_search!r}" if self.line_search else ""
        return f"{type(self).__name__}({self.updates!r}{search})"


def _chain(given: Updates) -> list[Update]:
    updates = given if isinstance(given, list | tuple) else [given]
    if not updates:
        raise ValueError("updates is empty: give at least one.")
    return [registry.resolve("updates", update, Update, "an update") for update in updates]
