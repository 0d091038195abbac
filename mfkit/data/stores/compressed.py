"""Data in CSR: products are compiled kernels on shards with equal numbers of entries."""

from functools import cached_property
from typing import Any

import numpy as np

from mfkit.data.base import Data
from mfkit.data.embeddings import embed, panel_width
from mfkit.data.stores import _kernels
from mfkit.support.arrays import Array
from mfkit.support.threads import map_shards, shard_count

# An entry or a row costs about as much as this many operations per component in BLAS.
_COST = 8


class CompressedData(Data):
    """A CSR array with sorted indices and no duplicates. It is held by columns too."""

    @cached_property
    def transposed(self) -> Any:
        """The transpose of `matrix`, in CSR."""
        return self.matrix.T.tocsr()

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


def row_shards(matrix: Any, rank: int) -> list[int]:
    """Cut the rows into shards of equal cost; writing a row out costs about four entries."""
    length = matrix.shape[0]
    count = shard_count(_COST * rank * (matrix.nnz + length))
    if count == 1:
        return [0, length]
    cost = matrix.indptr + 4 * np.arange(length + 1)
    return [0, *np.searchsorted(cost, np.arange(1, count) * cost[-1] // count).tolist(), length]
