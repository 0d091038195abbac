"""Many solves at once: on threads, under one progress bar, and stopped together by Ctrl-C."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from mfkit.core.run.driver import State
from mfkit.core.run.progress import counter
from mfkit.support.interrupts import postponing_ctrl_c
from mfkit.support.threads import job_count, lending_threads, submit

_T = TypeVar("_T")


def run_all(
    jobs: Sequence[Callable[..., _T]], n_jobs: int | None, options: dict[str, Any]
) -> tuple[list[_T], bool]:
    """Call each job with `options` for `solve`. Return what has ended, and whether Ctrl-C came."""
    stop, callback, interrupted = threading.Event(), options.get("callback"), False

    def watch(state: State) -> object:
        if stop.is_set():  # a signal reaches only the main thread
            raise KeyboardInterrupt
        return callback and callback(state)

    own = options | {"callback": watch, "progress": False}
    runs: list[Future[_T]] = []
    with (
        lending_threads(min(job_count(n_jobs), len(jobs))) as lend,
        counter(options.get("progress"), len(jobs)) as count,
        ThreadPoolExecutor(job_count(n_jobs), initializer=lend) as pool,
    ):
        try:
            with postponing_ctrl_c():
                for job in jobs:
                    runs.append(submit(pool, partial(contextvars.copy_context().run, job, **own)))
            for run in runs:
                if getattr(run.result(), "status", None) == "interrupted":
                    raise KeyboardInterrupt
                count("")
        except KeyboardInterrupt:
            interrupted = True
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    ended = (run for run in runs if not run.cancelled())
    results = [x.result() for x in ended if not isinstance(x.exception(), KeyboardInterrupt)]
    return results, interrupted
