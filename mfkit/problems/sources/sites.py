"""Where the sources of a heterogeneous problem are worked on: here, or on Dask's workers."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

from mfkit.core import Array, Loss, Point, UnsupportedError
from mfkit.data import Data
from mfkit.data.dask import cluster
from mfkit.fits import fit_for
from mfkit.problems.sources.batch import Stack
from mfkit.problems.sources.group import Group, Locals
from mfkit.problems.sources.source import Local, Source
from mfkit.support.locks import cached_property

_T = TypeVar("_T")
#: A method of `Group` that runs some work on the sources of one site.
_Method = Callable[..., list[Any]]

#: After this many updates the sources' own factors are fetched and sent out afresh. Dask replays
#: a lost worker's share from that snapshot, and can forget the steps before it.
SNAPSHOT_EVERY = 20
_RESTARTED = (
    "the Dask cluster was restarted during the solve, and the sources' factors are lost with it. "
    "Solve the problem again; with a Snapshot callback, init=load(path) resumes the run."
)


def _locals(point: Point) -> Locals:
    """Return the unknowns of each source at `point`."""
    scores, uniques = point.values[1::2], point.values[2::2]
    return point.remember(None, Locals, lambda: Locals(map(Local, scores, uniques)))


def _point(shared: Array, locals_: Iterable[Local]) -> Point:
    locals_ = locals_ if isinstance(locals_, Locals) else Locals(locals_)
    point = Point([shared, *(x for local in locals_ for x in local)])
    point.remember(None, Locals, lambda: locals_)
    return point


class Sites:
    """Runs a solver's work beside the sources, which here are all in this process.

    Work is a function. It gets the shared components and the `message`, and nothing of any other
    source, so the same solver runs where the sources lie on Dask's workers.
    """

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = list(sources)

    def visit(self, work: Callable[..., _T], point: Point, *message: Any) -> list[_T]:
        """Return ``work(source, shared, local, *message)`` for each source."""
        return self._for_each_source(Group.visit, work, point, message)

    def update(
        self, work: Callable[..., Local], point: Point, shared: Array, *message: Any
    ) -> Point:
        """Return the point with `shared`, and with what `visit` gives as each source's unknowns."""
        return self._updated(Group.update, work, point, shared, message)

    def visit_batches(self, work: Callable[..., _T], point: Point, *message: Any) -> list[_T]:
        """Return ``work(batch, stack, *message)`` for each `Batch`, in no particular order."""
        return self._group.visit_batches(_locals(point), work, point[0], message)

    def update_batches(
        self, work: Callable[..., Stack], point: Point, shared: Array, *message: Any
    ) -> Point:
        """Return the point with `shared`, and with the stacks that `visit_batches` gives."""
        return self._updated(Group.update_batches, work, point, shared, message)

    def only(self, positions: Iterable[int]) -> "Sites":
        """Return the sites of some of the sources."""
        return type(self)([self.sources[i] for i in positions])

    def holds(self, point: Point) -> bool:
        """Say whether all values of `point` are in this process."""
        return not isinstance(point[1], _Remote)

    def gathered(self, point: Point) -> Point:
        """Return `point` with all its values in this process."""
        return point

    @cached_property
    def _group(self) -> Group:
        return Group(self.sources)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_group"}

    def _for_each_source(self, method: _Method, work: Any, point: Point, message: Any) -> list[Any]:
        return method(self._group, _locals(point), work, point[0], message)

    def _updated(
        self, method: _Method, work: Any, point: Point, shared: Array, message: Any
    ) -> Point:
        return _point(shared, self._for_each_source(method, work, point, message))


@dataclass(frozen=True)
class _Remote:
    """Stands for a block whose value is on a worker, where the tasks `held` have it."""

    shape: tuple[int, ...]
    held: "_Held"

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise UnsupportedError("this solver needs every block on the client, so not on Dask.")

    def __getitem__(self, index: Any) -> NoReturn:
        self.__array__()


@dataclass(frozen=True)
class _Held:
    """For each group of sources, the task that has their unknowns; and the updates so far."""

    tasks: list[Any]
    age: int


def _settle(*datas: Data, blanks: Sequence[tuple[int, float, float]], loss: Loss) -> Group:
    """Give each of the `blanks`, a source without its fit, the data that a worker has loaded."""
    pairs = zip(blanks, datas, strict=True)
    return Group([Source(fit_for(data, loss), *blank) for blank, data in pairs])


