"""A tile: some entries of the data, and the three products that any loss needs with them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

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

    def cut(self, array: Any) -> Array:
        """Return the tile's entries of an array that broadcasts against the data, like `values`."""
        raise NotImplementedError

    def weighted(self, entries: Array | None) -> Array:
        """Return `entries` times the weights."""
        if entries is None:
            return np.ones_like(self.values) if self.weights is None else self.weights
        entries = entries.astype(self.values.dtype, copy=False)
        return entries if self.weights is None else entries * self.weights


class DenseTile(Tile):
    """A rectangle of the matrix, whose rows (`side` 0) or columns (1) are the strip.

    `corner` is where its first entry lies in the whole matrix.
    """

    def __init__(
        self, values: Array, weights: Array | None, side: int, corner: tuple[int, int]
    ) -> None:
        self._where = [slice(at, at + size) for at, size in zip(corner, values.shape, strict=True)]
        self._flipped, self._side = bool(side), side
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

    def cut(self, array: Any) -> Array:
        array = as_2d(array)
        spans = zip(self._where, array.shape, strict=True)
        part = array[tuple(where if size > 1 else slice(None) for where, size in spans)]
        part = part.toarray() if scipy.sparse.issparse(part) else part
        part = part if self._flipped == bool(self._side) else part.T
        return np.broadcast_to(part.astype(self.values.dtype, copy=False), self.values.shape)


def as_2d(array: Any) -> Any:
    """Return a sparse matrix as it is, and anything else as the 2-D array that it broadcasts as."""
    return array if scipy.sparse.issparse(array) else np.atleast_2d(np.asarray(array))
