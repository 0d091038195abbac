"""The kernels of `FusedSweeps`, which do all of an iteration's work on one tile at a time."""

from typing import Any

import numpy as np

from mfkit.compiled import (
    Width,
    add_scaled,
    clip,
    dot,
    inline,
    kernel,
    load,
    multiply_row,
    prefetch,
    store,
    transpose,
)
from mfkit.core import Array
from mfkit_standard.kernels._sweep import Rule, copy_in, copy_out, sweep_tile

#: The `indptr`, `indices` and `data` of a CSR array.
Lines = tuple[Array, Array, Array]


@inline
def _rows_to_tile(rows: Array, first: Any, rank: int, tile: Array, width: Width) -> None:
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
    products: Array,
    tiles: Array,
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
    products, tiles : ndarray
        Scratch: a padded row for each column of a tile, and three padded tiles and two more rows.

    Returns
    -------
    float
        If `is_last`, the inner product of the plain result with the cross term; else 0.
    """
    gram, curvatures, form, orders, enough = rule
    rank, size, padded = len(gram), len(width), ahead.shape[1]
    cross, x = tiles[:padded], tiles[padded : 2 * padded]
    before, scratch = tiles[2 * padded : 3 * padded], tiles[3 * padded :]
    overlap = 0.0
    for first in range(start, stop, size):
        count = min(size, stop - first)
        for k in range(rank):  # these arrive from main memory while the product is formed
            prefetch(plain, k, first, width)
        for k in range(0, padded):
            prefetch(ahead, first, k * size, width)
        for i in range(count):
            multiply_row(lines, first + i, other, rank, products, i)
        _rows_to_tile(products, np.intp(0), rank, cross, width)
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
