"""Kernels for products of a dense matrix in C order with a block of low rank.

Each works on five rows of its result at a time, whose sums stay in registers. The callers pad the
block to a multiple of five rows. A *run* is ``len(width)`` consecutive entries of a row, which one
`load` reads. A *panel* is a stack of runs from the same columns.
"""

from typing import Any

import numpy as np

from mfkit.compiled import (
    Width,
    add_product,
    add_scaled,
    inline,
    kernel,
    load,
    prefetch,
    store,
    sum_lanes,
    zeros,
)
from mfkit.support.arrays import Array

# A rectangle of this many rows and panels is copied into the first-level cache.
_ROWS, _PANELS = 16, 16
# The sums for this many columns stay in the second-level cache.
_COLUMNS = 2048
# `dot_rows` multiplies this many rows with a stretch of the factor of this many runs, while that
# stretch is in cache.
_DOT_ROWS, _DOT_RUNS = 32, 128


@inline
def _five_sums(scales: Array, panel: Array, count: int, width: Width) -> Any:
    """Return the five rows of ``scales[:5, :count] @ panel[:count]``."""
    a = b = c = d = e = zeros(panel, width)
    for i in range(count):
        run = load(panel, i, 0, width)
        a, b = add_scaled(a, scales[0, i], run), add_scaled(b, scales[1, i], run)
        c, d = add_scaled(c, scales[2, i], run), add_scaled(d, scales[3, i], run)
        e = add_scaled(e, scales[4, i], run)
    return a, b, c, d, e


@inline
def _cut_into_panels(
    matrix: Array, top: int, count: int, left: int, right: int, panels: Array, width: Width
) -> None:
    """Copy a rectangle into panels of one run's width, and pad the last with zeros."""
    size = len(width)
    whole, rest = divmod(right - left, size)
    flat, depth = panels.reshape(-1, size), panels.shape[1]
    for i in range(count):
        for p in range(whole):
            store(flat, p * depth + i, 0, load(matrix, top + i, left + p * size, width))
        for t in range(size if rest else 0):
            panels[whole, i, t] = matrix[top + i, right - rest + t] if t < rest else 0


@kernel
def combine_rows(factor: Array, matrix: Array, out: Array, width: Width) -> None:
    """Write ``factor @ matrix`` to `out`, whose rows are padded to whole runs."""
    (m, n), size = matrix.shape, len(width)
    scales = np.empty((len(factor), _ROWS), out.dtype)
    panels = np.empty((_PANELS, _ROWS, size), out.dtype)
    sums = np.empty((min(_COLUMNS, out.shape[1]) // size, len(factor), size), out.dtype)
    for first in range(0, n, _COLUMNS):
        last = min(first + _COLUMNS, n)
        sums[:] = 0
        for top in range(0, m, _ROWS):
            count = min(_ROWS, m - top)
            for k in range(len(factor)):
                for i in range(count):
                    scales[k, i] = factor[k, np.uintp(top + i)]
            for left in range(first, last, _PANELS * size):
                right = min(left + _PANELS * size, last)
                _cut_into_panels(matrix, top, count, left, right, panels, width)
                next_top, next_left = (top, right) if right < last else (top + count, first)
                for p in range(-(-(right - left) // size)):
                    for i in range(count):
                        prefetch(matrix, next_top + i, next_left + p * size, width)
                    own = sums[(left - first) // size + p]
                    for k in range(0, len(factor), 5):
                        for r, run in enumerate(_five_sums(scales[k:], panels[p], count, width)):
                            store(own, k + r, 0, add_scaled(load(own, k + r, 0, width), 1, run))
        for k in range(len(out)):
            for p in range(-(-(last - first) // size)):
                store(out, k, first + p * size, load(sums[p], k, 0, width))


@kernel
def dot_rows(factor: Array, matrix: Array, out: Array, width: Width) -> None:
    """Add ``factor @ matrix.T`` to `out`, whose columns are padded to an even number."""
    (m, n), size = matrix.shape, len(width)
    whole = n // size * size
    for top in range(0, m, _DOT_ROWS):
        for left in range(0, whole, _DOT_RUNS * size):
            for k in range(0, len(factor), 5):
                for i in range(top, min(top + _DOT_ROWS, m), 2):
                    a = b = c = d = e = a2 = b2 = c2 = d2 = e2 = zeros(out, width)
                    below, later = min(i + 1, m - 1), i + _DOT_ROWS + k // 5 % 2
                    for j in range(left, min(left + _DOT_RUNS * size, whole), size):
                        prefetch(matrix, later, j, width)
                        u, v = load(matrix, i, j, width), load(matrix, below, j, width)
                        y = load(factor, k, j, width)
                        a, a2 = add_product(a, y, u), add_product(a2, y, v)
                        y = load(factor, k + 1, j, width)
                        b, b2 = add_product(b, y, u), add_product(b2, y, v)
                        y = load(factor, k + 2, j, width)
                        c, c2 = add_product(c, y, u), add_product(c2, y, v)
                        y = load(factor, k + 3, j, width)
                        d, d2 = add_product(d, y, u), add_product(d2, y, v)
                        y = load(factor, k + 4, j, width)
                        e, e2 = add_product(e, y, u), add_product(e2, y, v)
                    for r, pair in enumerate(((a, a2), (b, b2), (c, c2), (d, d2), (e, e2))):
                        out[np.uintp(k + r), np.uintp(i)] += sum_lanes(pair[0])
                        out[np.uintp(k + r), np.uintp(i + 1)] += sum_lanes(pair[1])
        for j in range(whole, n):
            for k in range(len(factor)):
                for i in range(top, min(top + _DOT_ROWS, m)):
                    out[k, np.uintp(i)] += factor[k, np.uintp(j)] * matrix[np.uintp(i), np.uintp(j)]


@kernel
def expand(embeddings: Array, factor: Array, out: Array, width: Width) -> None:
    """Write ``embeddings @ factor`` to `out`, which is at least one run wide."""
    (rank, n), size = factor.shape, len(width)
    panels = np.empty((-(-n // size), rank, size), out.dtype)
    for p in range(len(panels)):  # the last panel overlaps the one before it
        for k in range(rank):
            store(panels[p], k, 0, load(factor, k, min(p * size, n - size), width))
    for i in range(0, len(embeddings), 5):
        for p in range(len(panels)):
            for r, run in enumerate(_five_sums(embeddings[i:], panels[p], rank, width)):
                store(out, i + r, min(p * size, n - size), run)
