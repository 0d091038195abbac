"""From a user's container, which is never written to, to a float ndarray or CSR array."""

import math
import sys
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.entries import describe, is_frame
from mfkit.data.intake.checks import check_factors_fit, check_layout, is_dask
from mfkit.support.arrays import Array


def as_matrix(name: str, given: Any, rank: int) -> Any:
    """Return a float ndarray or canonical CSR array, with NaN for whatever is missing.

    Also check that factors of rank `rank` fit in memory beside it.
    """
    if is_frame(given) and len(given.columns) and all(map(_stores_nonzeros, given.dtypes)):
        given = given.sparse.to_coo()
    if not scipy.sparse.issparse(given):
        array = _as_numbers(name, given)
        check_factors_fit(array, rank, precision(array))
        return _as_floats(array)
    check_layout(name, given)
    check_factors_fit(given, rank, precision(given))
    return _as_csr(given)


def as_dense(name: str, given: Any, dtype: np.dtype[Any]) -> Array:
    """Return a finite copy, in `dtype`, of a matrix that the user calls `name`."""
    array = _as_numbers(name, given.toarray() if scipy.sparse.issparse(given) else given)
    with np.errstate(over="ignore"):
        array = np.array(array, dtype=dtype)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has {describe(array, ~np.isfinite(array), 'NaN or infinite')}.")
    return array


def precision(matrix: Any) -> np.dtype[Any]:
    """Return the dtype in which a matrix is solved."""
    return np.dtype(np.float32 if matrix.dtype.type is np.float32 else np.float64)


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
