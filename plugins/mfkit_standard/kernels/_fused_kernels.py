"""The kernels of `FusedSweeps`, which do all of an iteration's work on one tile at a time."""

import numpy as np

from mfkit.compiled import (
    Width,
    add_scaled,
    clip,
    dot,
    inline,
    kernel,
    load,
    prefetch,
    store,
    transpose,
    zeros,
)
from mfkit.core import Array
from mfkit_standard.kernels._sweep import Rule, aligned_tile, copy_in, copy_out, sweep_tile

# Embeddings are fetched this many entries before they are needed.
_AHEAD = 8
# Embeddings that take at most this many bytes in all stay in cache, and need no prefetching.
_CACHE_BYTES = 2**20
# A panel of at most this many components is narrow: two of its sums fit in the registers.
_NARROW = 24

#: The `indptr`, `indices` and `data` of a CSR array.
Lines = tuple[Array, Array, Array]


@inline
def _multiply(lines: Lines, other: Array, first: int, count: int, out: Array, panel: Width) -> None:
    """Write `count` rows of ``lines @ other`` to `out`, from the row `first` on."""
    indptr, indices, entries = lines
    last, prefetches = np.uintp(max(len(indices) - 1, 0)), other.nbytes > _CACHE_BYTES
    one, two = np.uintp(1), np.uintp(2)
    for i in range(count):
        for at in range(0, other.shape[1], len(panel)):
            j, end = np.uintp(indptr[first + i]), np.uintp(indptr[first + i + 1])
            total = second = zeros(out, panel)
            # With two independent sums, each addition need not wait for the one before it.
            while len(panel) <= _NARROW and j + one < end and not prefetches:
                total = add_scaled(total, entries[j], load(other, indices[j], at, panel))
                run = load(other, indices[j + one], at, panel)
                second, j = add_scaled(second, entries[j + one], run), j + two
            total = add_scaled(total, 1, second) if len(panel) <= _NARROW else total
            for k in range(j, end):
                if prefetches:
                    prefetch(other, indices[min(k + np.uintp(_AHEAD), last)], at, panel)
                total = add_scaled(total, entries[k], load(other, indices[k], at, panel))
            store(out, i, at, total)


@inline
def _rows_to_tile(rows: Array, first: int, rank: int, tile: Array, width: Width) -> None:
    """Transpose the rows from `first` on into a tile, which has a row for each component."""
    for t in range(0, len(width), 4):
        for k in range(0, rank, 4):
            transpose(rows, first + t, k, tile, k, t)


@inline
def _tile_to_rows(tile: Array, rank: int, rows: Array, first: int, width: Width) -> None:
    """Transpose a tile into `rows`, from the row `first` on."""
    for t in range(0, len(width), 4):
        for k in range(0, rank, 4):
            transpose(tile, k, t, rows, first + t, k)


@inline
def _add_gram(tile: Array, gram: Array, width: Width) -> None:
    """Add the lower triangle of ``tile @ tile.T`` to `gram`."""
    for i in range(len(gram)):
        row = load(tile, i, 0, width)
        for j in range(np.uintp(i + 1)):
            gram[i, j] += dot(row, load(tile, j, 0, width))


@kernel
def sweep_and_push(
    lines: Lines,
    other: Array,
    rule: Rule,
    weight: float,
    is_last: bool,
    ahead: Array,
    previous: Array,
    plain: Array,
    reported: Array,
    grams: Array,
    panel: Width,
    width: Width,
    start: int,
    stop: int,
) -> float:
    """Run HALS on the columns `start` to `stop` of a block, and extrapolate the result.

    Parameters
    ----------
    lines : Lines
        The data in CSR, with a row for each column of the block.
    other : ndarray
        The other block, transposed and padded.
    weight : float
        The weight of the push.
    is_last : bool
        Whether this is the right block, after which the objective is evaluated.
    ahead : ndarray
        This block, transposed and padded. The sweeps start from it, and the pushed result replaces
        it.
    previous, plain : ndarray
        The result of the sweeps in the last iteration, and the array that receives it in this one.
        They may be the same array.
    reported : ndarray
        Receives the pushed result too, unless `is_last`.
    grams : ndarray of shape (2, rank, rank)
        The lower triangle of the pushed result's Gram matrix is added to ``grams[0]``. If
        `is_last`, that of the plain result is added to ``grams[1]``.

    Returns
    -------
    float
        If `is_last`, the inner product of the plain result with the cross term; else 0.
    """
    gram, curvatures, form, orders, enough = rule
    rank, size, padded = len(gram), len(width), ahead.shape[1]
    products = aligned_tile(padded, ahead, width).reshape(size, padded)
    cross, x = aligned_tile(padded, ahead, width), aligned_tile(padded, ahead, width)
    before, scratch = aligned_tile(rank, ahead, width), aligned_tile(2, ahead, width)
    overlap = 0.0
    for first in range(start, stop, size):
        count = min(size, stop - first)
        for k in range(rank):  # these arrive from main memory while the product is formed
            prefetch(plain, k, first, width)
        for k in range(0, padded):
            prefetch(ahead, first, k * size, width)
        _multiply(lines, other, first, count, products, panel)
        _rows_to_tile(products, 0, rank, cross, width)
        _rows_to_tile(ahead, first, rank, x, width)
        copy_in(previous, first, count, before, width)
        sweep_tile(gram, cross, curvatures, x, count, form, orders, enough, scratch, width)
        _clear_padding(x, count)
        copy_out(x, first, count, plain, width)
        if is_last:
            _add_gram(x, grams[1], width)
            for k in range(rank):
                overlap += dot(load(cross, k, 0, width), load(x, k, 0, width))
        for k in range(rank):
            now = load(x, k, 0, width)
            move = add_scaled(now, -1, load(before, k, 0, width))
            store(x, k, 0, clip(add_scaled(now, weight, move), form.low, form.high))
        _clear_padding(x, count)
        _add_gram(x, grams[0], width)
        _tile_to_rows(x, rank, ahead, first, width)
        if not is_last:
            copy_out(x, first, count, reported, width)
    return overlap


@inline
def _clear_padding(tile: Array, count: int) -> None:
    """Zero the columns past the block's end, which would otherwise enter the Gram matrices."""
    for t in range(count, tile.shape[1]):
        for k in range(len(tile)):
            tile[k, t] = 0


@kernel
def embed(x: Array, rows: Array, width: Width, start: int, stop: int) -> None:
    """Copy the columns `start` to `stop` of `x` to those rows, padded as `sweep_and_push` needs."""
    tile = aligned_tile(rows.shape[1], rows, width)
    for first in range(start, stop, len(width)):
        copy_in(x, first, min(len(width), stop - first), tile, width)
        _tile_to_rows(tile, len(tile), rows, first, width)


@kernel
def add_triangles(triangles: Array, grams: Array) -> None:
    """Add up the pieces' lower triangles, and write the whole symmetric matrices to `grams`."""
    for g in range(len(grams)):
        for i in range(grams.shape[1]):
            for j in range(i + 1):
                total = 0.0
                for piece in range(len(triangles)):
                    total += triangles[piece, g, i, j]
                grams[g, i, j] = grams[g, j, i] = total
