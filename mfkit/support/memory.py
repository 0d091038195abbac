"""The refusal of a job that cannot fit in memory."""

import functools
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

# A solver holds about this many arrays of each factor's size: values, products, a best point.
_WORKING_COPIES = 6


def check_memory(name: str, count: int, dtype: np.dtype[Any]) -> None:
    """Refuse a job whose unknowns, `count` numbers called `name`, cannot fit in memory."""
    size = count * dtype.itemsize
    if size * _WORKING_COPIES > (limit := _memory()):
        raise MemoryError(
            f"{name} take {size / 1e9:,.1f} GB, and a solve needs about {_WORKING_COPIES} times "
            f"that, but there are {limit / 1e9:,.1f} GB of memory. Lower the rank or the size."
        )


@functools.cache
def _memory() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):  # a container's limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
