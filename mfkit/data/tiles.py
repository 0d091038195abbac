"""A tile: some entries of the data, and the three products that any loss needs with them."""

from abc import ABC, abstractmethod

import numpy as np

from mfkit.support.arrays import Array


class Tile(ABC):
    """The entries where a strip of one side, its own, meets a part of the other side.

    Attributes
    ----------
    values : ndarray
        Contiguous, in a layout that is the tile's own business.
    weights : ndarray like `values`, or None
    """

    values: Array
    weights: Array | None

    @abstractmethod
    def predict(self, own: Array, other: Array) -> Array:
        """Return the product of the factors at the tile's entries, laid out like `values`."""

    @abstractmethod
    def pull(self, entries: Array, other: Array) -> Array:
        """Return ``Σ weight · entry · y`` over the embeddings y of `other`: (rank, strip)."""

    @abstractmethod
    def grams(self, entries: Array | None, other: Array) -> Array:
        """Return ``Σ weight · entry · y yᵀ``, with None for entries of 1: (strip, rank, rank)."""

    def line_sums(self, entries: Array) -> Array:
        """Return ``Σ weight · entry`` for each line of the strip, in float64: (1, strip)."""
        raise NotImplementedError

    def weighted(self, entries: Array | None) -> Array:
        """Return `entries` times the weights."""
        if entries is None:
            return np.ones_like(self.values) if self.weights is None else self.weights
        entries = entries.astype(self.values.dtype, copy=False)
        return entries if self.weights is None else entries * self.weights


class DenseTile(Tile):
    """A rectangle of the matrix, whose rows (`side` 0) or columns (1) are the strip."""

    def __init__(self, values: Array, weights: Array | None, side: int) -> None:
        self._flipped = bool(side)
        if values.strides[0] < values.strides[1]:  # Fortran order is cheaper to copy transposed
            values, self._flipped = values.T, not side
            weights = None if weights is None else weights.T
        self.values = np.ascontiguousarray(values)
        self.weights = None if weights is None else np.ascontiguousarray(weights, values.dtype)

    def predict(self, own: Array, other: Array) -> Array:
        product: Array = other.T @ own if self._flipped else own.T @ other
        return product

    def pull(self, entries: Array, other: Array) -> Array:
        entries = self.weighted(entries)
        product: Array = other @ (entries if self._flipped else entries.T)
        return product

    def grams(self, entries: Array | None, other: Array) -> Array:
        from mfkit.data._gram_kernels import dense_grams

        weights = self.weighted(entries)
        return dense_grams(weights.T if self._flipped else weights, other)

    def line_sums(self, entries: Array) -> Array:
        sums = self.weighted(entries).sum(axis=0 if self._flipped else 1, dtype=np.float64)
        return np.asarray(sums[None])
