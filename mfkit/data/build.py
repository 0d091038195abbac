"""From what a user passes, with its gaps and weights, to the `Data` that suits it."""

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
from mfkit.data.intake.tables import Table, as_table
from mfkit.data.intake.weights import as_weights, weights_array
from mfkit.data.labels import NO_LABELS, Labels
from mfkit.data.stores.choice import assembled, incomplete
from mfkit.data.stores.dense import DenseData
from mfkit.support.arrays import Array
from mfkit.support.errors import warn


def as_data(
    given: Any, rank: int, weights: Any = None, *, name: str = "data", complete: bool = False
) -> Data:
    """Check a user's matrix and its weights. With `complete`, refuse missing entries.

    `rank` is that of the factors that will be fitted to it, or 0 if none will.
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
    """`as_data`, for new rows, of which no entry need be known."""
    values, labels = table
    if is_dask(values) and not complete:
        check_dask_layout(name, values)
        return PartitionedData(
            values, rank, name, labels, _checked_weights(weights, values, labels)
        )
    observed, matrix = isinstance(values, Observed), as_matrix(name, values, rank)
    squared_norm = checked_squared_norm(name, matrix, labels)
    weights = _checked_weights(weights, matrix, labels)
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
    if rank:
        warn_of_misreadings(name, data.matrix, labels)
    return data


def _checked_weights(given: Any, matrix: Any, labels: Labels) -> Any:
    """`as_weights`, which fetches a single row or column from Dask: a factor is no smaller."""
    if given is None:
        return None
    weights = as_weights(given, matrix, labels)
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
    """Return a matrix and weights from which `as_data` builds `data` again."""
    values, weights = data.as_given()
    values = Observed(values) if data.lists_entries else values
    return values if data.labels == NO_LABELS else Table(values, data.labels), weights


def in_precision(data: Data, dtype: np.dtype[Any]) -> Data:
    """Return `data`, with its weights and labels, in another precision."""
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
    """Return `values` with a sparse matrix, or each sparse chunk, as an `Observed`."""
    if is_dask(values) and hasattr(values, "map_blocks"):
        return values.map_blocks(observed_if_sparse, meta=np.empty((0, 0), values.dtype))
    return Observed(values) if scipy.sparse.issparse(values) else values


def warn_of_empty_lines(data: Data, sides: Iterable[int], name: str = "data") -> None:
    """Warn of rows (side 0) or columns (1) that have no known entry."""
    for side in () if data.complete else sides:
        lines = ("rows", "columns")[side]
        if len(empty := np.flatnonzero(data.known_counts(side) == 0)):
            warn(
                f"{len(empty)} of the {lines} of {name} have no data (the first is "
                f"{data.labels.of(side, empty[0])!r}), so their factors say nothing."
            )


def check_domain(data: Data, loss: Loss, name: str = "data") -> None:
    """Refuse data on which `loss` is not defined."""
    low, high = loss.domain
    takes = (
        "only positive entries" if 0 < low < 1e-300 else f"only entries from {low:g} to {high:g}"
    )
    check_range(data, low, high, f"{loss!r} takes {takes}", name)


def check_range(data: Data, low: float, high: float, reason: str, name: str = "data") -> None:
    """Refuse data with known entries outside an interval, giving `reason`."""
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


def mapped(data: Data, function: Callable[[Array], Array]) -> Data:
    """Return unweighted data with `function` applied to each known entry."""
    if isinstance(data, DenseData):
        return with_values(data, function(data.matrix))
    if not (data.lists_entries or (data.local and data.complete and function(np.zeros(1))[0] == 0)):
        return with_values(data, function(data.with_gaps()))
    return with_stored_values(data, function(data.matrix.data))


def with_values(data: Data, values: Any) -> Data:
    """Return other `values` under the labels of `data`."""
    return as_data_or_empty(Table(values, data.labels), 0)


def changed(data: Data, function: Callable[[Data], Any], dtype: Any = None) -> Data:
    """Return the data in which each chunk is replaced by the matrix ``function(chunk)``.

    `dtype` is that of those matrices, where it is not that of `data`.
    """
    return with_values(data, data.map_chunks(function, dtype or data.dtype))


def with_stored_values(data: Data, entries: Array) -> Data:
    """Return sparse `data` with other `entries` in the places of those that it stores."""
    matrix = with_entries(data.matrix, entries)
    return with_values(data, Observed(matrix) if data.lists_entries else matrix)
