"""The progress bar, which is a callback."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mfkit.core.run.driver import State
from mfkit.support.notices import is_watched

# With progress=None, a bar appears only once a run has taken this many seconds.
PATIENCE = 2.0


@contextmanager
def counter(wanted: bool | None, total: float) -> Iterator[Callable[[str], None]]:
    """Yield the function that counts one step on a bar, with a remark, if there is to be a bar."""
    shown, began, count = is_watched() if wanted is None else wanted, time.perf_counter(), 0
    bar: Any = None

    def advance(remark: str) -> None:
        nonlocal bar, count
        count += 1
        if bar is None and shown and (wanted or time.perf_counter() - began >= PATIENCE):
            from tqdm.auto import tqdm

            bar = tqdm(total=None if total == math.inf else total, initial=count - 1)
        if bar is not None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update()

    try:
        yield advance
    finally:
        if bar is not None:
            bar.total = bar.n  # a run that converged early is complete, not abandoned
            bar.close()


@contextmanager
def progress_bar(wanted: bool | None, total: float) -> Iterator[Callable[[State], None] | None]:
    """Yield the callback that draws a solve's bar, or None where there is to be none."""
    if not (is_watched() if wanted is None else wanted):
        yield None
        return
    with counter(wanted, total) as advance:
        yield lambda state: advance(f"relative error {state.relative_error:.4g}")
