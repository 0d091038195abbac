"""Data with gaps or weights that keeps its whole matrix, with zeros in the gaps."""

from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.base import Data, WeightRule
from mfkit.data.entries import with_entries
from mfkit.data.sparse_weights import SparseWeights
from mfkit.legacy.migrations import Migrated
from mfkit.support.arrays import Array
from mfkit.support.locks import cached_property


class _Masked(Data):
    """Data that wraps the complete `values`, in which zeros stand for the gaps."""

    complete = False

    def __init__(self, values: Data) -> None:
        super().__init__(values.matrix, values.squared_norm)
        self.values = values

    def cross(self, side: int, other: Array) -> Array:
        return self.values.cross(side, other)

    def patch(self, rows: slice, columns: slice) -> Array:
        return self.values.patch(rows, columns)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        low, high = self.values.extremes
        if scipy.sparse.issparse(self.matrix) or low < 0 < high or self.known_share == 1:
            return low, high
        # A zero may stand for a gap. It counts as an extreme only if some known entry is zero.
        known = round(self.known_share * self.matrix.size)
        if not 0 < self.nonzeros == known:
            return low, high
        entries = self.matrix[self.matrix != 0]
        return float(entries.min()), float(entries.max())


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
        return self._counts[side]

    @cached_property
    def _counts(self) -> list[Array]:
        known = self.weight_matrix if self.weight_matrix.dtype == bool else self.weight_matrix > 0
        return [known.sum(axis=axis, dtype=np.int32).astype(int) for axis in (1, 0)]


class MostlyEvenData(Migrated, _Masked):
    """Dense or sparse `values`, whose weights follow a simple rule at all but a few entries.

    Attributes
    ----------
    usual : ndarray
        The rule: a 2-D array of weights that broadcasts against the values, such as one number or
        one column.
    exceptions : scipy.sparse.csr_array
        The weights of the entries that do not follow the rule. A stored zero is a gap.
    """

    def __init__(self, values: Data, usual: Array, exceptions: Any) -> None:
        super().__init__(values)
        self.usual, self.exceptions = usual, exceptions
        self.largest_weight = float(max(usual.max(), exceptions.data.max(initial=0)))

    @cached_property
    def departures(self) -> Any:
        """At each exception, its weight minus the usual weight, as a CSR array."""
        departures = self.exceptions.copy()
        departures.data -= np.broadcast_to(self.usual, self.shape)[departures.tocoo().coords]
        return departures

    @cached_property
    def weight_rule(self) -> WeightRule | None:
        from mfkit.data.stores.observed import ObservedData  # brings numba, which is slow to import

        if min(self.usual.shape) > 1:
            return None
        where, changes, corrections = self.exceptions.tocoo().coords, self.departures.data, None
        if len(changes):
            values = with_entries(self.exceptions, np.asarray(self.matrix[where]))
            corrections = ObservedData(values, 0.0, changes)
            corrections.origin = self.origin
        rows, columns = (
            np.bincount(where[s][changes < 0], minlength=self.shape[s]) for s in (0, 1)
        )
        least, most = float(changes.min(initial=0)), float(changes.max(initial=0))
        return WeightRule(self.usual, corrections, least, most, (rows, columns))

    def weights_patch(self, rows: slice, columns: slice) -> Array:
        from mfkit.data.kernels import _sparse_kernels as _kernels

        patch = np.array(np.broadcast_to(self.usual, self.shape)[rows, columns], order="C")
        arrays = self.exceptions.indptr, self.exceptions.indices, self.exceptions.data
        _kernels.scatter(*arrays, rows.start, columns.start, patch)
        return patch

    def as_given(self) -> tuple[Any, Any]:
        if self.exceptions.data.any():
            return self.matrix, SparseWeights(self.exceptions, float(self.usual[0, 0]))
        values, gaps = self.matrix.copy(), self.exceptions.tocoo()
        if scipy.sparse.issparse(values):
            values = values + scipy.sparse.coo_array((np.nan + gaps.data, gaps.coords), self.shape)
        else:
            values[gaps.coords] = np.nan
        return values, None if self.usual.size == 1 == self.usual[0, 0] else self.usual

    def known_counts(self, side: int) -> Array:
        return self._counts[side]

    @cached_property
    def _counts(self) -> list[Array]:
        return [self._count(side) for side in (0, 1)]

    def _count(self, side: int) -> Array:
        """Count each line's known entries by the rule, and then correct for the exceptions."""
        repeats = self.shape[1 - side] // self.usual.shape[1 - side]
        counts = np.count_nonzero(self.usual, axis=1 - side) * repeats
        lines = self.exceptions.tocoo().coords[side]
        # +1 where only the exception's weight is positive, and −1 where only the usual one is.
        changes = 1.0 * (self.exceptions.data > 0) - (self.exceptions.data > self.departures.data)
        return np.asarray(counts + np.bincount(lines, changes, self.shape[side]).astype(int))


GappedData = MostlyEvenData  # the name in pickles of an earlier release
