"""A block transposed and padded, for kernels that read one embedding at a time.

These kernels work on a *panel* of components at once: as many as fit in the vector registers.
"""

import math
from typing import Any

import numpy as np

from mfkit.compiled import Width, inline, kernel, lanes, transpose
from mfkit.support.arrays import Array, aligned
from mfkit.support.threads import map_shards, split

# Sums for this many bytes of components fit in the vector registers.
_REGISTER_BYTES = 384
# Moving an entry costs about as much as this many operations in BLAS.
_MOVE_COST = 32


def embed(x: Array, dtype: np.dtype[Any]) -> Array:
    """Return the columns of a block as rows, padded with zeros to whole panels."""
    embeddings = aligned((x.shape[1], math.prod(_panels(len(x), dtype.itemsize))), dtype)
    x = np.ascontiguousarray(x, dtype)
    map_shards(lambda a, b: _transpose(x, embeddings, a, b), split(x.shape[1], _MOVE_COST * x.size))
    return embeddings


def panel_width(rank: int, dtype: np.dtype[Any]) -> Width:
    """Return how many components the product kernel sums at a time."""
    width, panels = _panels(rank, dtype.itemsize)
    half_line = 32 // dtype.itemsize
    return lanes(width - half_line if panels == 1 and rank <= width - half_line else width)


def _panels(rank: int, itemsize: int) -> tuple[int, int]:
    """Return the width and the number of equal panels that cover `rank` components."""
    panels = math.ceil(rank * itemsize / _REGISTER_BYTES)
    line = 64 // itemsize  # whole cache lines, so only a few widths need compiling
    return math.ceil(rank / panels / line) * line, panels


@kernel
def _transpose(x: Array, out: Array, start: int, stop: int) -> None:
    """Copy columns `start` to `stop` of `x` into those rows of `out`, padding them with zeros."""
    rank = len(x)
    squares, whole = rank // 4 * 4, start + (stop - start) // 8 * 8
    for j in range(start, whole, 8):  # eight columns make a whole cache line of a row of `x`
        for k in range(0, squares, 4):
            transpose(x, k, j, out, j, k)
            transpose(x, k, j + 4, out, j + 4, k)
        _finish_rows(x, out, j, j + 8, squares)
    _finish_rows(x, out, whole, stop, 0)


@inline
def _finish_rows(x: Array, out: Array, start: int, stop: int, done: int) -> None:
    """Copy the components from `done` on, one entry at a time, and write the padding."""
    for j in range(np.uintp(start), np.uintp(stop)):
        for k in range(np.uintp(done), np.uintp(len(x))):
            out[j, k] = x[k, j]
        for k in range(np.uintp(len(x)), np.uintp(out.shape[1])):
            out[j, k] = 0
