"""Kernels for a CSR matrix: products with padded embeddings, dense tiles, and transposition."""

from typing import Any

import numpy as np

from mfkit.compiled import (
    inline,
    kernel,
    prefetch,
    transpose,
)
from mfkit.support.arrays import Array
from mfkit.support.jit.sparse_rows import Lines, multiply_row, sample_row

# This many rows of a product are written out together, so as to fill whole cache lines.
_TILE = 32


@inline
def _write_columns(rows: Array, top: Any, count: int, out: Array, left: int) -> None:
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
    lines: Lines, embeddings: Array, out: Array, tile: Array, start: int, stop: int
) -> None:
    """Write rows `start` to `stop` of ``csr @ embeddings`` to those columns of `out`."""
    for first in range(start, stop, len(tile)):
        count = min(len(tile), stop - first)
        for i in range(count):
            multiply_row(lines, first + i, embeddings, len(out), tile, i)
        _write_columns(tile, np.intp(0), count, out, first)


def multiply(lines: Lines, embeddings: Array, out: Array, start: int, stop: int) -> None:
    """Call `product` with scratch space, which would be slow to compile inside it."""
    product(lines, embeddings, out, np.empty((_TILE, embeddings.shape[1]), out.dtype), start, stop)


@kernel
def product_to_rows(
    lines: Lines, embeddings: Array, rank: int, places: Array, out: Array, start: int, stop: int
) -> None:
    """Write rows `start` to `stop` of ``csr @ embeddings`` to the rows `places` of `out`."""
    for i in range(start, stop):
        for column in range(0, rank, 64 // out.itemsize):
            prefetch(out, places[min(i + 4, stop - 1)], column, (0,))
        multiply_row(lines, i, embeddings, rank, out, places[i])


@kernel
def rows_to_columns(rows: Array, out: Array, start: int, stop: int) -> None:
    """Copy rows `start` to `stop`, without their padding, to those columns of `out`."""
    for first in range(start, stop, _TILE):
        _write_columns(rows, first, min(_TILE, stop - first), out, first)


@kernel
def sample(lines: Lines, own: Array, embeddings: Array, rank: int) -> None:
    """Add ``own @ embeddings.T`` to the stored entries of a CSR matrix. Both are padded."""
    for row in range(len(own)):
        sample_row(lines, row, embeddings, rank, own)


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
