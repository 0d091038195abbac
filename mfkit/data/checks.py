"""What a matrix must satisfy, and the words that say where it does not."""

import functools
import math
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core.arrays import Array, inner

# A solver holds about this many arrays of each factor's size: values, products, a best point.
_WORKING_COPIES = 6


def is_frame(given: Any) -> bool:
    """Say whether `given` is a pandas DataFrame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.DataFrame)


def stored(matrix: Any) -> Array:
    """Return the entries that an ndarray or a CSR array stores."""
    entries: Array = matrix.data if scipy.sparse.issparse(matrix) else matrix
    return entries


def sum_of_squares(matrix: Any) -> float:
    """Return the squared norm of an ndarray or a CSR array."""
    flat = stored(matrix).ravel(order="K")
    return inner(flat, flat)


def locate(matrix: Any, faulty: Array) -> tuple[int, int, int]:
    """Return the row and column of the first entry that `faulty` marks, and how many it marks.

    For a CSR array, `faulty` is laid out like the stored entries.
    """
    first, count = int(np.argmax(faulty)), int(np.count_nonzero(faulty))
    if not scipy.sparse.issparse(matrix):
        return *divmod(first, int(matrix.shape[1])), count
    row = int(np.searchsorted(matrix.indptr, first, side="right")) - 1
    return row, int(matrix.indices[first]), count


def describe(matrix: Any, faulty: Array, adjective: str, given: Any = None) -> str:
    """Put what `locate` finds in words, with the labels of `given` if that is a DataFrame."""
    row, column, count = locate(matrix, faulty)
    if is_frame(given):
        return wording(count, adjective, given.index.tolist()[row], given.columns.tolist()[column])
    return wording(count, adjective, row, column)


def wording(count: int, adjective: str, row: Any, column: Any) -> str:
    """Say how many entries are faulty, and where the first is."""
    entries = "entry (at" if count == 1 else "entries (the first at"
    return f"{count} {adjective} {entries} row {row!r}, column {column!r})"


def check_layout(name: str, matrix: Any) -> None:
    """Refuse what is not a matrix of real numbers with at least one entry."""
    if matrix.ndim == 0:
        raise ValueError(f"{name} must be a 2-D matrix, not {type(matrix.item()).__name__}.")
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a 2-D matrix, but its shape is {matrix.shape}.")
    if 0 in matrix.shape:
        raise ValueError(f"{name} is empty: its shape is {matrix.shape}.")
    if matrix.dtype.kind not in "biuf":
        held = {"c": "complex numbers", "U": "text", "S": "text"}.get(matrix.dtype.kind)
        raise TypeError(f"{name} must hold real numbers, but it holds {held or matrix.dtype}.")


def check_label_order(name: str, given: Any, data: Any, sides: Iterable[int]) -> None:
    """Refuse a table that has the data's row (side 0) or column (1) labels in another order."""
    for side in sides if is_frame(given) and is_frame(data) else ():
        own, theirs = list(given.axes[side]), list(data.axes[side])
        if own != theirs and set(own) == set(theirs):
            raise ValueError(
                f"{name} has the {('rows', 'columns')[side]} of the data in another order. "
                "Labels are not matched up, so reindex it like the data."
            )


def check_memory(name: str, count: int, dtype: np.dtype[Any]) -> None:
    """Refuse a job whose unknowns, `count` numbers called `name`, cannot fit in memory."""
    size = count * dtype.itemsize
    if size * _WORKING_COPIES > (limit := _memory()):
        raise MemoryError(
            f"{name} take {size / 1e9:,.1f} GB, and a solve needs about {_WORKING_COPIES} times "
            f"that, but there are {limit / 1e9:,.1f} GB of memory. Lower the rank or the size."
        )


def check_factors_fit(matrix: Any, rank: int, dtype: np.dtype[Any]) -> None:
    """`check_memory` for the factors of `matrix`. A rank of 0, for none yet, counts as 1."""
    (m, n), rank = map(int, matrix.shape), max(rank, 1)
    check_memory(f"factors of rank {rank} for {m} × {n} data", (m + n + rank) * rank, dtype)


@functools.cache
def _memory() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):  # a container's limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def checked_squared_norm(name: str, matrix: Any, given: Any = None) -> float:
    """Return the squared norm, which is NaN if an entry is. Refuse entries that are unusable."""
    entries, squared_norm = stored(matrix), sum_of_squares(matrix)
    if not math.isfinite(squared_norm) and (infinite := np.isinf(entries)).any():
        raise ValueError(
            f"{name} has {describe(matrix, infinite, 'infinite', given)}. "
            "Use NaN for missing values."
        )
    check_scale(name, squared_norm, matrix.dtype, lambda: np.abs(entries).max(initial=0))
    return squared_norm


def check_scale(
    name: str, squared_norm: float, dtype: np.dtype[Any], largest: Callable[[], float]
) -> None:
    """Refuse data that is too large or too small for its dtype, unless it is all zero."""
    # Products of the data with a factor grow as norm^1.5, and the trust region squares them.
    low, high = (1e-20, 1e24) if dtype == np.float32 else (1e-60, 1e60)
    if (squared_norm < low**2 or squared_norm > high**2) and largest():
        raise ValueError(
            f"{name} has entries up to {largest():.3g}, but in {dtype} its norm must lie between "
            f"{low:g} and {high:g}. Rescale it."
        )
