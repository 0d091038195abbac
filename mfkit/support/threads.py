"""Shards of a block on one shared thread pool, with BLAS on a single thread.

BLAS's pool and a second one for kernels fight over the cores, so during a solve there is only this
one. It uses as many threads as BLAS was allowed, so ``threadpoolctl.threadpool_limits``,
``OMP_NUM_THREADS`` and joblib's workers limit mfkit too.
"""

import functools
import importlib
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from mfkit.support.blas import limit_this_thread, single_threaded_blas

_T = TypeVar("_T")

# Waking a thread takes about as long as this many floating-point operations.
_LEAST_WORK = 3e6
# Shards start at multiples of this, so kernels see the same tiles at any thread count.
_ALIGNMENT = 64


def _joblib() -> Any:
    with suppress(RuntimeError):  # it cannot be imported once the main thread has ended
        return importlib.import_module("joblib")
    return None


@functools.cache
def _cores() -> int:
    return int((_joblib() or os).cpu_count() or 1)


def job_count(n_jobs: int | None) -> int:
    """Return how many threads a user's `n_jobs` stands for, by joblib's rules."""
    return int(joblib.effective_n_jobs(n_jobs)) if (joblib := _joblib()) else 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(_cores() - 1, 1), "mfkit", initializer=limit_this_thread)


if hasattr(os, "register_at_fork"):  # a child inherits none of the pool's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


class _Allowance(threading.local):
    """How many threads the solve that runs on this thread may use."""

    threads = 1
    #: What the thread that started this one was allowed.
    ceiling: int | None = None
    #: Whether other solves keep all cores busy, so that handing over a shard would only cost time.
    is_crowded = False


_allowance = _Allowance()


@contextmanager
def sharded_threads() -> Iterator[None]:
    """Within the ``with`` statement, hold BLAS to one thread, and let shards use the others."""
    before = _allowance.threads
    with single_threaded_blas() as allowed:
        _allowance.threads = _allowance.ceiling or min(_cores(), allowed or _cores())
        try:
            yield
        finally:
            _allowance.threads = before


@contextmanager
def lending_threads(count: int = 1) -> Iterator[Callable[[], None]]:
    """Hold BLAS to one thread, and yield what gives `count` new threads the limits of this one."""
    with sharded_threads():
        ceiling = _allowance.threads
        yield lambda: vars(_allowance).update(ceiling=ceiling, is_crowded=count >= ceiling)


def submit(pool: ThreadPoolExecutor, job: Callable[[], _T]) -> Future[_T]:
    """Run `job` on `pool` or, since pools refuse work once the main thread has ended, here."""
    with suppress(RuntimeError):
        return pool.submit(job)
    done = Future[_T]()
    done.set_result(job())
    return done


def shard_count(work: float) -> int:
    """Return how many shards a job of `work` floating-point operations is worth."""
    return max(1, min(_allowance.threads, int(work / _LEAST_WORK)))


def split(length: int, work: float) -> list[int]:
    """Cut ``range(length)`` into even shards, as many as a job is worth.

    There is at most one for each thread that the running solve may use, and only one outside a
    solve.

    Parameters
    ----------
    length : int
        The number of items, such as the columns of a block.
    work : float
        About how many floating-point operations the whole job takes.

    Returns
    -------
    list of int
        The shards' edges, from 0 to `length`, for `map_shards`.

    Examples
    --------
    >>> from mfkit.core import split
    >>> split(1000, work=5000)
    [0, 1000]
    """
    if work < _LEAST_WORK or (count := shard_count(work)) == 1:
        return [0, length]
    cuts = {round(length * i / count / _ALIGNMENT) * _ALIGNMENT for i in range(1, count)}
    return [0, *sorted(cut for cut in cuts if 0 < cut < length), length]


def map_shards(function: Callable[[int, int], _T], edges: Sequence[int]) -> list[_T]:
    """Run a function on each shard of a range, in parallel on mfkit's shared threads.

    Parameters
    ----------
    function : callable
        ``function(start, stop)`` does one shard. To gain from threads it must release the GIL, as
        NumPy and kernels do.
    edges : sequence of int
        The shards' edges, as `split` returns them.

    Returns
    -------
    list
        What `function` returned for each shard, in order.

    Examples
    --------
    >>> from mfkit.core import map_shards
    >>> map_shards(lambda start, stop: stop - start, [0, 64, 100])
    [64, 36]
    """
    if len(edges) == 2:
        return [function(*edges)]
    if _allowance.is_crowded:
        return list(itertools.starmap(function, itertools.pairwise(edges)))
    first, *others = itertools.pairwise(edges)
    futures = [submit(_pool(), functools.partial(function, *shard)) for shard in others]
    try:
        results = [function(*first)]
        for future, shard in zip(futures, others, strict=True):
            # A shard that has not started, as when another solve holds the pool, runs here.
            results.append(function(*shard) if future.cancel() else future.result())
        return results
    except BaseException:
        wait([future for future in futures if not future.cancel()])
        raise
