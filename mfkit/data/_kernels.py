"""Compiled products with a CSR matrix."""

import numpy as np

from mfkit.compiled import Width, add_scaled, kernel, load, store, zeros
from mfkit.core.arrays import Array

# Transposing this many vectors at a time uses whole cache lines on both sides.
_TILE = 32


@kernel
def transpose(x: Array, out: Array, start: int, stop: int) -> None:
    """Copy columns `start` to `stop` of `x` into those rows of `out`, padding them with zeros."""
    rank = x.shape[0]
    for first in range(start, stop, _TILE):
        count = min(_TILE, stop - first)
        rows = out[first : first + count]
        for k in range(rank):
            source = x[k, first : first + count]
            for i in range(count):
                rows[i, k] = source[i]
        for k in range(rank, out.shape[1]):
            for i in range(count):
                rows[i, k] = 0


@kernel
def product(
    indptr: Array,
    indices: Array,
    entries: Array,
    embeddings: Array,
    out: Array,
    start: int,
    stop: int,
    width: Width,
) -> None:
    """Write rows `start` to `stop` of ``csr @ embeddings`` to those columns of `out`."""
    tile = np.empty((_TILE, embeddings.shape[1]), out.dtype)
    for first in range(start, stop, _TILE):
        count = min(_TILE, stop - first)
        for i in range(count):
            columns = indices[indptr[first + i] : indptr[first + i + 1]]
            values = entries[indptr[first + i] : indptr[first + i + 1]]
            for panel in range(0, embeddings.shape[1], len(width)):
                total = zeros(out, width)
                for j in range(len(columns)):
                    total = add_scaled(total, values[j], load(embeddings, columns[j], panel, width))
                store(tile, i, panel, total)
        for k in range(out.shape[0]):
            target = out[k, first : first + count]
            for i in range(count):
                target[i] = tile[i, k]
