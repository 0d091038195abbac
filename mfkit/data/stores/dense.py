"""Complete dense data, whose products are shared out among threads."""

import functools

import numpy as np

from mfkit.data.base import Data
from mfkit.data.kernels.thin import suits_kernels, times
from mfkit.support.arrays import Array
from mfkit.support.threads import map_shards, split

# From this many entries on, products at a low rank are worth the compilation of their kernels.
_LARGE = 500_000


class DenseData(Data):
    """An array in C or Fortran order."""

    def cross(self, side: int, other: Array) -> Array:
        matrix = self.matrix if side else self.matrix.T
        work = 2.0 * len(other) * matrix.size
        is_large = matrix.size >= _LARGE
        if is_large and matrix.flags.c_contiguous and suits_kernels(other, matrix):
            # Shards of whole rows are contiguous, as the kernels need them.
            shares = map_shards(
                lambda a, b: times(other[:, a:b], matrix[a:b]), split(len(matrix), work)
            )
            return np.ascontiguousarray(functools.reduce(np.add, shares))
        cross = np.empty((len(other), self.shape[side]), self.dtype)

        def multiply(start: int, stop: int) -> None:
            cross[:, start:stop] = (times if is_large else np.matmul)(other, matrix[:, start:stop])

        map_shards(multiply, split(self.shape[side], work))
        return cross

    def patch(self, rows: slice, columns: slice) -> Array:
        patch: Array = self.matrix[rows, columns]
        return patch
