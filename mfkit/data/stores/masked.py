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
    """Sparse `values`, whose zeros are known, except where the sparse `gaps` holds a 1.

    `weights`, if there are any, have the data's shape, and may be one row or column broadcast.
    """

    weights: Array | None = None

    def __init__(self, values: Data, gaps: Data, weights: Array | None = None) -> None:
        super().__init__(values)
        self.gaps, self.weights = gaps, weights
        if weights is not None:
            self.largest_weight = float(unbroadcast(weights).max())

    def weights_patch(self, rows: slice, columns: slice) -> Array:
        known: Array = 1 - self.gaps.patch(rows, columns)
        return known if self.weights is None else known * self.weights[rows, columns]

    def as_given(self) -> tuple[Any, Any]:
        weights = None if self.weights is None else unbroadcast(self.weights)
        return self.matrix + np.nan * self.gaps.matrix, weights

    def known_counts(self, side: int) -> Array:
        counts: Any = self.shape[1 - side]
        if self.weights is not None:
            compact = unbroadcast(self.weights)
            counts = np.count_nonzero(compact, axis=1 - side) * (counts // compact.shape[1 - side])
        return np.asarray(counts - self.gaps.matrix.sum(axis=1 - side, dtype=int))


def unbroadcast(array: Array) -> Array:
    """Return the one row or column that a broadcast array repeats, or else the array."""
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
