"""From what a user passes, with its gaps and weights, to the `Data` that suits it."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core.arrays import Array
from mfkit.core.errors import warn
from mfkit.core.loss import Loss
from mfkit.data.base import Data
from mfkit.data.checks import (
    check_label_order,
    check_scale,
    checked_squared_norm,
    describe,
    stored,
    sum_of_squares,
)
from mfkit.data.cluster import is_dask
from mfkit.data.convert import as_matrix
from mfkit.data.dense import DenseData
from mfkit.data.masked import GappedData, WeightedData

# Below this share of known entries, visiting only those beats BLAS on all of them.
_SPARSE_SHARE = 0.3


class NoDataError(ValueError):
    """A matrix has no known entry."""


class Observed:
    """Sparse data of which only the stored entries are known. A stored zero is a known zero.

    Parameters
    ----------
    sparse : SciPy sparse matrix or array
        As in SciPy, duplicates are added up.
    """

    def __init__(self, sparse: Any) -> None:
        if not scipy.sparse.issparse(sparse):
            raise TypeError(
                f"Observed takes a SciPy sparse matrix, not {type(sparse).__name__}. "
                "In a dense array, mark missing entries with NaN."
            )
        self.sparse, self.shape = sparse, sparse.shape

    def __repr__(self) -> str:
        return f"Observed(<{self.sparse.nnz} entries of {self.shape}>)"


def as_data(
    given: Any, rank: int, weights: Any = None, *, name: str = "data", complete: bool = False
) -> Data:
    """Check a user's matrix and its weights. With `complete`, refuse missing entries."""
    if isinstance(given, Data):
        return given
    if is_dask(given) and not complete:
        from mfkit.data.partitioned import PartitionedData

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
        data = _incomplete(
            matrix, None if weights is None else _as_weights(weights, matrix), observed
        )
    if not data.complete:
        if data.known_share == 0:
            raise NoDataError(f"every entry of {name} is missing, or has a weight of zero.")
        check_scale(name, data.squared_norm, data.dtype, lambda: max(map(abs, data.extremes)))
    return data


def assembled(matrix: Any, squared_norm: float) -> Data:
    """Return the `Data` for a checked matrix, whose squared norm is NaN if it has gaps."""
    if math.isnan(squared_norm):
        return _incomplete(matrix, None, observed=False)
    if not scipy.sparse.issparse(matrix):
        return DenseData(matrix, squared_norm)
    from mfkit.data.sparse import SparseData  # brings numba, which is slow to import

    return SparseData(matrix, squared_norm)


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


def _as_weights(given: Any, matrix: Any) -> Any:
    if not scipy.sparse.issparse(given) and np.ndim(given) != 2:
        raise ValueError(
            f"weights must have the data's shape {matrix.shape}, or be one column or one row "
            f"of it in 2-D; their shape is {np.shape(given)}."
        )
    weights = as_matrix("weights", given, 0)
    spans = zip(weights.shape, matrix.shape, strict=True)
    spreads = not scipy.sparse.issparse(weights) and all(a in (1, b) for a, b in spans)
    if weights.shape != matrix.shape and not spreads:
        raise ValueError(f"weights must have the data's shape {matrix.shape}, not {weights.shape}.")
    entries = stored(weights)
    for faulty, adjective in [
        (~np.isfinite(entries), "NaN or infinite"),
        (entries < 0, "negative"),
    ]:
        if faulty.any():
            raise ValueError(f"weights has {describe(weights, faulty, adjective, given)}.")
    weights = weights.astype(matrix.dtype, copy=False)
    return np.broadcast_to(weights, matrix.shape) if spreads else weights


def _incomplete(matrix: Any, weights: Any, observed: bool) -> Data:
    if observed:
        if weights is None and not np.isnan(matrix.data).any():
            return _observed(matrix, None)
        return _listed(matrix.shape, matrix.tocoo().coords, matrix.data, weights)
    if scipy.sparse.issparse(weights):
        where = weights.tocoo().coords
        return _listed(matrix.shape, where, _look_up(matrix, where), weights)
    if scipy.sparse.issparse(matrix):
        if weights is None:
            return _gapped(matrix)
        matrix = matrix.toarray()  # no larger than the weights that each of its zeros has
    known = ~np.isnan(matrix) if weights is None else ~np.isnan(matrix) & (weights > 0)
    if np.count_nonzero(known) < _SPARSE_SHARE * known.size:
        return _listed(matrix.shape, np.nonzero(known), matrix[known], weights)
    filled = np.where(known, matrix, 0)
    values = DenseData(filled, sum_of_squares(filled))
    return WeightedData(values, known if weights is None else weights * known)


def _look_up(matrix: Any, where: tuple[Array, ...]) -> Array:
    return np.asarray(matrix[where]) if len(where[0]) else np.empty(0, matrix.dtype)


def _listed(shape: tuple[int, int], where: tuple[Array, ...], values: Array, weights: Any) -> Data:
    """Return the data that is known only at the positions `where`, which are in row order."""
    weights = None if weights is None else _look_up(weights, where)
    known = ~np.isnan(values) if weights is None else ~np.isnan(values) & (weights > 0)
    index = np.int32 if max(len(values), *shape) < 2**31 else np.int64
    indptr = np.searchsorted(where[0][known], np.arange(shape[0] + 1)).astype(index)
    matrix = scipy.sparse.csr_array((values[known], where[1][known].astype(index), indptr), shape)
    return _observed(matrix, None if weights is None else weights[known])


def _observed(matrix: Any, weights: Array | None) -> Data:
    from mfkit.data.observed import ObservedData

    return ObservedData(matrix, sum_of_squares(matrix), weights)


def _gapped(matrix: Any) -> Data:
    values, gaps = matrix.copy(), matrix.copy()
    gaps.data[:] = np.isnan(matrix.data)
    values.data[gaps.data > 0] = 0
    gaps.eliminate_zeros()
    return GappedData(assembled(values, sum_of_squares(values)), assembled(gaps, gaps.nnz))
