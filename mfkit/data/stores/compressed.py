"""What all data in CSR format shares: compiled products, shared out evenly among threads."""

import bisect
from typing import Any

import numpy as np

from mfkit.data.base import Data
from mfkit.data.kernels import _sparse_kernels as _kernels
from mfkit.data.kernels.embeddings import embed
from mfkit.support.arrays import Array
from mfkit.support.locks import cached_property
from mfkit.support.threads import map_shards, shard_count

# For each component, a stored entry or a row takes about as long as this many BLAS operations.
_COST = 8


class CompressedData(Data):
    """A CSR array with sorted indices and no duplicates. Its transpose is kept once needed."""

    @cached_property
    def transposed(self) -> Any:
        """The transpose of `matrix`, in CSR."""
        return self.matrix.T.tocsr()

    def cross(self, side: int, other: Array) -> Array:
        matrix, rank = self.transposed if side else self.matrix, len(other)
        cross = np.empty((rank, self.shape[side]), self.dtype)
        arrays = (matrix.indptr, matrix.indices, matrix.data), embed(other, self.dtype), cross
        map_shards(lambda a, b: _kernels.multiply(*arrays, a, b), row_shards(matrix, rank))
        return cross

    def patch(self, rows: slice, columns: slice) -> Array:
        patch = np.zeros((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        arrays = self.matrix.indptr, self.matrix.indices, self.matrix.data
        _kernels.scatter(*arrays, rows.start, columns.start, patch)
        return patch


def row_shards(matrix: Any, rank: int) -> list[int]:
    """Return the edges of shards of rows that take equally long. A row counts as four entries."""
    length = matrix.shape[0]
    count = shard_count(_COST * rank * (matrix.nnz + length))
    if count == 1:
        return [0, length]

    def cost(rows: int) -> float:
        return int(matrix.indptr[rows]) + 4 * rows

    shares = (cost(length) * i / count for i in range(1, count))
    cuts = {bisect.bisect_left(range(length), share, key=cost) for share in shares}
    return sorted({0, *cuts, length})
