"""Compiled products with a CSR matrix."""

import numpy as np

from mfkit.compiled import Width, add_scaled, dot, kernel, load, prefetch, store, zeros
from mfkit.support.arrays import Array

# This many rows of a product are written out together, so as to fill whole cache lines.
_TILE = 32
# Embeddings are fetched this many entries before they are needed.
_AHEAD = 12
# Embeddings of no more than this size stay near the core anyway.
_CACHE_BYTES = 2**22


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
    last, distant = np.uintp(max(len(indices) - 1, 0)), embeddings.nbytes > _CACHE_BYTES
    tile = np.empty((_TILE, embeddings.shape[1]), out.dtype)
    for first in range(start, stop, _TILE):
        count = min(_TILE, stop - first)
        for i in range(count):
            begin, end = np.uintp(indptr[first + i]), np.uintp(indptr[first + i + 1])
            for panel in range(0, len(out), len(width)):
                total = zeros(out, width)
                for j in range(begin, end):
                    if distant:
                        prefetch(embeddings, indices[min(j + np.uintp(_AHEAD), last)], panel, width)
                    total = add_scaled(
                        total, entries[j], load(embeddings, indices[j], panel, width)
                    )
                store(tile, i, panel, total)
        for k in range(out.shape[0]):
            target = out[k, first : first + count]
            for i in range(count):
                target[i] = tile[i, k]


@kernel
def product_to_rows(
    indptr: Array,
    indices: Array,
    entries: Array,
    embeddings: Array,
    places: Array,
    out: Array,
    start: int,
    stop: int,
    width: Width,
) -> None:
    """Write rows `start` to `stop` of ``csr @ embeddings`` to the rows `places` of `out`."""
    last = np.uintp(max(len(indices) - 1, 0))
    for i in range(start, stop):
        for panel in range(0, out.shape[1] - len(width) + 1, len(width)):
            prefetch(out, places[min(i + 4, stop - 1)], panel, width)
            total = zeros(out, width)
            for j in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
                prefetch(embeddings, indices[min(j + np.uintp(2 * _AHEAD), last)], panel, width)
                total = add_scaled(total, entries[j], load(embeddings, indices[j], panel, width))
            store(out, places[i], panel, total)


@kernel
def rows_to_columns(rows: Array, out: Array, start: int, stop: int) -> None:
    """Copy the first entries of rows `start` to `stop` to those columns of `out`."""
    for first in range(start, stop, _TILE):
        for k in range(len(out)):
            for i in range(np.uintp(first), np.uintp(min(first + _TILE, stop))):
                out[k, i] = rows[i, k]


@kernel
def sample(
    indptr: Array, indices: Array, own: Array, embeddings: Array, out: Array, width: Width
) -> None:
    """Write ``own @ embeddings.T`` at the stored positions of a CSR matrix to `out`.

    Both factors are padded to whole panels, as `embed` leaves them.
    """
    last, distant = np.uintp(max(len(indices) - 1, 0)), embeddings.nbytes > _CACHE_BYTES
    for row in range(len(own)):
        for panel in range(0, own.shape[1], len(width)):
            x = load(own, row, panel, width)
            for j in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
                if distant:
                    prefetch(embeddings, indices[min(j + np.uintp(_AHEAD), last)], panel, width)
                part = dot(x, load(embeddings, indices[j], panel, width))
                out[j] = out[j] + part if panel else part


@kernel
def scatter(indptr: Array, indices: Array, entries: Array, top: int, left: int, out: Array) -> None:
    """Write the entries of a CSR matrix from row `top` and column `left` onwards to `out`."""
    for i in range(out.shape[0]):
        start, stop = indptr[top + i], indptr[top + i + 1]
        for j in range(start + np.searchsorted(indices[start:stop], left), stop):
            if indices[j] - left >= out.shape[1]:
                break
            out[i, indices[j] - left] = entries[j]
