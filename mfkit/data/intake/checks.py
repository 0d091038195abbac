"""Checks of a matrix's shape, dtype, labels and scale."""

import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mfkit.data.entries import describe, stored, sum_of_squares
from mfkit.data.labels import Labels, compare_labels
from mfkit.support.memory import check_memory


def check_layout(name: str, matrix: Any) -> None:
    """Refuse what is not a matrix of real numbers with at least one entry."""
    if matrix.ndim == 0:
        raise ValueError(f"{name} must be a 2-D matrix, not {type(matrix.item()).__name__}.")
    if matrix.ndim != 2:
        advice = " For more axes, use TensorFactorization or CP." if matrix.ndim > 2 else ""
        raise ValueError(f"{name} must be a 2-D matrix, but its shape is {matrix.shape}.{advice}")
    if 0 in matrix.shape:
        raise ValueError(f"{name} is empty: its shape is {matrix.shape}.")
    if matrix.dtype.kind not in "biuf":
        held = {"c": "complex numbers", "U": "text", "S": "text"}.get(matrix.dtype.kind)
        raise TypeError(f"{name} must hold real numbers, but it holds {held or matrix.dtype}.")


def check_dask_layout(name: str, array: Any) -> None:
    """Do `check_layout` for a Dask collection, which must be an array with known chunk sizes."""
    if not hasattr(array, "chunks") or not hasattr(array, "to_delayed"):
        raise TypeError(
            f"{name} is a Dask {type(array).__name__}, not a Dask array. For a DataFrame, pass "
            "its .to_dask_array(lengths=True)."
        )
    if any(math.isnan(size) for sizes in array.chunks for size in sizes):
        raise ValueError(f"{name} has unknown chunk sizes. Call its .compute_chunk_sizes() first.")
    check_layout(name, array)


def check_label_order(name: str, own: Labels, of_data: Labels, sides: Iterable[int]) -> None:
    """Compare a table's row (side 0) or column (side 1) labels with those of the data."""
    for side in sides:
        what = f"the {('rows', 'columns')[side]} of the data"
        compare_labels(name, what, own[side], "the data", of_data[side])


def check_factors_fit(matrix: Any, rank: int, dtype: np.dtype[Any]) -> None:
    """Refuse a matrix whose factors would not fit in memory. A rank of 0 counts as 1."""
    (m, n), rank = map(int, matrix.shape), max(rank, 1)
    check_memory(f"factors of rank {rank} for {m} × {n} data", (m + n + rank) * rank, dtype)


def checked_squared_norm(name: str, matrix: Any, labels: Labels) -> float:
    """Return the squared norm, or NaN if an entry is NaN. Refuse infinities and extreme scales."""
    entries, squared_norm = stored(matrix), sum_of_squares(matrix)
    if not math.isfinite(squared_norm) and (infinite := np.isinf(entries)).any():
        raise ValueError(
            f"{name} has {describe(matrix, infinite, 'infinite', labels)}. "
            "Use NaN for missing values."
        )
    check_scale(name, squared_norm, matrix.dtype, lambda: np.abs(entries).max(initial=0))
    return squared_norm


def check_scale(
    name: str, squared_norm: float, dtype: np.dtype[Any], largest: Callable[[], float]
) -> None:
    """Refuse data whose norm is too large or too small for its dtype, unless it is all zero.

    `largest` returns the largest absolute entry. It is called only if the norm is out of range.
    """
    # A product of the data with a factor is about norm^1.5, and the trust region squares that in
    # float64. Within these limits neither overflows nor underflows.
    low, high = (1e-20, 1e24) if dtype == np.float32 else (1e-60, 1e60)
    if (squared_norm < low**2 or squared_norm > high**2) and largest():
        raise ValueError(
            f"{name} has entries up to {largest():.3g}, but in {dtype} its norm must lie between "
            f"{low:g} and {high:g}. Rescale it."
        )


class NoDataError(ValueError):
    """A matrix has no known entry."""


def is_dask(given: Any) -> bool:
    """Say whether `given` is a Dask collection, without importing Dask."""
    return "dask" in sys.modules and getattr(given, "__dask_graph__", lambda: None)() is not None
