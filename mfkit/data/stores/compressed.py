"""What all data in CSR format shares: compiled products, shared out evenly among threads."""

import bisect
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.base import Data
from mfkit.data.kernels import _sparse_kernels as _kernels
from mfkit.data.kernels.embeddings import embed
from mfkit.support.arrays import Array
from mfkit.support.locks import cached_property
from mfkit.support.threads import map_shards, shard_count

# For each component, a stored entry or a row takes about as long as this many BLAS operations.
_COST = 8
# A transposition costs about as much as a product at this rank.
_TRANSPOSE_COST = 12


class CompressedData(Data):
    """A CSR array with sorted indices and no duplicates. Its transpose is kept once needed."""

    @cached_property
    def transposed(self) -> Any:
        """The transpose of `matrix`, in CSR."""
        return transposed(self.matrix)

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


def transposed(matrix: Any) -> Any:
    """Return the transpose of a CSR array, in CSR. Unlike SciPy, this uses all threads."""
    edges = row_shards(matrix, _TRANSPOSE_COST)
    # This is a counting sort by column, in which each shard fills its own places.
    indptr, indices, number = matrix.indptr, matrix.indices, {a: i for i, a in enumerate(edges)}
    places = np.zeros((len(edges) - 1, matrix.shape[1]), indptr.dtype)
    map_shards(
        lambda a, b: _kernels.count_columns(indices[indptr[a] : indptr[b]], places[number[a]]),
        edges,
    )
    new = np.empty(matrix.nnz, matrix.dtype), np.empty(matrix.nnz, indices.dtype)
    starts = np.append(0, places.sum(axis=0).cumsum()).astype(indptr.dtype)
    places[:] = starts[:-1] + places.cumsum(axis=0) - places
    arrays = indptr, indices, matrix.data, *new
    map_shards(lambda a, b: _kernels.move_to_columns(*arrays, places[number[a]], a, b), edges)
    return scipy.sparse.csr_array((*new, starts), matrix.shape[::-1])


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
