"""Entries of a table, by their positions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfkit.support.arrays import Array

# `predict` takes this many entries at a time, which bounds its memory.
_BATCH = 2**15


def checked_positions(at: Any, shape: Sequence[int]) -> tuple[Array, ...]:
    """Return a user's array of positions for each axis, broadcast against each other."""
    if not isinstance(at, Sequence | np.ndarray) or len(at) != len(shape):
        raise ValueError(f"at must have an array of positions for each of the {len(shape)} axes.")
    try:
        arrays = np.broadcast_arrays(*at)
    except ValueError:
        raise ValueError(
            f"the arrays of at differ in shape: {[np.shape(x) for x in at]}."
        ) from None
    for axis, (x, size) in enumerate(zip(arrays, shape, strict=True)):
        if x.size and not (x.dtype.kind in "iu" and 0 <= x.min() <= x.max() < size):
            raise ValueError(
                f"the positions along axis {axis} must be integers from 0 to {size - 1}."
            )
    return tuple(x.astype(np.intp, copy=False) for x in arrays)


def predict(factors: Sequence[Array], rows: Array, columns: Array) -> Array:
    """Return ``(left @ right)[rows, columns]`` without forming the product."""
    left, right = factors
    out, embeddings = np.empty(len(rows), left.dtype), np.ascontiguousarray(right.T)
    for at in (slice(i, i + _BATCH) for i in range(0, len(rows), _BATCH)):
        out[at] = np.einsum("ik,ik->i", left[rows[at]], embeddings[columns[at]])
    return out
