"""Dense data: products are BLAS calls on shards."""

import numpy as np

from mfkit.data.base import Data
from mfkit.support.arrays import Array
from mfkit.support.threads import map_shards, split


class DenseData(Data):
    """An array in C or Fortran order."""

    def cross(self, side: int, other: Array) -> Array:
        matrix = self.matrix if side else self.matrix.T
        cross = np.empty((len(other), self.shape[side]), self.dtype)
        map_shards(
            lambda a, b: np.matmul(other, matrix[:, a:b], out=cross[:, a:b]),
            split(self.shape[side], 2.0 * len(other) * matrix.size),
        )
        return cross

    def patch(self, rows: slice, columns: slice) -> Array:
        patch: Array = self.matrix[rows, columns]
        return patch
