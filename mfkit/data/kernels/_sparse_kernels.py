"""Kernels for a CSR matrix: products, copies to dense tiles, and transposition.

`embeddings` is a block as `embed` lays it out. Products sum over ``len(width)`` components at a
time, which is called a panel.
"""

import numpy as np

from mfkit.compiled import (
    Width,
    add_scaled,
    dot,
    inline,
    kernel,
    load,
    prefetch,
    store,
    transpose,
    zeros,
)
from mfkit.support.arrays import Array

# This many rows of a product are written out together, so as to fill whole cache lines.
_TILE = 32
# Embeddings are fetched this many entries before they are needed.
_AHEAD = 12
# Embeddings that take at most this many bytes in all stay in cache, and need no prefetching.
_CACHE_BYTES = 2**20


@inline
def _write_columns(rows: Array, top: int, count: int, out: Array, left: int) -> None:
    """Copy `count` rows from `top` on to the columns of `out` from `left` on, without padding."""
    squares, whole = len(out) // 4 * 4, count // 4 * 4
    for k in range(0, squares, 4):
        for i in range(0, whole, 4):
            transpose(rows, top + i, k, out, k, left + i)
    for k in range(len(out)):
        for i in range(whole if k < squares else 0, count):
            out[k, np.uintp(left + i)] = rows[np.uintp(top + i), k]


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
    last, prefetches = np.uintp(max(len(indices) - 1, 0)), embeddings.nbytes > _CACHE_BYTES
    tile = np.empty((_TILE, embeddings.shape[1]), out.dtype)
    for first in range(start, stop, _TILE):
        count = min(_TILE, stop - first)
        for i in range(count):
            begin, end = np.uintp(indptr[first + i]), np.uintp(indptr[first + i + 1])
            for panel in range(0, len(out), len(width)):
                total = zeros(out, width)
                for j in range(begin, end):
                    if prefetches:
                        prefetch(embeddings, indices[min(j + np.uintp(_AHEAD), last)], panel, width)
                    total = add_scaled(
                        total, entries[j], load(embeddings, indices[j], panel, width)
                    )
                store(tile, i, panel, total)
        _write_columns(tile, 0, count, out, first)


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
    """Copy rows `start` to `stop`, without their padding, to those columns of `out`."""
    for first in range(start, stop, _TILE):
        _write_columns(rows, first, min(_TILE, stop - first), out, first)


@kernel
def sample(
    indptr: Array, indices: Array, own: Array, embeddings: Array, out: Array, width: Width
) -> None:
    """Write ``own @ embeddings.T`` at the stored positions of a CSR matrix to `out`.

    Both factors are padded to whole panels, as `embed` leaves them.
    """
    last, prefetches = np.uintp(max(len(indices) - 1, 0)), embeddings.nbytes > _CACHE_BYTES
    for row in range(len(own)):
        for panel in range(0, own.shape[1], len(width)):
            x = load(own, row, panel, width)
            for j in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
                if prefetches:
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


@kernel
def count_columns(indices: Array, counts: Array) -> None:
    """Count how often each column occurs among `indices`."""
    for column in indices:
        counts[np.uintp(column)] += 1


@kernel
def counts_to_places(counts: Array) -> Array:
    """Replace each shard's count for a column by the position of its first entry there.

    Return the `indptr` of the transpose.
    """
    indptr, place = np.zeros(counts.shape[1] + 1, counts.dtype), 0
    for column in range(counts.shape[1]):
        for shard in range(len(counts)):
            counts[shard, column], place = place, place + counts[shard, column]
        indptr[column + 1] = place
    return indptr


@kernel
def move_to_columns(
    indptr: Array,
    indices: Array,
    entries: Array,
    new_entries: Array,
    new_indices: Array,
    places: Array,
    start: int,
    stop: int,
) -> None:
    """Write rows `start` to `stop` into the transpose, each entry at its column's next place."""
    for row in range(start, stop):
        for j in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
            column = np.uintp(indices[j])
            place = np.uintp(places[column])
            new_entries[place], new_indices[place] = entries[j], row
            places[column] += 1
