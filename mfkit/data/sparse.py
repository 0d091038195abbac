"""Sparse data: products are compiled kernels on shards with equal numbers of entries."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from mfkit.compiled import lanes
from mfkit.core.arrays import Array
from mfkit.core.threads import map_shards, shard_count, split
from mfkit.data import _kernels
from mfkit.data.base import Data

# Sums for this many bytes of components fit in the vector registers.
_REGISTER_BYTES = 384
# An entry or a row costs about as much as this many operations per component in BLAS.
_COST = 8


class SparseData(Data):
    """A CSR array with sorted indices and no duplicates. It is held by columns too."""

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T.tocsr()

    def cross(self, side: int, other: Array) -> Array:
        matrix = self._transposed if side else self.matrix
        rank, length = len(other), self.shape[side]
        width, panels = _panels(rank, self.dtype.itemsize)
        embeddings = _aligned((other.shape[1], width * panels), self.dtype)
        map_shards(
            lambda a, b: _kernels.transpose(other, embeddings, a, b),
            split(other.shape[1], 4 * _COST * other.size),
        )
        cross = np.empty((rank, length), self.dtype)
        arrays = matrix.indptr, matrix.indices, matrix.data, embeddings, cross
        map_shards(lambda a, b: _kernels.product(*arrays, a, b, lanes(width)), _edges(matrix, rank))
        return cross

    def rows(self, start: int, stop: int) -> Array:
        rows: Array = self.matrix[start:stop].toarray()
        return rows


def _panels(rank: int, itemsize: int) -> tuple[int, int]:
    """Return the width and the number of equal panels that cover `rank` components."""
    panels = math.ceil(rank * itemsize / _REGISTER_BYTES)
    line = 64 // itemsize  # whole cache lines, which also keeps the compiled widths few
    return math.ceil(rank / panels / line) * line, panels


def _aligned(shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    """Return an empty array that starts on a cache line."""
    size = shape[0] * shape[1]
    buffer = np.empty(size + 64 // dtype.itemsize, dtype)
    offset = -buffer.ctypes.data % 64 // dtype.itemsize
    return buffer[offset : offset + size].reshape(shape)


def _edges(matrix: Any, rank: int) -> list[int]:
    """Cut the rows into shards of equal cost; writing a row out costs about four entries."""
    length = matrix.shape[0]
    count = shard_count(_COST * rank * (matrix.nnz + length))
    if count == 1:
        return [0, length]
    cost = matrix.indptr + 4 * np.arange(length + 1)
    return [0, *np.searchsorted(cost, np.arange(1, count) * cost[-1] // count).tolist(), length]
