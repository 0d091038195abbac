"""The choice of the store that suits a checked matrix, its gaps and its weights."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.base import Data
from mfkit.data.entries import sum_of_squares
from mfkit.data.stores.dense import DenseData
from mfkit.data.stores.masked import GappedData, WeightedData
from mfkit.support.arrays import Array

# Below this share of known entries, visiting only those beats BLAS on all of them.
_SPARSE_SHARE = 0.3


def assembled(matrix: Any, squared_norm: float) -> Data:
    """Return the `Data` for a checked matrix, whose squared norm is NaN if it has gaps."""
    if math.isnan(squared_norm):
        return incomplete(matrix, None, observed=False)
    if not scipy.sparse.issparse(matrix):
        return DenseData(matrix, squared_norm)
    from mfkit.data.stores.sparse import SparseData  # brings numba, which is slow to import

    return SparseData(matrix, squared_norm)


def incomplete(matrix: Any, weights: Any, observed: bool) -> Data:
    """Return the `Data` for a matrix with NaN or weights, or with only its stored entries known."""
    if observed:
        if weights is None and not np.isnan(matrix.data).any():
            return _observed(matrix, None)
        return _listed(matrix.shape, matrix.tocoo().coords, matrix.data, weights)
    if scipy.sparse.issparse(weights):
        where = weights.tocoo().coords
        return _listed(matrix.shape, where, _look_up(matrix, where), weights)
    if scipy.sparse.issparse(matrix):
        return _gapped(matrix, weights)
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
    from mfkit.data.stores.observed import ObservedData

    return ObservedData(matrix, sum_of_squares(matrix), weights)


def _gapped(matrix: Any, weights: Array | None) -> Data:
    """Return sparse data whose zeros are known, less its NaNs and its entries of no weight."""
    values, gaps = matrix.copy(), matrix.copy()
    unknown = np.isnan(matrix.data)
    weightless = False if weights is None else _look_up(weights, matrix.tocoo().coords) == 0
    values.data[unknown | weightless] = 0
    gaps.data[:] = unknown & np.logical_not(weightless)
    gaps.eliminate_zeros()
    return GappedData(assembled(values, sum_of_squares(values)), assembled(gaps, gaps.nnz), weights)
