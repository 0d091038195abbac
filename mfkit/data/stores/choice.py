"""Choosing how to store a checked matrix, from its gaps and its weights.

- `DenseData` and `SparseData` hold complete data.
- `ObservedData` lists the known entries, where these are few or were given as a list.
- `MostlyEvenData` lists the gaps and the unusual weights, where these are few.
- `WeightedData` holds a dense mask or dense weights, for everything else.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.base import EVEN_SHARE, Data
from mfkit.data.entries import sum_of_squares
from mfkit.data.sparse_weights import SparseWeights
from mfkit.data.stores.dense import DenseData
from mfkit.data.stores.masked import MostlyEvenData, WeightedData
from mfkit.support.arrays import Array

# If less than this share of the entries is known, visiting them one by one is faster than dense
# products over all entries.
_SPARSE_SHARE = 0.3


def assembled(matrix: Any, squared_norm: float) -> Data:
    """Return the `Data` for a matrix without weights. A `squared_norm` of NaN signals gaps."""
    if math.isnan(squared_norm):
        return incomplete(matrix, None, observed=False)
    if not scipy.sparse.issparse(matrix):
        return DenseData(matrix, squared_norm)
    from mfkit.data.stores.sparse import SparseData  # brings numba, which is slow to import

    return SparseData(matrix, squared_norm)


def incomplete(matrix: Any, weights: Any, observed: bool) -> Data:
    """Return the `Data` for a matrix that has NaN or weights, or is `observed`.

    `observed` means that only the entries which a sparse matrix stores are known.
    """
    if observed:
        if weights is None and not np.isnan(matrix.data).any():
            return _observed(matrix, None)
        return _listed(matrix.shape, matrix.tocoo().coords, matrix.data, weights)
    if scipy.sparse.issparse(weights):
        where = weights.tocoo().coords
        return _listed(matrix.shape, where, _look_up(matrix, where), weights)
    if scipy.sparse.issparse(matrix) or isinstance(weights, SparseWeights):
        return _mostly_even(matrix, weights)
    known = matrix == matrix  # false only for NaN
    if weights is not None and not weights.min() > 0:
        known &= weights > 0
    count = np.count_nonzero(known)
    if count < _SPARSE_SHARE * known.size:
        return _listed(matrix.shape, np.nonzero(known), matrix[known], weights)
    if count >= EVEN_SHARE * known.size and (weights is None or weights.size < known.size):
        return _mostly_even(matrix, weights, None if count == known.size else ~known)
    if count < known.size:
        matrix, weights = _zeroed(matrix, known), known if weights is None else weights * known
    return WeightedData(DenseData(matrix, sum_of_squares(matrix)), weights)


def _zeroed(matrix: Array, known: Array) -> Array:
    """Return a copy with zeros where an entry is not `known`.

    The floats are multiplied as integers. That clears NaN too, and is faster than `np.where`.
    """
    bits = matrix.view(f"u{matrix.itemsize}")
    return np.asarray((bits * known).view(matrix.dtype))


def _look_up(matrix: Any, where: tuple[Array, ...]) -> Array:
    return np.asarray(matrix[where]) if len(where[0]) else np.empty(0, matrix.dtype)


def _listed(shape: tuple[int, int], where: tuple[Array, ...], values: Array, weights: Any) -> Data:
    """Return the data that is known only at the positions `where`, which are in row order."""
    weights = None if weights is None else weights_at(weights, shape, where)
    known = ~np.isnan(values) if weights is None else ~np.isnan(values) & (weights > 0)
    index = np.int32 if max(len(values), *shape) < 2**31 else np.int64
    indptr = np.searchsorted(where[0][known], np.arange(shape[0] + 1)).astype(index)
    matrix = scipy.sparse.csr_array((values[known], where[1][known].astype(index), indptr), shape)
    return _observed(matrix, None if weights is None else weights[known])


def _observed(matrix: Any, weights: Array | None) -> Data:
    from mfkit.data.stores.observed import ObservedData

    return ObservedData(matrix, sum_of_squares(matrix), weights)


def _mostly_even(matrix: Any, weights: Any, unknown: Array | None = None) -> Data:
    """Return data that lists its gaps and any `SparseWeights` as exceptions to its usual weights.

    `unknown` marks the gaps of a dense matrix, and is None if it has none.
    """
    usual, listed = np.ones((1, 1), matrix.dtype) if weights is None else weights, None
    if isinstance(weights, SparseWeights):
        usual, listed = np.full((1, 1), weights.elsewhere, matrix.dtype), weights.stored
        unknown = None if scipy.sparse.issparse(matrix) else np.isnan(matrix)
    gaps, values = (np.empty(0, int), np.empty(0, int)), matrix
    if scipy.sparse.issparse(matrix):
        where = matrix.tocoo().coords
        lost = np.isnan(matrix.data)
        if usual.min() == 0 or (listed is not None and listed.data.min(initial=1) == 0):
            lost |= weights_at(weights, matrix.shape, where) == 0
        if lost.any():
            gaps, values = (where[0][lost], where[1][lost]), matrix.copy()
            values.data[lost] = 0
    elif unknown is not None:
        gaps, values = np.divmod(np.flatnonzero(unknown), matrix.shape[1]), matrix.copy(order="K")
        values[gaps] = 0
        if listed is not None:
            values[tuple(at[listed.data == 0] for at in listed.tocoo().coords)] = 0
    exceptions = listed
    if listed is None or len(gaps[0]):
        exceptions = scipy.sparse.csr_array(
            (np.full(len(gaps[0]), np.nan, matrix.dtype), gaps), matrix.shape
        )
        if listed is not None:
            # Duplicates are added, so a gap's NaN overrides a listed weight. It becomes 0 below.
            both = exceptions.tocoo(), listed.tocoo()
            places = tuple(np.concatenate([each.coords[axis] for each in both]) for axis in (0, 1))
            exceptions = scipy.sparse.csr_array(
                (np.concatenate([x.data for x in both]), places), matrix.shape
            )
        np.nan_to_num(exceptions.data, copy=False)
    return MostlyEvenData(assembled(values, sum_of_squares(values)), usual, exceptions)


def weights_at(weights: Any, shape: tuple[int, int], where: tuple[Array, ...]) -> Array:
    """Return the weights of the entries at the positions `where`."""
    if not isinstance(weights, SparseWeights):
        return _look_up(
            weights if weights.shape == shape else np.broadcast_to(weights, shape), where
        )
    stored = weights.stored
    marks = scipy.sparse.csr_array(
        (np.ones(stored.nnz, bool), stored.indices, stored.indptr), shape
    )
    return np.where(
        _look_up(marks, where), _look_up(stored, where), stored.dtype.type(weights.elsewhere)
    )
