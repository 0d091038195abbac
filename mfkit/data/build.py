"""Building a `Data` from what a user passes, and new data from existing data."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core.loss import Loss
from mfkit.data.base import Data
from mfkit.data.dask import cluster
from mfkit.data.dask.partitioned import PartitionedData
from mfkit.data.entries import with_entries, wording
from mfkit.data.intake import Observed
from mfkit.data.intake.checks import (
    NoDataError,
    check_dask_layout,
    check_scale,
    checked_squared_norm,
    is_dask,
)
from mfkit.data.intake.convert import as_matrix
from mfkit.data.intake.misreadings import warn_of_misreadings
from mfkit.data.intake.suspects import warn_of_suspects
from mfkit.data.intake.tables import Table, as_table
from mfkit.data.intake.weights import as_weights, weights_array
from mfkit.data.labels import NO_LABELS, Labels
from mfkit.data.stores.choice import assembled, incomplete
from mfkit.data.stores.dense import DenseData
from mfkit.support.arrays import Array
from mfkit.support.errors import Topic, is_expected, warn


def as_data(
    given: Any, rank: int, weights: Any = None, *, name: str = "data", complete: bool = False
) -> Data:
    """Check a user's matrix and its weights, and return them as `Data`.

    Parameters
    ----------
    given : array-like, sparse matrix, data frame, AnnData, Observed, Dask array or Data
        The m × n matrix, with NaN for missing entries. A `Data` is returned as it is, and the other
        arguments are then ignored.
    rank : int
        The rank of the factors that will be fitted, to check that they fit in memory. Pass 0 if
        none will be; that also skips the warnings about long tables and totals.
    weights : array-like, sparse matrix or SparseWeights, default=None
        Nonnegative weights, of shape (m, n), (m, 1) or (1, n). None gives every entry weight 1.
    name : str, default='data'
        What messages call the data.
    complete : bool, default=False
        Whether to refuse missing entries, weights and Dask arrays.

    Returns
    -------
    Data
        The data of shape (m, n), in float32 if it was given so, and otherwise in float64.

    Raises
    ------
    TypeError
        If the matrix does not hold real numbers.
    ValueError
        If it is not 2-D, is empty, has an infinite entry or has no known entry.
    MemoryError
        If factors of this rank would not fit in memory.

    Examples
    --------
    >>> from mfkit.data import as_data
    >>> data = as_data([[1, 2, 3], [4, None, 6]], rank=1)
    >>> data.shape, data.complete, data.squared_norm
    ((2, 3), False, 66.0)
    """
    if isinstance(given, Data):
        return given
    data = as_data_or_empty(as_table(name, given), rank, weights, name=name, complete=complete)
    if data.known_share == 0:
        raise NoDataError(f"every entry of {name} is missing, or has a weight of zero.")
    return data


def as_data_or_empty(
    table: Table, rank: int, weights: Any = None, *, name: str = "data", complete: bool = False
) -> Data:
    """Do what `as_data` does, but accept a table with no known entry, as new rows may be."""
    values, labels = table
    if is_dask(values) and not complete:
        check_dask_layout(name, values)
        return PartitionedData(
            values, rank, name, labels, _checked_weights(weights, values, labels)
        )
    observed, matrix = isinstance(values, Observed), as_matrix(name, values, rank)
    squared_norm = checked_squared_norm(name, matrix, labels)
    weights = _checked_weights(weights, matrix, labels, observed)
    if is_dask(weights_array(weights)):
        return PartitionedData(
            Observed(matrix) if observed else matrix, rank, name, labels, weights
        )
    if weights is None and not observed:
        data = assembled(matrix, squared_norm)
    else:
        data = incomplete(matrix, weights, observed)
    data.labels = labels
    if complete and not data.complete:
        fault = "is Observed" if observed else f"has {describe_gaps(data)}"
        raise ValueError(f"{name} {fault}, but every entry is needed. Fill in the missing ones.")
    if not data.complete:
        check_scale(name, data.squared_norm, data.dtype, lambda: max(map(abs, data.extremes)))
    if rank and data.known_share and not is_expected(Topic.SUSPECTS):
        warn_of_misreadings(name, data)
        warn_of_suspects(name, data)
    return data


def _checked_weights(given: Any, matrix: Any, labels: Labels, observed: bool = False) -> Any:
    """Check the weights. One row or column on Dask is fetched: it is no larger than a factor."""
    if given is None:
        return None
    weights = as_weights(given, matrix, labels, observed)
    if is_dask(weights) and weights.shape != matrix.shape:
        return as_weights(cluster.compute([weights])[0], matrix, labels)
    return weights


def describe_gaps(data: Data) -> str:
    """Count the missing entries of data in this process, and locate the first."""
    missing = data.shape[1] - data.known_counts(0)
    row = int(np.argmax(missing > 0))
    if data.lists_entries:
        known = np.isin(np.arange(data.shape[1]), data.matrix[[row]].indices)
    else:
        known = np.asarray(data.weights_patch(slice(row, row + 1), slice(0, data.shape[1])))[0] > 0
    return wording(int(missing.sum()), "missing (NaN)", (row, int(np.argmin(known))), data.labels)


def as_arguments(data: Data) -> tuple[Any, Any]:
    """Return the matrix and the weights from which `as_data` would build `data` again."""
    values, weights = data.as_given()
    values = Observed(values) if data.lists_entries else values
    return values if data.labels == NO_LABELS else Table(values, data.labels), weights


def in_precision(data: Data, dtype: np.dtype[Any]) -> Data:
    """Return `data` converted to `dtype`, with the same weights and labels."""
    if data.dtype == dtype:
        return data
    values, weights = data.as_given()
    values = _cast(Observed(values) if data.lists_entries else values, dtype)
    return as_data_or_empty(Table(values, data.labels), 0, weights)


def _cast(values: Any, dtype: np.dtype[Any]) -> Any:
    if is_dask(values):
        return values.map_blocks(_cast, dtype, meta=np.empty((0, 0), dtype))
    if isinstance(values, Observed):
        return Observed(values.sparse.astype(dtype))
    return values.astype(dtype)


def observed_if_sparse(values: Any) -> Any:
    """Wrap a sparse matrix, or each sparse chunk of a Dask array, in `Observed`."""
    if is_dask(values) and hasattr(values, "map_blocks"):
        return values.map_blocks(observed_if_sparse, meta=np.empty((0, 0), values.dtype))
    return Observed(values) if scipy.sparse.issparse(values) else values


def warn_of_empty_lines(data: Data, sides: Iterable[int], name: str = "data") -> None:
    """Give a `FitWarning` if some rows or columns have no known entry.

    Parameters
    ----------
    data : Data
        The data, as `as_data` returns it.
    sides : iterable of int
        What to check: 0 for the rows, and 1 for the columns.
    name : str, default='data'
        What messages call the data.

    Examples
    --------
    >>> import warnings
    >>> from mfkit.data import as_data, warn_of_empty_lines
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     warn_of_empty_lines(as_data([[1, 2], [None, None]], rank=1), sides=[0, 1])
    >>> print(caught[0].message)
    1 of the rows of data have no data (the first is 1), so their factors say nothing.
    """
    for side in () if data.complete else sides:
        lines = ("rows", "columns")[side]
        if len(empty := np.flatnonzero(data.known_counts(side) == 0)):
            warn(
                f"{len(empty)} of the {lines} of {name} have no data (the first is "
                f"{data.labels.of(side, empty[0])!r}), so their factors say nothing.",
                Topic.EMPTY_LINES,
            )


def check_domain(data: Data, loss: Loss, name: str = "data") -> None:
    """Refuse data that has a known entry on which a loss is not defined.

    Parameters
    ----------
    data : Data
        The data, as `as_data` returns it.
    loss : Loss
        The loss, whose `domain` is the interval of entries that it takes.
    name : str, default='data'
        What messages call the data.

    Raises
    ------
    ValueError
        If a known entry lies outside that interval.

    Examples
    --------
    >>> from mfkit.data import as_data, check_domain
    >>> from mfkit.losses import Logistic
    >>> check_domain(as_data([[0, 2]], rank=1), Logistic())
    Traceback (most recent call last):
    ValueError: data has entries from 0 to 2, but Logistic() takes only entries from 0 to 1.
    """
    low, high = loss.domain
    # A loss that excludes zero declares a tiny positive number as its lower end.
    takes = (
        "only positive entries" if 0 < low < 1e-300 else f"only entries from {low:g} to {high:g}"
    )
    check_range(data, low, high, f"{loss!r} takes {takes}", name)


def check_range(data: Data, low: float, high: float, reason: str, name: str = "data") -> None:
    """Refuse data that has a known entry outside an interval.

    Parameters
    ----------
    data : Data
        The data, as `as_data` returns it.
    low, high : float
        The ends of the interval, which belong to it. They may be infinite.
    reason : str
        The end of the error message, which follows the word "but".
    name : str, default='data'
        What messages call the data.

    Raises
    ------
    ValueError
        If a known entry lies outside the interval.

    Examples
    --------
    >>> from mfkit.data import as_data, check_range
    >>> check_range(as_data([[1, -2]], rank=1), 0, float("inf"), "these are counts")
    Traceback (most recent call last):
    ValueError: data has 1 negative entry (at row 0, column 1), but these are counts.
    """
    if (low, high) == (-math.inf, math.inf) or low <= data.extremes[0] <= data.extremes[1] <= high:
        return
    if data.known_share == 0:
        return
    smallest, largest = data.extremes
    found = f"entries from {smallest:g} to {largest:g}"
    if smallest < 0 <= low:
        found = data.describe("negative")
    elif smallest == 0 < low:
        found = "zeros"
    raise ValueError(f"{name} has {found}, but {reason}.")


def map_entries(data: Data, function: Callable[[Array], Array]) -> Data:
    """Apply `function` to each known entry of local data without weights. It must keep NaN.

    Sparse data stays sparse, unless its zeros are values and `function` changes them.
    """
    if isinstance(data, DenseData):
        return with_values(data, function(data.matrix))
    if scipy.sparse.issparse(data.matrix) and (data.lists_entries or function(np.zeros(1))[0] == 0):
        values, _ = data.as_given()
        matrix = with_entries(values, function(values.data))
        return with_values(data, Observed(matrix) if data.lists_entries else matrix)
    return with_values(data, function(data.with_gaps()))


def with_values(data: Data, values: Any) -> Data:
    """Return new `Data` that holds `values`, with the labels of `data` and no weights."""
    return as_data_or_empty(Table(values, data.labels), 0)


def replace_chunks(data: Data, function: Callable[[Data], Any], dtype: Any = None) -> Data:
    """Return new `Data` in which each chunk is replaced by the matrix ``function(chunk)``.

    The labels are kept, and the weights are not. Give `dtype` if those matrices have another than
    `data`.
    """
    return with_values(data, data.map_chunks(function, dtype or data.dtype))
