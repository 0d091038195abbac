"""From what a user passes, with its gaps and weights, to the `Data` that suits it."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core.loss import Loss
from mfkit.data.base import Data
from mfkit.data.entries import describe, stored
from mfkit.data.intake import Observed
from mfkit.data.intake.checks import (
    NoDataError,
    check_label_order,
    check_scale,
    checked_squared_norm,
    is_dask,
)
from mfkit.data.intake.convert import as_matrix
from mfkit.data.intake.weights import as_weights
from mfkit.data.stores.choice import assembled, incomplete
from mfkit.data.stores.dense import DenseData
from mfkit.support.arrays import Array
from mfkit.support.errors import warn


def as_data(
    given: Any, rank: int, weights: Any = None, *, name: str = "data", complete: bool = False
) -> Data:
    """Check a user's matrix and its weights. With `complete`, refuse missing entries."""
    if isinstance(given, Data):
        return given
    if is_dask(given) and not complete:
        from mfkit.data.dask.partitioned import PartitionedData

        if weights is not None:
            raise TypeError("weights cannot be combined with a Dask array. Use NaN for gaps.")
        return PartitionedData(given, rank, name)
    check_label_order("weights", weights, given, (0, 1))
    observed = isinstance(given, Observed)
    matrix = as_matrix(name, given.sparse if observed else given, rank)
    squared_norm = checked_squared_norm(name, matrix, given)
    if complete and (observed or math.isnan(squared_norm)):
        fault = "is Observed"
        if not observed:
            fault = f"has {describe(matrix, np.isnan(stored(matrix)), 'missing (NaN)', given)}"
        raise ValueError(f"{name} {fault}, but every entry is needed. Fill in the missing ones.")
    if weights is None and not observed:
        data = assembled(matrix, squared_norm)
    else:
        data = incomplete(
            matrix, None if weights is None else as_weights(weights, matrix), observed
        )
    if not data.complete:
        if data.known_share == 0:
            raise NoDataError(f"every entry of {name} is missing, or has a weight of zero.")
        check_scale(name, data.squared_norm, data.dtype, lambda: max(map(abs, data.extremes)))
    return data


def warn_of_empty_lines(data: Data, sides: Iterable[int], name: str = "data") -> None:
    """Warn of rows (side 0) or columns (1) that have no known entry."""
    for side in () if data.complete else sides:
        lines = ("rows", "columns")[side]
        if len(empty := np.flatnonzero(data.known_counts(side) == 0)):
            warn(
                f"{len(empty)} of the {lines} of {name} have no data (the first is {empty[0]}), "
                "so their factors say nothing."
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
        return as_data(function(data.matrix), 0)
    if not (data.lists_entries or (data.local and data.complete and function(np.zeros(1))[0] == 0)):
        return as_data(function(data.with_gaps()), 0)
    arrays = function(data.matrix.data), data.matrix.indices, data.matrix.indptr
    matrix = scipy.sparse.csr_array(arrays, data.shape)
    return as_data(Observed(matrix) if data.lists_entries else matrix, 0)
