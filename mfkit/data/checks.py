"""Checks and conversions of a user's arrays, which are never written to."""

import math
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core.arrays import Array, inner
from mfkit.data.cluster import is_dask

# A solver holds about this many arrays of each factor's size: values, products, a best point.
_WORKING_COPIES = 6


def as_matrix(name: str, given: Any, rank: int) -> Any:
    """Return a float ndarray or canonical CSR array, with NaN for whatever is missing.

    Also check that factors of rank `rank` fit in memory beside it.
    """
    if is_frame(given) and len(given.columns) and all(map(_stores_nonzeros, given.dtypes)):
        given = given.sparse.to_coo()
    if not scipy.sparse.issparse(given):
        array = _as_numbers(name, given)
        check_memory(array.shape, rank, precision(array))
        return _as_floats(array)
    check_layout(name, given)
    check_memory(given.shape, rank, precision(given))
    return _as_csr(given)


def as_dense(name: str, given: Any, dtype: np.dtype[Any]) -> Array:
    """Return a finite copy, in `dtype`, of a matrix that the user calls `name`."""
    array = _as_numbers(name, given.toarray() if scipy.sparse.issparse(given) else given)
    with np.errstate(over="ignore"):
        array = np.array(array, dtype=dtype)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has {describe(array, ~np.isfinite(array), 'NaN or infinite')}.")
    return array


def check_memory(shape: tuple[int, ...], rank: int, dtype: np.dtype[Any]) -> None:
    """Refuse a job whose factors cannot fit, before anything is allocated."""
    size = (sum(map(int, shape)) + rank) * rank * dtype.itemsize
    if size * _WORKING_COPIES > (limit := _memory()):
        raise MemoryError(
            f"factors of rank {rank} for {shape[0]} × {shape[1]} data take {size / 1e9:,.1f} GB, "
            f"and a solve needs about {_WORKING_COPIES} times that, but there are "
            f"{limit / 1e9:,.1f} GB of memory. Lower the rank."
        )


def describe(matrix: Any, faulty: Array, adjective: str, given: Any = None) -> str:
    """Count and locate the entries that `faulty` marks; for CSR it marks the stored ones."""
    first, count = int(np.argmax(faulty)), int(np.count_nonzero(faulty))
    row: Any
    column: Any
    if scipy.sparse.issparse(matrix):
        row = int(np.searchsorted(matrix.indptr, first, side="right")) - 1
        column = int(matrix.indices[first])
    else:
        row, column = divmod(first, matrix.shape[1])
    if is_frame(given):
        row, column = given.index.tolist()[row], given.columns.tolist()[column]
    return wording(count, adjective, row, column)


def wording(count: int, adjective: str, row: Any, column: Any) -> str:
    """Say how many entries are faulty, and where the first is."""
    entries = "entry (at" if count == 1 else "entries (the first at"
    return f"{count} {adjective} {entries} row {row!r}, column {column!r})"


def _memory() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):  # a container's limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def is_frame(given: Any) -> bool:
    """Say whether `given` is a pandas DataFrame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.DataFrame)


def _stores_nonzeros(dtype: Any) -> bool:
    """Say whether a pandas column is sparse in SciPy's sense: what it leaves out is zero."""
    fill = getattr(dtype, "fill_value", None)
    return dtype.kind in "biuf" and isinstance(fill, int | float | np.number) and fill == 0


def _frame_values(name: str, frame: Any) -> Array:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes):
        return np.asarray(frame.to_numpy(np.float32 if _all_single(frame) else np.float64))
    values = np.empty(frame.shape, np.float32 if _all_single(frame) else np.float64, order="F")
    for j, (label, column) in enumerate(frame.items()):
        entries = column.to_numpy(object, na_value=np.nan)
        values[:, j] = _from_objects(f"column {label!r} of {name}", entries)
    return values


def _all_single(frame: Any) -> bool:
    return all(dtype.type is np.float32 for dtype in frame.dtypes)


def _from_objects(name: str, objects: Array) -> Array:
    missing = getattr(sys.modules.get("pandas"), "NA", None)

    def number(entry: Any) -> float:
        if entry is None or entry is missing:
            return math.nan
        if not isinstance(entry, str | bytes | complex | np.complexfloating):
            with suppress(TypeError, ValueError):
                return float(entry)
        raise TypeError(
            f"{name} must hold real numbers, but it holds {entry!r}. Drop it, or convert numbers "
            "that are held as text with pandas.to_numeric."
        )

    return np.fromiter(map(number, objects.flat), np.float64, objects.size).reshape(objects.shape)


def _as_numbers(name: str, given: Any) -> Array:
    """Return a 2-D array of real numbers, with NaN for whatever stood for a missing value."""
    if is_dask(given):
        raise TypeError(
            f"{name} is a Dask collection, which is not taken here, and is not gathered silently. "
            "If it fits in memory, pass its .compute()."
        )
    try:
        array = _frame_values(name, given) if is_frame(given) else np.asarray(given)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of one length: {error}") from None
    if array.dtype == object and array.ndim == 2:
        array = _from_objects(name, array)
    check_layout(name, array)
    if np.ma.is_masked(given):
        array = np.where(np.ma.getmaskarray(given), np.nan, array.astype(precision(array)))
    return array


def check_layout(name: str, matrix: Any) -> None:
    """Refuse what is not a matrix of real numbers with at least one entry."""
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a 2-D matrix, but its shape is {matrix.shape}.")
    if 0 in matrix.shape:
        raise ValueError(f"{name} is empty: its shape is {matrix.shape}.")
    if matrix.dtype.kind not in "biuf":
        held = {"c": "complex numbers", "U": "text", "S": "text"}.get(matrix.dtype.kind)
        raise TypeError(f"{name} must hold real numbers, but it holds {held or matrix.dtype}.")


def precision(matrix: Any) -> np.dtype[Any]:
    """Return the dtype in which a matrix is solved."""
    return np.dtype(np.float32 if matrix.dtype.type is np.float32 else np.float64)


def _as_floats(array: Array) -> Array:
    """Return what BLAS can read, copying only where it cannot read `array`."""
    array = array.astype(precision(array), copy=False)
    return array if array.flags.forc and array.flags.aligned else array.copy()


def _as_csr(given: Any) -> Any:
    if given.format in ("csr", "csc", "coo") and given.dtype != precision(given):
        # SciPy's own conversions sum duplicates first, in which small integers overflow.
        given = given.copy()
        if given.dtype == bool:
            given.sum_duplicates()
        given.data = given.data.astype(precision(given))
    matrix = scipy.sparse.csr_array(given, dtype=precision(given))
    arrays = (matrix.data, matrix.indices, matrix.indptr)
    if not (matrix.has_canonical_format and all(array.flags.carray for array in arrays)):
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if matrix.nnz and not 0 <= matrix.indices.min() <= matrix.indices.max() < matrix.shape[1]:
        raise ValueError(f"data is corrupt: it has indices outside its shape {matrix.shape}.")
    return matrix


def stored(matrix: Any) -> Array:
    """Return the entries that an ndarray or a CSR array stores."""
    entries: Array = matrix.data if scipy.sparse.issparse(matrix) else matrix
    return entries


def checked_squared_norm(name: str, matrix: Any, given: Any = None) -> float:
    """Return the squared norm, which is NaN if an entry is. Refuse entries that are unusable."""
    entries = stored(matrix)
    flat = entries.ravel(order="K")
    squared_norm = inner(flat, flat)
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
