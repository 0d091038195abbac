"""The little that mfkit asks of Dask: a client if there is one, and delayed calls."""

import functools
from collections.abc import Callable
from typing import Any

from mfkit.support.errors import ignoring


def client() -> Any:
    """Return the `Client` that Dask would use, or None for its local scheduler."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "who_has") else None


def later(function: Callable[..., Any], *tasks: Any, **constants: Any) -> Any:
    """Return the task ``function(*tasks, **constants)``. Dask does not look into `constants`."""
    from dask import delayed

    call = functools.partial(function, **constants)
    return delayed(call, name=function.__name__.strip("_"), pure=False)(*tasks)


def _identity(value: Any) -> Any:
    return value


def constant(value: Any) -> Any:
    """Return a task that is `value`, which then travels once however many tasks take it."""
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

    # Factors in the graph can be replayed when a worker is lost.
    with ignoring("Sending large graph", UserWarning):
        return list((dask.persist if persist else dask.compute)(*tasks, optimize_graph=False))
