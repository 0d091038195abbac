"""Dense products with a block of low rank.

BLAS first copies both operands into its own layout, which at a low rank takes about as long as the
arithmetic. So large products of that kind go to compiled kernels, and all others to BLAS.
"""

import functools
from typing import Any

import numpy as np

from mfkit.support.arrays import Array

# The ranks at which the kernels are used.
_RANKS = range(4, 31)
# Smaller matrices are not worth a compilation.
_LEAST_ENTRIES, _LEAST_SIDE = 70_000, 32


def suits_kernels(factor: Array, matrix: Array) -> bool:
    """Say whether the compiled kernels, and not BLAS, should multiply these two."""
    contiguous = matrix.flags.forc and matrix.flags.aligned
    return contiguous and factor.dtype == matrix.dtype and _is_thin(len(factor), matrix.shape)


def times(factor: Array, matrix: Array) -> Array:
    """Return ``factor @ matrix``, which may be a view of a larger array."""
    if not suits_kernels(factor, matrix):
        return np.asarray(factor @ matrix)
    (rank, length), padded = (len(factor), matrix.shape[1]), _padded_to_fives(factor)
    if matrix.flags.c_contiguous:
        width = (0,) * (64 // matrix.itemsize)
        out = np.empty((rank, length + -length % len(width)), matrix.dtype)
        _kernels().combine_rows(padded, _read_only(matrix), out, width)
    else:
        out = np.zeros((len(padded), length + length % 2), matrix.dtype)
        _kernels().dot_rows(padded, _read_only(matrix.T), out, (0,) * (32 // matrix.itemsize))
    return out[:rank, :length]


def product(left: Array, right: Array) -> Array:
    """Return ``left.T @ right`` in C order."""
    shape = left.shape[1], right.shape[1]
    if left.dtype != right.dtype or not _is_thin(len(left), shape):
        return np.asarray(left.T @ right)
    embeddings = _padded_to_fives(left.T)
    out = np.empty((len(embeddings), shape[1]), left.dtype)
    _kernels().expand(embeddings, _read_only(right), out, (0,) * (64 // out.itemsize))
    return out[: shape[0]]


def _is_thin(rank: int, shape: tuple[int, ...]) -> bool:
    return rank in _RANKS and shape[0] * shape[1] >= _LEAST_ENTRIES and min(shape) >= _LEAST_SIDE


def _padded_to_fives(x: Array) -> Array:
    """Return `x` in C order, with rows of zeros up to a multiple of five."""
    if len(x) % 5:
        x = np.concatenate([x, np.zeros((-len(x) % 5, x.shape[1]), x.dtype)])
    return _read_only(x)


def _read_only(x: Array) -> Array:
    """Return `x` read-only and in C order, so that each kernel is compiled for only one type."""
    view = np.ascontiguousarray(x).view()
    view.flags.writeable = False
    return view


@functools.cache
def _kernels() -> Any:
    from mfkit.data.kernels import _thin_kernels  # brings numba, which is slow to import

    return _thin_kernels
