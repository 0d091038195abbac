"""Data that stays where Dask keeps it. Factors go to its chunks, and sums come back."""

import collections
import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mfkit.data.base import Data, Job
from mfkit.data.dask import chunks, cluster
from mfkit.data.entries import wording
from mfkit.data.intake.checks import NoDataError, check_factors_fit, check_layout, check_scale
from mfkit.data.intake.convert import precision
from mfkit.data.labels import NO_LABELS, Labels
from mfkit.support.arrays import Array

_T = TypeVar("_T")
#: A worker's address, and the chunks that one of its threads works on, by their place in the grid.
_Group = tuple[str, dict[tuple[int, ...], Any]]

# Chunks stay in memory if they take at most this share of the workers'; else each pass reads them.
_RESIDENT_SHARE = 0.5
# Sums are added up on the workers, this many at a time, until no more than this many are left.
_FAN_IN = 8


class PartitionedData(Data):
    """A Dask array of any chunking, whose chunks are dense or SciPy sparse.

    Every job is a sum over tiles, so the grid of chunks is used as it is, and no chunk moves.
    """

    local = False

    def __init__(self, array: Any, rank: int, name: str, labels: Labels = NO_LABELS) -> None:
        self.labels = labels
        _check_array(array, name)
        self.matrix, self.shape, self.dtype, self._name = array, array.shape, precision(array), name
        check_factors_fit(array, rank, self.dtype)
        self._strips = [_strips(sizes) for sizes in array.chunks]
        grid = array.to_delayed()
        self._blocks = {place: grid[place] for place in itertools.product(*self._strips)}
        checks = [self._on_block(chunks.summarize, place) for place in self._blocks]
        self._summaries: dict[tuple[int, ...], chunks.Summary]
        self._summaries = dict(zip(self._blocks, cluster.compute(checks), strict=True))
        if fault := self.describe("infinite"):
            raise ValueError(f"{name} has {fault}. Use NaN for missing values.")
        if not self.known_counts(0).any():
            raise NoDataError(f"every entry of {name} is missing.")
        self.squared_norm = sum(summary.squared_norm for summary in self._summaries.values())
        check_scale(name, self.squared_norm, self.dtype, lambda: max(map(abs, self.extremes)))
        self.complete = all(summary.complete for summary in self._summaries.values())
        self._stored_only = False
        self._placed: dict[Any, list[_Group]] = {}

    def _on_block(self, function: Callable[..., Any], place: tuple[int, ...], **more: Any) -> Any:
        strips = (self._strips[side][index] for side, index in enumerate(place))
        shape = tuple(strip.stop - strip.start for strip in strips)
        return cluster.later(function, self._blocks[place], shape=shape, dtype=self.dtype, **more)

    def _chunks(self) -> dict[tuple[int, ...], Any]:
        return {
            place: self._on_block(
                chunks.load,
                place,
                squared_norm=seen.squared_norm if seen.complete else math.nan,
                origin=(self._strips[0][place[0]].start, self._strips[1][place[1]].start),
            )
            for place, seen in self._summaries.items()
        }

    def whole(self) -> Any:
        """Return the task that joins all chunks into one local `Data`, wherever it runs."""
        return cluster.later(chunks.joined, *self._chunks().values(), columns=len(self._strips[1]))

    def gathered(self) -> Data:
        data: Data = cluster.compute([self.whole()])[0]
        data.labels = self.labels
        return data

    def _groups(self) -> list[_Group]:
        """Return the groups of chunks that stay on the workers; none if chunks are streamed."""
        client = cluster.client()
        key = client and client.id
        held = [chunk for _, group in self._placed.get(key, []) for chunk in group.values()]
        if key not in self._placed or cluster.are_lost(held):
            self._placed.clear()
            fits = client and sum(s.size for s in self._summaries.values()) <= _room(client)
            self._placed[key] = _settled(client, self._chunks()) if fits else []
        return self._placed[key]

    def _pass(
        self, side: int, work: chunks.Work, own: Sequence[Array], other: Sequence[Array]
    ) -> chunks.Sums:
        """Return the sums of `work` over all chunks, by strip."""

        def plans(send: Callable[[Any], Any]) -> dict[tuple[int, ...], tuple[Any, Any, int]]:
            owns, others = (
                {i: send([np.ascontiguousarray(x[:, at]) for x in xs]) for i, at in strips.items()}
                for xs, strips in [(own, self._strips[side]), (other, self._strips[1 - side])]
            )
            return {at: (owns[at[side]], others[at[1 - side]], at[side]) for at in self._blocks}

        try:
            if groups := self._groups():
                # Scattered, because Dask's logs keep the last thousand graphs that are small.
                plan, tasks = plans(list), []
                for worker, held in groups:
                    sent = cluster.scatter(collections.deque(plan[at] for at in held), worker)
                    tasks.append(cluster.later(chunks.run_all, sent, *held.values(), work=work))
                return _added(tasks)
        except (CancelledError, OSError):
            # A worker died with its factors. This pass takes the way that Dask can replay.
            self._placed.clear()
        plan = plans(cluster.constant)
        return _added(
            [
                cluster.later(chunks.run, chunk, *plan[at][:2], work=work, strip=at[side])
                for at, chunk in self._chunks().items()
            ]
        )

    def cross(self, side: int, other: Array) -> Array:
        sums = self._pass(side, functools.partial(chunks.cross, side=side), [], [other])
        return np.concatenate([part for (part,) in sums.values()], axis=1)

    def map_strips(
        self,
        side: int,
        job: Job,
        own: Sequence[Array],
        other: Sequence[Array],
        finish: Callable[[tuple[Any, ...], slice], _T],
    ) -> list[_T]:
        work = functools.partial(chunks.visit, side=side, job=job, stored_only=self._stored_only)
        sums = self._pass(side, work, own, other)
        return [finish(sums.pop(index), strip) for index, strip in self._strips[side].items()]

    def patch(self, rows: slice, columns: slice) -> Array:
        raise TypeError(
            f"{self._name} is a Dask array, and this would gather it on the client. "
            "If it fits there, pass its .compute()."
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}}  # futures mean nothing to another client

    def known_counts(self, side: int) -> Array:
        counts = np.zeros(self.shape[side], int)
        for place, summary in self._summaries.items():
            counts[self._strips[side][place[side]]] += summary.known_counts[side]
        return counts

    @cached_property
    def extremes(self) -> tuple[float, float]:
        lows, highs = zip(*(summary.extremes for summary in self._summaries.values()), strict=True)
        return min(lows), max(highs)

    @cached_property
    def nonzeros(self) -> int:
        return sum(summary.nonzeros for summary in self._summaries.values())

    @cached_property
    def stored_entries(self) -> Data | None:
        if not (self.complete and all(summary.sparse for summary in self._summaries.values())):
            return None
        view = copy.copy(self)
        view._stored_only, view._placed = True, self._placed
        return view

    def describe(self, adjective: str) -> str:
        found = [
            (self._strips[0][i].start + fault[0], self._strips[1][j].start + fault[1], fault[2])
            for (i, j), summary in self._summaries.items()
            if (fault := summary.faults.get(adjective))
        ]
        return (
            wording(sum(f[2] for f in found), adjective, min(found)[:2], self.labels)
            if found
            else ""
        )


