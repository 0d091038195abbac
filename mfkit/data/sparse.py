"""Sparse data: products are compiled kernels on shards with equal numbers of entries."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from mfkit.compiled import Width, lanes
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
    def transposed(self) -> Any:
        """The transpose of `matrix`, in CSR."""
        return self.matrix.T.tocsr()

    @cached_property
    def stored_entries(self) -> Data | None:
        from mfkit.data.observed import ObservedData

        return ObservedData(self.matrix, self.squared_norm) if self.complete else None

    def cross(self, side: int, other: Array) -> Array:
        matrix, rank = self.transposed if side else self.matrix, len(other)
        cross = np.empty((rank, self.shape[side]), self.dtype)
        arrays = matrix.indptr, matrix.indices, matrix.data, embed(other, self.dtype), cross
        width = panel_width(rank, self.dtype)
        map_shards(lambda a, b: _kernels.product(*arrays, a, b, width), row_shards(matrix, rank))
        return cross

    def patch(self, rows: slice, columns: slice) -> Array:
        patch = np.zeros((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        arrays = self.matrix.indptr, self.matrix.indices, self.matrix.data
        _kernels.scatter(*arrays, rows.start, columns.start, patch)
        return patch


def embed(x: Array, dtype: np.dtype[Any]) -> Array:
    """Return the columns of a factor as rows, padded with zeros to whole panels."""
    width, panels = _panels(len(x), dtype.itemsize)
    embeddings = _aligned((x.shape[1], width * panels), dtype)
    x = np.ascontiguousarray(x, dtype)
    map_shards(
        lambda a, b: _kernels.transpose(x, embeddings, a, b), split(x.shape[1], 4 * _COST * x.size)
    )
    return embeddings


def panel_width(rank: int, dtype: np.dtype[Any]) -> Width:
    """Return how many components the product kernel sums at a time."""
    return lanes(_panels(rank, dtype.itemsize)[0])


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


def row_shards(matrix: Any, rank: int) -> list[int]:
    """Cut the rows into shards of equal cost; writing a row out costs about four entries."""
    length = matrix.shape[0]
    count = shard_count(_COST * rank * (matrix.nnz + length))
    if count == 1:
        return [0, length]
    cost = matrix.indptr + 4 * np.arange(length + 1)
    return [0, *np.searchsorted(cost, np.arange(1, count) * cost[-1] // count).tolist(), length]
