"""Complete sparse data: the entries that are not stored are known zeros."""

import functools
from typing import Any

import numpy as np

from mfkit.data.base import Data
from mfkit.data.kernels import _sparse_kernels as _kernels
from mfkit.data.kernels.embeddings import embed
from mfkit.data.stores.compressed import CompressedData, row_shards
from mfkit.data.stores.observed import ObservedData
from mfkit.support.arrays import Array, aligned
from mfkit.support.locks import cached_property
from mfkit.support.threads import map_shards

# A factor of more bytes than this is read from main memory, not from the cache.
_CACHE_BYTES = 2**24
# An order of the nodes is good if most links join nodes that are closer in it than this share of
# all nodes.
_SHORT_LINK = 0.05


class SparseData(CompressedData):
    """A CSR array of which every entry is known, whether it is stored or not.

    The rows of a large graph are visited in an order that keeps neighbours together, so that the
    embeddings which one row needs are still in cache from the rows before it.
    """

    @cached_property
    def stored_entries(self) -> Data:
        view = ObservedData(self.matrix, self.squared_norm)
        view.origin = self.origin
        return view

    @cached_property
    def _reordered(self) -> tuple[Array, list[Any]] | None:
        """The reverse Cuthill-McKee order and each side's rows in it; None if it does not help."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if not self._has_long_links(np.arange(self.shape[0])):
            return None
        order = reverse_cuthill_mckee(self.matrix, symmetric_mode=True)
        if self._has_long_links(np.argsort(order)):
            return None
        sides = self.matrix, self.matrix.T.tocsr()
        names = "indptr", "indices", "data"
        if all(np.array_equal(*(getattr(side, name) for side in sides)) for name in names):
            return order, 2 * [self.matrix[order]]
        return order, [side[order] for side in sides]

    def _has_long_links(self, positions: Array) -> bool:
        """Say whether a sample of the links is long, if the nodes are put at `positions`."""
        links = np.arange(0, self.matrix.nnz, self.matrix.nnz // 1000 + 1)
        ends = np.searchsorted(self.matrix.indptr, links, "right") - 1, self.matrix.indices[links]
        spans = np.abs(positions[ends[0]] - positions[ends[1]])
        return bool(len(links) and np.median(spans) > _SHORT_LINK * len(positions))

    def cross(self, side: int, other: Array) -> Array:
        if self.shape[0] != self.shape[1] or other.nbytes <= _CACHE_BYTES or not self._reordered:
            return super().cross(side, other)
        order, matrix = self._reordered[0], self._reordered[1][side]
        embeddings, edges = embed(other, self.dtype), row_shards(matrix, len(other))
        rows = aligned(embeddings.shape, self.dtype)
        arrays = (matrix.indptr, matrix.indices, matrix.data), embeddings, len(other), order, rows
        map_shards(lambda a, b: _kernels.product_to_rows(*arrays, a, b), edges)
        cross = embeddings.reshape(-1)[: other.size].reshape(other.shape)  # reuse their memory
        map_shards(functools.partial(_kernels.rows_to_columns, rows, cross), edges)
        return cross
