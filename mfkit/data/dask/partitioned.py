"""Data that stays on Dask. The factors are sent to its chunks, and sums come back."""

import collections
import copy
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

import numpy as np

from mfkit.data.base import Data, Job, WeightRule
from mfkit.data.dask import chunks, cluster, grid
from mfkit.data.entries import wording
from mfkit.data.intake import Observed
from mfkit.data.intake.checks import check_factors_fit, check_scale, is_dask
from mfkit.data.intake.convert import precision
from mfkit.data.intake.weights import WEIGHT_FAULTS, weights_array
from mfkit.data.labels import NO_LABELS, Labels
from mfkit.data.sparse_weights import SparseWeights
from mfkit.legacy.migrations import Migrated
from mfkit.support.arrays import Array
from mfkit.support.locks import cached_property

_T = TypeVar("_T")
#: A worker's address, and the chunks that one of its threads works on, by their place in the grid.
_Group = tuple[str, dict[tuple[int, ...], Any]]

# Chunks stay loaded if they take at most this share of the workers' memory. Otherwise each pass
# over the data reads them again.
_RESIDENT_SHARE = 0.5
# The workers add up partial sums this many at a time, until at most this many are left for the
# client.
_FAN_IN = 8


class PartitionedData(Migrated, Data):
    """A matrix in the chunks of a Dask array, which are dense, SciPy sparse or `Observed`.

    Every job is a sum over tiles, so any grid of chunks works as it is. At least one of `values`
    and `weights` is on Dask. The grid is that of `values` if they are, and the other is cut to
    match. Whatever is in this process has been checked already. The entries on Dask are checked
    here, in one pass that also collects a `Summary` of each chunk.
    """

    local = False
    _weights: Any = None
    #: The worker that the data must not leave, for a source that lives there.
    home: str | None = None
    #: Set in a view of the data: selects the entries of each chunk that `map_strips` visits.
    _part: Callable[[Data], Data] | None = None

    def __init__(
        self,
        values: Any,
        rank: int,
        name: str,
        labels: Labels = NO_LABELS,
        weights: Any = None,
        home: str | None = None,
    ) -> None:
        self.shape, self._weights, self._name, self.labels = values.shape, weights, name, labels
        self.dtype = precision(values.sparse if isinstance(values, Observed) else values)
        check_factors_fit(values, rank, self.dtype)
        self._strips = grid.strips_of(values if is_dask(values) else weights_array(weights))
        self.home = home
        with cluster.at_worker(home):
            self._blocks = grid.cut(values, self._strips)
        self.matrix = values if is_dask(values) else self._as_array(self._blocks, self.dtype)
        self._weight_blocks = {} if weights is None else grid.cut(weights, self._strips)
        checks = [self._task_on_chunk(chunks.summarize, place) for place in self._blocks]
        self._summaries: dict[tuple[int, ...], chunks.Summary]
        self._summaries = dict(zip(self._blocks, cluster.compute(checks), strict=True))
        self._check_entries()
        self.complete = all(summary.complete for summary in self._summaries.values())
        self.squared_norm = sum(summary.squared_norm for summary in self._summaries.values())
        check_scale(name, self.squared_norm, self.dtype, lambda: max(map(abs, self.extremes)))
        self.largest_weight = max(summary.largest_weight for summary in self._summaries.values())
        self.has_observed_chunks = any(summary.observed for summary in self._summaries.values())
        self._placed: dict[Any, list[_Group]] = {}

    def _check_entries(self) -> None:
        if fault := self.describe("infinite"):
            raise ValueError(f"{self._name} has {fault}. Use NaN for missing values.")
        faults = [summary.weight_faults or {} for summary in self._summaries.values()]
        for adjective in WEIGHT_FAULTS:
            if fault := self._describe_faults(faults, adjective, NO_LABELS):
                raise ValueError(f"weights has {fault}.")

    def _task_on_chunk(
        self, function: Callable[..., Any], place: tuple[int, ...], **more: Any
    ) -> Any:
        """Return the task that calls `function` on the user's chunk at `place`, and its weights."""
        weights = [] if self._weights is None else [self._weight_blocks[place]]
        layout = {"shape": self._shape_at(place), "dtype": self.dtype}
        with cluster.at_worker(self.home):
            return cluster.later(function, self._blocks[place], *weights, **layout, **more)

    def _shape_at(self, place: tuple[int, ...]) -> tuple[int, ...]:
        strips = (self._strips[side][index] for side, index in enumerate(place))
        return tuple(strip.stop - strip.start for strip in strips)

    def _loading_tasks(self) -> dict[tuple[int, ...], Any]:
        """Return, for each chunk, the task that loads it as `Data`."""
        return {
            place: self._task_on_chunk(
                chunks.load,
                place,
                squared_norm=seen.squared_norm if seen.complete else math.nan,
                origin=(self._strips[0][place[0]].start, self._strips[1][place[1]].start),
            )
            for place, seen in self._summaries.items()
        }

    def _tasks_applying(self, function: Callable[[Data], Any]) -> grid.ChunkTasks:
        """Return, for each chunk, the task that loads it and calls `function` on it."""
        sent = cluster.constant(function)
        return {at: cluster.later(chunks.apply, sent, x) for at, x in self._loading_tasks().items()}

    def visit_chunks(self, function: Callable[[Data], _T]) -> list[_T]:
        return cluster.compute(list(self._tasks_applying(function).values()))

    def map_chunks(self, function: Callable[[Data], Any], dtype: Any) -> Any:
        return self._as_array(self._tasks_applying(function), dtype)

    def _as_array(self, tasks: grid.ChunkTasks, dtype: Any) -> Any:
        import dask.array as da

        arrays = {at: da.from_delayed(x, self._shape_at(at), dtype) for at, x in tasks.items()}
        return da.block([[arrays[i, j] for j in self._strips[1]] for i in self._strips[0]])

    def as_given(self) -> tuple[Any, Any]:
        return self.matrix, self._weights

    def whole(self) -> Any:
        """Return the task that joins all chunks into one local `Data`, wherever it runs."""
        options = {"columns": len(self._strips[1]), "weighted": self._weights is not None}
        with cluster.at_worker(self.home):
            return cluster.later(chunks.joined, *self._loading_tasks().values(), **options)

    def gathered(self) -> Data:
        data: Data = cluster.compute([self.whole()])[0]
        data.labels = self.labels
        return data

    def _groups(self) -> list[_Group]:
        """Return the chunks that stay loaded on the workers, in groups; [] if they do not."""
        client = cluster.client()
        key = client and client.id
        held = [chunk for _, group in self._placed.get(key, []) for chunk in group.values()]
        if key not in self._placed or cluster.are_lost(held):
            self._placed.clear()
            fits = client and sum(s.size for s in self._summaries.values()) <= _memory_for_chunks(
                client
            )
            tasks = self._loading_tasks()
            self._placed[key] = _load_in_groups(client, tasks, not self.home) if fits else []
        return self._placed[key]

    def _pass(
        self, side: int, work: chunks.Work, own: Sequence[Array], other: Sequence[Array]
    ) -> chunks.Sums:
        """Make one pass over the data, and return the sums of `work` for each strip of `side`."""

        def plans(send: Callable[[Any], Any]) -> dict[tuple[int, ...], tuple[Any, Any, int]]:
            """Return each chunk's parts of `own` and `other`, through `send`, and its strip."""
            owns, others = (
                {i: send([np.ascontiguousarray(x[:, at]) for x in xs]) for i, at in strips.items()}
                for xs, strips in [(own, self._strips[side]), (other, self._strips[1 - side])]
            )
            return {at: (owns[at[side]], others[at[1 - side]], at[side]) for at in self._blocks}

        try:
            if groups := self._groups():
                # The factors are scattered, and not put in the graph: Dask's logs keep the last
                # thousand small graphs, so memory would grow with every pass.
                plan, tasks = plans(list), []
                for worker, held in groups:
                    sent = cluster.scatter(collections.deque(plan[at] for at in held), worker)
                    with cluster.at_worker(self.home):
                        tasks.append(cluster.later(chunks.run_all, sent, *held.values(), work=work))
                return _add_up_tasks(tasks)
        except (CancelledError, OSError):
            # A worker died, and the factors scattered to it are lost. Redo this pass with the
            # factors in the graph, which Dask can rerun by itself.
            self._placed.clear()
        plan = plans(cluster.constant)
        return _add_up_tasks(
            [
                cluster.later(chunks.run, chunk, *plan[at][:2], work=work, strip=at[side])
                for at, chunk in self._loading_tasks().items()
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
        work = functools.partial(chunks.visit, side=side, job=job, part=self._part)
        sums = self._pass(side, work, own, other)
        return [finish(sums.pop(index), strip) for index, strip in self._strips[side].items()]

    def patch(self, rows: slice, columns: slice) -> Array:
        raise TypeError(
            f"{self._name} is on Dask, and this would gather it on the client. "
            "If it fits there, pass its .compute()."
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}, "home": None}  # futures mean nothing to another client

    def known_counts(self, side: int) -> Array:
        counts = np.zeros(self.shape[side], int)
        for place, summary in self._summaries.items():
            counts[self._strips[side][place[side]]] += summary.known_counts[side]
        return counts

    @cached_property
    def extremes(self) -> tuple[float, float]:
        lows, highs = zip(*(summary.extremes for summary in self._summaries.values()), strict=True)
        return (min(lows), max(highs)) if self.known_share else (0.0, 0.0)

    @cached_property
    def nonzeros(self) -> int:
        return sum(summary.nonzeros for summary in self._summaries.values())

    @cached_property
    def stored_entries(self) -> Data | None:
        if not (self.complete and all(summary.sparse for summary in self._summaries.values())):
            return None
        return self._view(chunks.stored_part)

    @cached_property
    def weight_rule(self) -> WeightRule | None:
        uneven = {at: summary for at, summary in self._summaries.items() if not summary.complete}
        rules = {at: summary.weight_rule for at, summary in uneven.items() if summary.weight_rule}
        if not rules or len(rules) < len(uneven) or (usual := self._usual_weights()) is None:
            return None
        lowered = np.zeros(self.shape[0], int), np.zeros(self.shape[1], int)
        for place, rule in rules.items():
            for side in (0, 1):
                lowered[side][self._strips[side][place[side]]] += rule.lowered[side]
        has_corrections = any(summary.has_corrections for summary in uneven.values())
        corrections = self._view(chunks.corrections_part) if has_corrections else None
        least, most = min(x.least for x in rules.values()), max(x.most for x in rules.values())
        return WeightRule(usual, corrections, least, most, lowered)

    def _usual_weights(self) -> Array | None:
        """Return `WeightRule.usual` for the whole matrix, or None if each entry has its own."""
        weights = self._weights
        if weights is None or isinstance(weights, SparseWeights):
            return np.full((1, 1), weights.elsewhere if weights else 1, self.dtype)
        return weights if isinstance(weights, np.ndarray) and 1 in weights.shape else None

    def _view(self, part: Callable[[Data], Data]) -> Data:
        """Return a view that visits only ``part(chunk)``, and shares the loaded chunks."""
        view = copy.copy(self)
        view._part, view._placed = part, self._placed
        return view

    def describe(self, adjective: str) -> str:
        faults = [summary.faults for summary in self._summaries.values()]
        return self._describe_faults(faults, adjective, self.labels)

    def _describe_faults(self, faults: list[chunks.Faults], adjective: str, labels: Labels) -> str:
        """Count and locate one kind of faulty entry over all chunks; "" if there is none."""
        found = [
            (self._strips[0][i].start + fault[0], self._strips[1][j].start + fault[1], fault[2])
            for (i, j), own in zip(self._summaries, faults, strict=True)
            if (fault := own.get(adjective))
        ]
        return wording(sum(f[2] for f in found), adjective, min(found)[:2], labels) if found else ""


def _add_up_tasks(tasks: list[Any]) -> chunks.Sums:
    """Add up the results of `tasks`, in a tree on the workers if there are many."""
    while len(tasks) > _FAN_IN:
        batches = (tasks[at : at + _FAN_IN] for at in range(0, len(tasks), _FAN_IN))
        tasks = [cluster.later(chunks.merge, *batch) for batch in batches]
    return chunks.merge(*cluster.compute(tasks))


def _memory_for_chunks(client: Any) -> float:
    """Return how many bytes of chunks may stay loaded on the workers."""
    cluster.wake()
    limits = client.run_on_scheduler(
        lambda dask_scheduler: [worker.memory_limit for worker in dask_scheduler.workers.values()]
    )
    return _RESIDENT_SHARE * sum(limit or math.inf for limit in limits)


def _load_in_groups(client: Any, tasks: dict[tuple[int, ...], Any], may_move: bool) -> list[_Group]:
    """Load the chunks on the workers, and form one group for each thread of each worker.

    A pass then has one task for each thread. So no task waits in a queue, where Dask might hand it
    to another worker and move its chunks.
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

    # A pass lasts as long as its slowest worker, so even out the groups. Dask moves a reassigned
    # chunk to its new worker once.
    while (
        may_move
        and load(most := max(by_worker, key=load)) > load(least := min(by_worker, key=load)) + 1
    ):
        by_worker[least].append(by_worker[most].pop())
    return [
        (worker, dict(held[first :: threads.get(worker, 1)]))
        for worker, held in by_worker.items()
        for first in range(min(threads.get(worker, 1), len(held)))
    ]
