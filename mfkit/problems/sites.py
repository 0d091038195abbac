"""Where the sources of a heterogeneous problem are worked on: here, or on Dask's workers."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar, cast

from mfkit.core import Array, Loss, Point, UnsupportedError
from mfkit.data import Data
from mfkit.data.dask import cluster
from mfkit.fits import fit_for
from mfkit.problems.source import InBatches, Local, Source

_T = TypeVar("_T")

#: After this many updates the sources' own factors are fetched and sent out afresh. Dask replays
#: a lost worker's share from that snapshot, and can forget the steps before it.
SNAPSHOT_EVERY = 20
_RESTARTED = (
    "the Dask cluster was restarted during the solve, and the sources' factors are lost with it. "
    "Solve the problem again; with a Snapshot callback, init=load(path) resumes the run."
)


def _locals(point: Point) -> list[Local]:
    pairs = zip(point.values[1::2], point.values[2::2], strict=True)
    return point.remember(None, Local, lambda: [Local(*pair) for pair in pairs])


def _point(shared: Array, locals_: Sequence[Local]) -> Point:
    point = Point([shared, *(x for local in locals_ for x in local)])
    point.remember(None, Local, lambda: list(locals_))
    return point


def _apply(
    sources: Sequence[Source],
    locals_: Sequence[Local],
    work: Callable[..., _T],
    shared: Array,
    message: Any,
) -> list[_T]:
    if isinstance(work, InBatches):
        return work.over(sources, shared, locals_, *message)
    return [work(s, shared, local, *message) for s, local in zip(sources, locals_, strict=True)]


class Sites:
    """The sources, in this process."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = list(sources)

    def visit(self, work: Callable[..., _T], point: Point, *message: Any) -> list[_T]:
        """Return ``work(source, shared, local, *message)`` for each source."""
        return _apply(self.sources, _locals(self.gathered(point)), work, point[0], message)

    def update(
        self, work: Callable[..., Local], point: Point, shared: Array, *message: Any
    ) -> Point:
        """Return the point with `shared`, and with what `visit` gives as each source's unknowns."""
        return _point(shared, self.visit(work, point, *message))

    def holds(self, point: Point) -> bool:
        """Say whether all values of `point` are in this process."""
        return not isinstance(point[1], _Remote)

    def gathered(self, point: Point) -> Point:
        """Return `point` with all its values in this process."""
        return point


@dataclass(frozen=True)
class _Remote:
    """Stands for a block whose value is on a worker."""

    shape: tuple[int, ...]

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise UnsupportedError("this solver needs every block on the client, so not on Dask.")

    def __getitem__(self, index: Any) -> NoReturn:
        self.__array__()


@dataclass(frozen=True)
class _Held:
    """For each group of sources, the task that has their unknowns; and the updates so far."""

    tasks: list[Any]
    age: int


class _Group(list[Source]):
    def __sizeof__(self) -> int:
        return sum(source.fit.data.__sizeof__() for source in self)


def _settle(*datas: Data, blanks: Sequence[Source], loss: Loss) -> _Group:
    pairs = zip(blanks, datas, strict=True)
    return _Group(dataclasses.replace(blank, fit=fit_for(data, loss)) for blank, data in pairs)


class WorkerSites(Sites):
    """Sources that stay on the workers with their own factors, in one group for each thread."""

    def __init__(self, sources: Sequence[Source]) -> None:
        super().__init__(sources)
        self._placed: dict[Any, list[tuple[range, Any]]] = {}

    def _groups(self) -> list[tuple[range, Any]]:
        import dask

        client, count = cluster.client(), len(self.sources)
        key = client and client.id
        if key not in self._placed or cluster.are_lost([task for _, task in self._placed[key]]):
            self._placed.clear()
            if not client:  # each source is read from its store when it is worked on
                self._placed[key] = [(range(i, i + 1), self._task([i])) for i in range(count)]
                return self._placed[key]
            cluster.wake()
            workers = [name for name, threads in client.nthreads().items() for _ in range(threads)]
            members, tasks = [], []
            for first, worker in enumerate(workers[:count] or [None]):
                members.append(range(first, count, len(workers) or 1))
                with dask.annotate(workers=worker, allow_other_workers=bool(worker)):
                    tasks.append(self._task(members[-1]))
            self._placed[key] = list(
                zip(members, cluster.compute(tasks, persist=True), strict=True)
            )
        return self._placed[key]

    def _task(self, members: Sequence[int]) -> Any:
        sources = [self.sources[i] for i in members]
        datas: list[Any] = [source.fit.data for source in sources]
        wholes = (cluster.constant(data) if data.local else data.whole() for data in datas)
        blanks = [dataclasses.replace(source, fit=cast(Any, None)) for source in sources]
        return cluster.later(_settle, *wholes, blanks=blanks, loss=sources[0].fit.loss)

    def _held(self, point: Point) -> _Held:
        def send() -> _Held:
            locals_ = _locals(point)
            tasks = [cluster.constant([locals_[i] for i in group]) for group, _ in self._groups()]
            return _Held(cluster.compute(tasks, persist=True) if cluster.client() else tasks, 0)

        held = point.remember(None, _Held, send)
        if not cluster.are_lost(held.tasks):
            return held
        if not self.holds(point):
            raise RuntimeError(_RESTARTED)
        return send()

    def _tasks(self, work: Callable[..., Any], point: Point, message: Any) -> list[Any]:
        return [
            cluster.later(_apply, sources, locals_, work=work, shared=point[0], message=message)
            for (_, sources), locals_ in zip(self._groups(), self._held(point).tasks, strict=True)
        ]

    def _in_order(self, tasks: list[Any]) -> list[Any]:
        try:
            pairs = zip(self._groups(), cluster.compute(tasks), strict=True)
        except CancelledError as error:
            raise RuntimeError(_RESTARTED) from error
        replies = {i: x for (group, _), xs in pairs for i, x in zip(group, xs, strict=True)}
        return [replies[i] for i in range(len(replies))]

    def visit(self, work: Callable[..., _T], point: Point, *message: Any) -> list[_T]:
        return self._in_order(self._tasks(work, point, message))

    def update(
        self, work: Callable[..., Local], point: Point, shared: Array, *message: Any
    ) -> Point:
        age = self._held(point).age + 1
        if age >= SNAPSHOT_EVERY or not cluster.client():
            return super().update(work, point, shared, *message)
        new = Point([shared, *(cast(Array, _Remote(x.shape)) for x in point.values[1:])])
        tasks = cluster.compute(self._tasks(work, point, message), persist=True)
        new.remember(None, _Held, lambda: _Held(tasks, age))
        return new

    def gathered(self, point: Point) -> Point:
        if self.holds(point):
            return point
        return point.remember(
            None, "gathered", lambda: _point(point[0], self._in_order(self._held(point).tasks))
        )
