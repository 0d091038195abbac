"""Sparse data whose zeros are values."""

from functools import cached_property

from mfkit.data.base import Data
from mfkit.data.stores.compressed import CompressedData
from mfkit.data.stores.observed import ObservedData


class SparseData(CompressedData):
    """A CSR array of which every entry is known, whether it is stored or not."""

    @cached_property
    def stored_entries(self) -> Data:
        view = ObservedData(self.matrix, self.squared_norm)
        view.origin = self.origin
        return view
