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


@kernel
def sample(indptr: Array, indices: Array, own: Array, embeddings: Array, out: Array) -> None:
    """Write ``own @ embeddings.T`` at the stored positions of a CSR matrix to `out`."""
    for row in range(len(own)):
        x = own[row]
        columns, target = indices[indptr[row] : indptr[row + 1]], out[indptr[row] : indptr[row + 1]]
        for j in range(len(columns)):
            y, total = embeddings[np.uintp(columns[j])], out.dtype.type(0)
            for k in range(len(x)):
                total += x[k] * y[k]
            target[j] = total


@kernel
def scatter(indptr: Array, indices: Array, entries: Array, top: int, left: int, out: Array) -> None:
    """Write the entries of a CSR matrix from row `top` and column `left` onwards to `out`."""
    for i in range(out.shape[0]):
        start, stop = indptr[top + i], indptr[top + i + 1]
        for j in range(start + np.searchsorted(indices[start:stop], left), stop):
            if indices[j] - left >= out.shape[1]:
                break
            out[i, indices[j] - left] = entries[j]
