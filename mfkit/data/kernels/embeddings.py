"""A block transposed and padded, for kernels that read one embedding at a time.

These kernels work on a *panel* of components at once: as many as fit in the vector registers.
"""

from typing import Any

import numpy as np

from mfkit.compiled import kernel, transpose
from mfkit.support.arrays import Array, aligned
from mfkit.support.threads import map_shards, split

# Moving an entry costs about as much as this many operations in BLAS.
_MOVE_COST = 32


def embed(x: Array, dtype: np.dtype[Any]) -> Array:
    """Return the columns of a block as rows, padded with zeros to whole cache lines."""
    embeddings = aligned((x.shape[1], len(x) + -len(x) % (64 // dtype.itemsize)), dtype)
    x = np.ascontiguousarray(x, dtype)
    map_shards(lambda a, b: _transpose(x, embeddings, a, b), split(x.shape[1], _MOVE_COST * x.size))
    return embeddings


@kernel
def _transpose(x: Array, out: Array, start: int, stop: int) -> None:
    """Copy columns `start` to `stop` of `x` into those rows of `out`, padding them with zeros."""
    rank = len(x)
    for first in range(start, stop, 8):  # eight columns make a whole cache line of a row of `x`
        squares = rank // 4 * 4 if first + 8 <= stop else 0
        for k in range(0, squares, 4):
            transpose(x, k, first, out, first, k)
            transpose(x, k, first + 4, out, first + 4, k)
        for j in range(np.uintp(first), np.uintp(min(first + 8, stop))):
            for k in range(np.uintp(squares), np.uintp(out.shape[1])):
                out[j, k] = x[k, j] if k < rank else 0
