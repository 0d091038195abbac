"""Data of which most entries are known, or which has a weight for every entry."""

from functools import cached_property
from typing import Any

import numpy as np

from mfkit.data.base import Data
from mfkit.support.arrays import Array


class _Masked(Data):
    complete = False

    def __init__(self, values: Data) -> None:
        super().__init__(values.matrix, values.squared_norm)
        self.values = values

    def cross(self, side: int, other: Array) -> Array:
        return self.values.cross(side, other)

    def patch(self, rows: slice, columns: slice) -> Array:
        return self.values.patch(rows, columns)


class WeightedData(_Masked):
    """Dense `values` with an array of `weights`, which is boolean for a plain mask."""

    def __init__(self, values: Data, weights: Array) -> None:
        super().__init__(values)
        self.weight_matrix, self.largest_weight = weights, float(weights.max())

    def weights_patch(self, rows: slice, columns: slice) -> Array:
        return self.weight_matrix[rows, columns]

    def as_given(self) -> tuple[Any, Any]:
        if self.weight_matrix.dtype == bool:
            return self.with_gaps(), None
        return self.matrix, self.weight_matrix

    def known_counts(self, side: int) -> Array:
        counts: Array = np.count_nonzero(self.weight_matrix, axis=1 - side)
        return counts

    @cached_property
    def extremes(self) -> tuple[float, float]:
        known = self.weight_matrix > 0
        low = self.matrix.min(where=known, initial=np.inf)
        return float(low), float(self.matrix.max(where=known, initial=-np.inf))


class GappedData(_Masked):
    """Sparse `values`, whose zeros are known, except where the sparse `gaps` holds a 1."""

    def __init__(self, values: Data, gaps: Data) -> None:
        super().__init__(values)
        self.gaps = gaps

    def weights_patch(self, rows: slice, columns: slice) -> Array:
        weights: Array = 1 - self.gaps.patch(rows, columns)
        return weights

    def as_given(self) -> tuple[Any, Any]:
        return self.matrix + np.nan * self.gaps.matrix, None

    def known_counts(self, side: int) -> Array:
        missing: Any = self.gaps.matrix.sum(axis=1 - side, dtype=int)
        return np.asarray(self.shape[1 - side] - missing)
