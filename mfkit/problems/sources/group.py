"""The sources that one process or worker holds, and the ways to run a solver's work on them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from mfkit.core import Array, map_shards
from mfkit.problems.sources.batch import Batch, Stack
from mfkit.problems.sources.batching import batches_of, thread_count
from mfkit.problems.sources.source import Local, Source

_T = TypeVar("_T")


class Locals(list[Local]):
    """The unknowns of each source of a group. It keeps their `stacks`, but does not pickle them."""

    stacks: Sequence[Stack] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Locals, (list(self),)


class Group:
    """Sources in one place. Its public methods do there what those of `Sites` describe."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = sources
        self._batches: list[tuple[list[int], Batch]] = []

    def __sizeof__(self) -> int:
        """Tell Dask what it would cost to move this."""
        return sum(source.fit.data.__sizeof__() for source in self.sources)

    def __reduce__(self) -> tuple[Any, ...]:
        return Group, (self.sources,)

    def visit(
        self, locals_: Locals, work: Callable[..., _T], shared: Array, message: Any
    ) -> list[_T]:
        pairs = zip(self.sources, locals_, strict=True)
        return [work(source, shared, local, *message) for source, local in pairs]

    def update(
        self, locals_: Locals, work: Callable[..., Local], shared: Array, message: Any
    ) -> Locals:
        return Locals(self.visit(locals_, work, shared, message))

    def visit_batches(
        self, locals_: Locals, work: Callable[..., _T], shared: Array, message: Any
    ) -> list[_T]:
        self._batches = self._batches or list(batches_of(self.sources, len(shared)))
        # On Dask, each task brings its own copy of the shared components.
        if not (locals_.stacks and np.array_equal(locals_.stacks[0].shared, shared)):
            locals_.stacks = [
                batch.stacked(shared, [locals_[i] for i in members])
                for members, batch in self._batches
            ]
        pairs = [
            (each[1], stack) for each, stack in zip(self._batches, locals_.stacks, strict=True)
        ]
        count = thread_count([batch for batch, _ in pairs], len(shared))
        shards = map_shards(
            lambda start, stop: [work(*pair, *message) for pair in pairs[start:stop]],
            [len(pairs) * shard // count for shard in range(count + 1)],
        )
        return [answer for shard in shards for answer in shard]

    def update_batches(
        self, locals_: Locals, work: Callable[..., Stack], shared: Array, message: Any
    ) -> Locals:
        stacks = self.visit_batches(locals_, work, shared, message)
        placed: dict[int, Local] = {}
        for (members, batch), stack in zip(self._batches, stacks, strict=True):
            placed.update(zip(members, batch.unstacked(stack), strict=True))
        new = Locals(placed[i] for i in range(len(placed)))
        new.stacks = stacks
        return new
