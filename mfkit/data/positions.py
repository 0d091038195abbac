"""Entries of a table, by their positions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mfkit.data.base import Data
from mfkit.support.arrays import Array

# `predict` takes this many entries at a time, which bounds its memory.
_BATCH = 2**15


def checked_positions(at: Any, shape: Sequence[int]) -> tuple[Array, ...]:
    """Return a user's array of positions for each axis, broadcast against each other."""
    if not isinstance(at, Sequence | np.ndarray) or len(at) != len(shape):
        raise ValueError(f"at must have an array of positions for each of the {len(shape)} axes.")
    try:
        arrays = np.broadcast_arrays(*at)
    except ValueError:
        raise ValueError(
            f"the arrays of at differ in shape: {[np.shape(x) for x in at]}."
        ) from None
    for axis, (x, size) in enumerate(zip(arrays, shape, strict=True)):
        if x.size and not (x.dtype.kind in "iu" and 0 <= x.min() <= x.max() < size):
            raise ValueError(
                f"the positions along axis {axis} must be integers from 0 to {size - 1}."
            )
    return tuple(x.astype(np.intp, copy=False) for x in arrays)


def predict(factors: Sequence[Array], rows: Array, columns: Array) -> Array:
    """Return ``(left @ right)[rows, columns]`` without forming the product."""
    left, right = factors
    out, embeddings = np.empty(len(rows), left.dtype), np.ascontiguousarray(right.T)
    for at in (slice(i, i + _BATCH) for i in range(0, len(rows), _BATCH)):
        out[at] = np.einsum("ik,ik->i", left[rows[at]], embeddings[columns[at]])
    return out


class Entries(NamedTuple):
    """Some entries of a matrix, as three arrays of equal length."""

    rows: Array
    columns: Array
    values: Array

    def select(self, which: Array) -> "Entries":
        """Return the entries that `which` marks."""
        return Entries(*(array[which] for array in self))

    def as_sparse(self, shape: tuple[int, int]) -> Any:
        """Return the sparse matrix that stores these entries."""
        return scipy.sparse.coo_array((self.values, self[:2]), shape)


def known_entries(data: Data) -> Entries:
    """List every known entry of local data. That includes the zeros of a plain sparse matrix."""
    if data.lists_entries:
        rows, columns = data.matrix.tocoo().coords
        return Entries(rows, columns, data.matrix.data)
    table = data.with_gaps()
    rows, columns = np.nonzero(~np.isnan(table))
    return Entries(rows, columns, table[rows, columns])
