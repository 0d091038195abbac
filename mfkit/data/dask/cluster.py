"""A thin layer over Dask: finding the client, building tasks and computing them."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from mfkit.support.errors import ignoring_warnings_of


def client() -> Any:
    """Return the `Client` that Dask would use, or None for its local scheduler."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "who_has") else None


@contextmanager
def waiting() -> Iterator[None]:
    """Mark a wait for other tasks. Inside a task, free the worker's thread so they can run."""
    distributed = sys.modules.get("distributed")
    if distributed and client() and hasattr(distributed.worker.thread_state, "execution_state"):
        with distributed.worker_client():
            yield
    else:
        yield


def _check_for_workers() -> None:
    """Raise if a LocalCluster has no worker and will not get one: waiting would never end."""
    cluster = getattr(client(), "cluster", None)
    if cluster is None or not isinstance(cluster, sys.modules["distributed"].LocalCluster):
        return
    if not (cluster.worker_spec or cluster.scheduler.workers or cluster._adaptive):
        raise RuntimeError("the Dask cluster has no workers. Call its scale() or adapt() first.")


def wake() -> None:
    """Return once the cluster has a worker. An adaptive one starts none until it has a task."""
    compute([constant(None)])


def are_lost(tasks: list[Any]) -> bool:
    """Say whether any persisted result of `tasks` is gone from the workers, as after a restart."""
    if not client():
        return False
    from distributed import futures_of

    return any(future.status == "cancelled" for future in futures_of(tasks))


def later(function: Callable[..., Any], *tasks: Any, **constants: Any) -> Any:
    """Return the task ``function(*tasks, **constants)``. Dask does not search `constants`."""
    from dask import delayed

    call = functools.partial(function, **constants)
    return delayed(call, name=function.__name__.strip("_"), pure=False)(*tasks)


def _identity(value: Any) -> Any:
    return value


def constant(value: Any) -> Any:
    """Return a task whose result is `value`, so that it is sent once however many tasks use it."""
    return later(_identity, value=value)


def scatter(value: Any, worker: str) -> Any:
    """Send `value` to one worker, and return its future. Raises OSError if the worker is gone."""
    try:
        return client().scatter([value], workers=[worker], hash=False, timeout=1)[0]
    except KeyError:  # the scheduler no longer knows that address
        raise ConnectionError(f"the worker {worker} is gone.") from None


def compute(tasks: list[Any], *, persist: bool = False) -> list[Any]:
    """Return the results of `tasks` or, with `persist`, tasks whose results stay on the workers."""
    import dask

    _check_for_workers()
    # Dask warns when factors make the graph large. They are there on purpose: unlike scattered
    # data, it lets Dask rerun a task after losing a worker.
    with ignoring_warnings_of("distributed.client"), nullcontext() if persist else waiting():
        return list((dask.persist if persist else dask.compute)(*tasks, optimize_graph=False))


def is_future(given: Any) -> bool:
    """Say whether `given` is a Dask future."""
    return isinstance(given, getattr(sys.modules.get("distributed"), "Future", ()))


def at_worker(worker: str | None) -> Any:
    """Return the context in which new tasks may run only on `worker`, if that is not None."""
    import dask

    return dask.annotate(workers=worker, allow_other_workers=False) if worker else nullcontext()


def home_of(held: Any) -> str | None:
    """Return the worker that holds a future, or all chunks of a persisted array, if one does."""
    if not client():
        return None
    from distributed import futures_of, wait

    with waiting():
        wait(futures := futures_of(held))
    holders = [set(each) for each in client().who_has(futures).values()] if futures else [set()]
    return min(set.intersection(*holders), default=None)
