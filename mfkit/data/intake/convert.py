"""Converting a user's container to a float ndarray or CSR array. It is never written to."""

from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.entries import describe, stored
from mfkit.data.intake.checks import check_factors_fit, check_layout, is_dask
from mfkit.data.intake.objects import from_objects
from mfkit.data.intake.observed import Observed
from mfkit.data.intake.sparse import as_csr
from mfkit.data.intake.tables import Table, as_table
from mfkit.data.labels import Labels
from mfkit.support.arrays import Array


def as_matrix(name: str, values: Any, rank: int) -> Any:
    """Return a float ndarray, or a CSR array with sorted indices and no duplicates.

    `values` are those of a `Table`. Whatever marked an entry as missing becomes NaN. A matrix whose
    factors of rank `rank` would not fit in memory is refused before anything is converted.
    """
    values = values.sparse if isinstance(values, Observed) else values
    if not scipy.sparse.issparse(values):
        array = _as_numbers(name, values)
        check_factors_fit(array, rank, precision(array))
        return _as_floats(array)
    check_layout(name, values)
    check_factors_fit(values, rank, precision(values))
    return as_csr(name, values, precision(values))


def as_complete(name: str, given: Any) -> Table:
    """Return a user's matrix as `as_matrix` does, with its labels. Every entry must be finite."""
    values, labels = as_table(name, given)
    if isinstance(values, Observed):
        raise ValueError(f"{name} has missing entries, but every entry is needed.")
    matrix = as_matrix(name, values, 0)
    _check_finite(name, matrix, labels)
    return Table(matrix, labels)


def as_dense(name: str, given: Any, dtype: np.dtype[Any], *, gaps: bool = False) -> Array:
    """Check a small matrix, such as a start, and return a dense copy of it.

    Parameters
    ----------
    name : str
        What messages call the matrix.
    given : array-like, sparse matrix or data frame of shape (m, n)
        The matrix. Every entry must be finite, also after the conversion to `dtype`.
    dtype : numpy.dtype
        The dtype of the copy.
    gaps : bool, default=False
        Whether entries may be NaN.

    Returns
    -------
    ndarray of shape (m, n)
        A new array.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.data import as_dense
    >>> as_dense("start", [[1, 2]], np.dtype(float)).tolist()
    [[1.0, 2.0]]
    """
    values, labels = as_table(name, given)
    if gaps and not (isinstance(values, Observed) or scipy.sparse.issparse(values)):
        unknown = np.isnan(matrix := as_matrix(name, values, 0))
        array = as_dense(name, Table(np.where(unknown, 0, matrix), labels), dtype)
        array[unknown] = np.nan
        return array
    matrix, labels = as_complete(name, Table(values, labels))
    with np.errstate(over="ignore"):
        array = np.array(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, dtype)
    if array.dtype != matrix.dtype:
        _check_finite(name, array, labels)
    return array


def _check_finite(name: str, matrix: Any, labels: Labels) -> None:
    if (faulty := ~np.isfinite(stored(matrix))).any():
        raise ValueError(f"{name} has {describe(matrix, faulty, 'NaN or infinite', labels)}.")


def precision(matrix: Any) -> np.dtype[Any]:
    """Return the dtype in which a matrix is factorized: float32 if it has that, else float64."""
    return np.dtype(np.float32 if matrix.dtype.type is np.float32 else np.float64)


def _as_numbers(name: str, given: Any) -> Array:
    """Return a 2-D array of real numbers, with NaN for whatever stood for a missing value."""
    if is_dask(given):
        raise TypeError(
            f"{name} must be in memory here, but it is a Dask collection, which is not gathered "
            "automatically. If it fits in memory, pass its .compute()."
        )
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of one length: {error}") from None
    if array.dtype == object and array.ndim == 2:
        array = from_objects(name, array)
    check_layout(name, array)
    if np.ma.is_masked(given):
        array = np.where(np.ma.getmaskarray(given), np.nan, array.astype(precision(array)))
    return array


def _as_floats(array: Array) -> Array:
    """Return a contiguous, aligned float array, as BLAS needs it. Copy only if necessary."""
    array = array.astype(precision(array), copy=False)
    return array if array.flags.forc and array.flags.aligned else array.copy()