def _computed(tasks: list[Any]) -> list[Any]:
    try:
        return cluster.compute(tasks)
    except CancelledError as error:
        raise RuntimeError(_RESTARTED) from error


class WorkerSites(Sites):
    """Sources that stay on the workers with their own factors, in one group for each thread."""

    def __init__(self, sources: Sequence[Source]) -> None:
        super().__init__(sources)
        self._placed: dict[Any, list[tuple[range, Any]]] = {}

    @property
    def _homes(self) -> list[str | None]:
        """For each source, the worker that it must not leave, if there is one."""
        return [getattr(source.fit.data, "home", None) for source in self.sources]

    def _beside(
        self, members: Sequence[int], build: Callable[..., Any], *given: Any, **more: Any
    ) -> Any:
        """Build a task that runs at the home of a group's sources, if they have one."""
        with cluster.at_worker(getattr(self.sources[members[0]].fit.data, "home", None)):
            return build(*given, **more)

    def _groups(self) -> list[tuple[range, Any]]:
        """Return the positions of each group's sources, and the task that holds that group."""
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
            members, tasks = list[Any](), []
            for home in filter(None, dict.fromkeys(self._homes)):
                members.append([i for i in range(count) if self._homes[i] == home])
                with cluster.at_worker(home):
                    tasks.append(self._task(members[-1]))
            free = [i for i in range(count) if not self._homes[i]]
            for first, worker in enumerate((workers or [None])[: len(free)]):
                members.append(free[first :: len(workers) or 1])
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
        blanks = [(source.unique_rank, source.weight, source.l2) for source in sources]
        return cluster.later(_settle, *wholes, blanks=blanks, loss=sources[0].fit.loss)

    def _held(self, point: Point) -> _Held:
        """Return the sources' unknowns at `point` as the workers hold them, sent if need be."""

        def send() -> _Held:
            locals_ = _locals(point)
            tasks = [
                self._beside(at, cluster.constant, Locals(locals_[i] for i in at))
                for at, _ in self._groups()
            ]
            return _Held(cluster.compute(tasks, persist=True) if cluster.client() else tasks, 0)

        first: Any = point[1]
        held = first.held if isinstance(first, _Remote) else point.remember(None, _Held, send)
        if not cluster.are_lost(held.tasks):
            return held
        if not self.holds(point):
            raise RuntimeError(_RESTARTED)
        return send()

    def _tasks(self, method: _Method, work: Any, point: Point, message: Any) -> list[Any]:
        return [
            self._beside(
                at,
                cluster.later,
                method,
                group,
                locals_,
                work=work,
                shared=point[0],
                message=message,
            )
            for (at, group), locals_ in zip(self._groups(), self._held(point).tasks, strict=True)
        ]

    def _in_order(self, tasks: list[Any]) -> list[Any]:
        """Return the answer for each source, given a task for each group that lists them."""
        pairs = zip(self._groups(), _computed(tasks), strict=True)
        answers = {i: x for (members, _), xs in pairs for i, x in zip(members, xs, strict=True)}
        return [answers[i] for i in range(len(answers))]

    def visit_batches(self, work: Callable[..., _T], point: Point, *message: Any) -> list[_T]:
        tasks = self._tasks(Group.visit_batches, work, point, message)
        return [answer for answers in _computed(tasks) for answer in answers]

    def _for_each_source(self, method: _Method, work: Any, point: Point, message: Any) -> list[Any]:
        return self._in_order(self._tasks(method, work, point, message))

    def _updated(
        self, method: _Method, work: Any, point: Point, shared: Array, message: Any
    ) -> Point:
        age = self._held(point).age + 1
        # A source that has a home is lost with its worker, so no snapshot could replay it.
        if (age >= SNAPSHOT_EVERY and not any(self._homes)) or not cluster.client():
            return super()._updated(method, work, point, shared, message)
        held = _Held(cluster.compute(self._tasks(method, work, point, message), persist=True), age)
        remote: list[Any] = [_Remote(x.shape, held) for x in point.values[1:]]
        return Point([shared, *remote])

    def gathered(self, point: Point) -> Point:
        if self.holds(point):
            return point
        return point.remember(
            None, "gathered", lambda: _point(point[0], self._in_order(self._held(point).tasks))
        )
