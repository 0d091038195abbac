"""Shards of a block on one shared thread pool, with BLAS on a single thread.

BLAS's pool and a second one for kernels fight over the cores, so during a solve there is only this
one. It uses as many threads as BLAS was allowed, so ``threadpoolctl.threadpool_limits``,
``OMP_NUM_THREADS`` and joblib's workers limit mfkit too.
"""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

_T = TypeVar("_T")

# Waking a thread takes about as long as this many floating-point operations.
_LEAST_WORK = 3e6
# Shards start at multiples of this, so kernels see the same tiles at any thread count.
_ALIGNMENT = 64


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _set_blas_threads(counts: Iterable[int]) -> None:
    # threadpoolctl lets only the thread that last set OpenBLAS's count set it again, until that
    # thread leaves a `with` block. This one limits nothing, and lets the next solve be anywhere.
    with _blas().select(user_api=[]).limit():
        for library, count in zip(_blas().lib_controllers, counts, strict=False):
            library.set_num_threads(count)


@functools.cache
def _cores() -> int:
    import joblib

    return int(joblib.cpu_count())


class _Shared:
    """What the solves that are running in this process have in common."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.solves = 0
        self.threads = 1
        self.allowed: list[int] = []
        self.pool: ThreadPoolExecutor | None = None

    def after_fork(self) -> None:
        """Drop the parent's lock and pool: a child inherits none of its threads."""
        self.lock, self.pool = threading.Lock(), None

    def executor(self) -> ThreadPoolExecutor:
        with self.lock:
            if self.pool is None:
                self.pool = ThreadPoolExecutor(max(_cores() - 1, 1), thread_name_prefix="mfkit")
            return self.pool


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.after_fork)


@contextmanager
def sharded_threads() -> Iterator[None]:
    """Hand BLAS's threads to the shards; the last of any overlapping solves gives them back."""
    with _shared.lock:
        if _shared.solves == 0:
            _shared.allowed = [library.num_threads or 1 for library in _blas().lib_controllers]
            _shared.threads = min([_cores(), *_shared.allowed])
            _set_blas_threads(itertools.repeat(1))
        _shared.solves += 1
    try:
        yield
    finally:
        with _shared.lock:
            _shared.solves -= 1
            if _shared.solves == 0:
                _set_blas_threads(_shared.allowed)
                _shared.threads = 1


def shard_count(work: float) -> int:
    """Return how many shards a job of `work` floating-point operations is worth."""
    return max(1, min(_shared.threads, int(work / _LEAST_WORK)))


def split(length: int, work: float) -> list[int]:
    """Return the edges of even shards of ``range(length)`` for a job of `work` operations."""
    if work < _LEAST_WORK or (count := shard_count(work)) == 1:
        return [0, length]
    cuts = {round(length * i / count / _ALIGNMENT) * _ALIGNMENT for i in range(1, count)}
    return [0, *sorted(cut for cut in cuts if 0 < cut < length), length]


def map_shards(function: Callable[[int, int], _T], edges: Sequence[int]) -> list[_T]:
    """Return ``function(start, stop)`` for each pair of consecutive `edges`, run in parallel."""
    if len(edges) == 2:
        return [function(*edges)]
    first, *others = itertools.pairwise(edges)
    pool = _shared.executor()
    futures = [pool.submit(function, *shard) for shard in others]
    try:
        results = [function(*first)]
        for future, shard in zip(futures, others, strict=True):
            # A shard that has not started, as when another solve holds the pool, runs here.
            results.append(function(*shard) if future.cancel() else future.result())
        return results
    except BaseException:
        wait([future for future in futures if not future.cancel()])
        raise
