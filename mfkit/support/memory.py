"""The refusal of a job that cannot fit in memory, and the reuse of what a loop frees."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

# A solver holds about this many arrays of each factor's size: values, products, a best point.
_WORKING_COPIES = 6
# glibc learns nothing from a block of 32 MB or more.
_LARGEST_COUNTED = 31 * 2**20


def check_memory(name: str, count: int, dtype: np.dtype[Any]) -> None:
    """Refuse a job whose unknowns, `count` numbers called `name`, cannot fit in memory."""
    size = count * dtype.itemsize
    if size * _WORKING_COPIES > (limit := _memory()):
        raise MemoryError(
            f"{name} take {size / 1e9:,.1f} GB, and a solve needs about {_WORKING_COPIES} times "
            f"that, but there are {limit / 1e9:,.1f} GB of memory. Lower the rank or the size."
        )


@functools.cache
def _memory(root: Path = Path("/")) -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _cgroup_limits(root):
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limits)


def _cgroup_limits(root: Path) -> Iterator[Path]:
    """Yield the files that may limit a container's or a batch job's memory, in cgroup v2 or v1."""
    groups = ["/"]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups += [group] if {"", "memory"} & set(controllers.split(",")) else []
    for own in map(PurePosixPath, groups):
        for each in (str(path).lstrip("/") for path in (own, *own.parents)):
            yield root / "sys/fs/cgroup" / each / "memory.max"
            yield root / "sys/fs/cgroup/memory" / each / "memory.limit_in_bytes"


def keep_freed_memory(size: int) -> None:
    """Have the C library reuse up to about `size` bytes that a loop frees, without new page faults.

    glibc hands freed memory back to the system once it exceeds twice the largest block that was
    ever freed. So one block is made and freed; it is never touched, and takes no memory.
    """
    np.empty(min(size, _LARGEST_COUNTED), np.uint8)