def _check_array(array: Any, name: str) -> None:
    if not hasattr(array, "chunks") or not hasattr(array, "to_delayed"):
        raise TypeError(
            f"{name} is a Dask {type(array).__name__}, not a Dask array. For a DataFrame, pass "
            "its .to_dask_array(lengths=True)."
        )
    if any(math.isnan(size) for sizes in array.chunks for size in sizes):
        raise ValueError(f"{name} has unknown chunk sizes. Call its .compute_chunk_sizes() first.")
    check_layout(name, array)


def _strips(sizes: Sequence[int]) -> dict[int, slice]:
    edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return {index: slice(start, stop) for index, (start, stop) in enumerate(edges) if stop > start}


def _added(tasks: list[Any]) -> chunks.Sums:
    while len(tasks) > _FAN_IN:
        batches = (tasks[at : at + _FAN_IN] for at in range(0, len(tasks), _FAN_IN))
        tasks = [cluster.later(chunks.merge, *batch) for batch in batches]
    return chunks.merge(*cluster.compute(tasks))


def _room(client: Any) -> float:
    cluster.wake()
    limits = client.run_on_scheduler(
        lambda dask_scheduler: [worker.memory_limit for worker in dask_scheduler.workers.values()]
    )
    return _RESIDENT_SHARE * sum(limit or math.inf for limit in limits)


def _settled(client: Any, tasks: dict[tuple[int, ...], Any]) -> list[_Group]:
    """Load the chunks on the workers, and group them: one task for each thread of each worker.

    With a single task to run, a worker is never so busy that Dask would move a chunk away.
    """
    from distributed import futures_of, wait

    kept = dict(zip(tasks, cluster.compute(list(tasks.values()), persist=True), strict=True))
    with cluster.waiting():
        wait(futures := futures_of(list(kept.values())))
    holders, threads = client.who_has(futures), client.nthreads()
    by_worker: dict[str, list[Any]] = {worker: [] for worker in threads}
    for place, chunk in kept.items():
        by_worker.setdefault(next(iter(holders.get(chunk.key, ())), ""), []).append((place, chunk))

    def load(worker: str) -> float:
        return len(by_worker[worker]) / int(threads.get(worker, 1))

    # A pass lasts as long as its slowest worker. A chunk that changes group moves once.
    while load(most := max(by_worker, key=load)) > load(least := min(by_worker, key=load)) + 1:
        by_worker[least].append(by_worker[most].pop())
    return [
        (worker, dict(held[first :: threads.get(worker, 1)]))
        for worker, held in by_worker.items()
        for first in range(min(threads.get(worker, 1), len(held)))
    ]
