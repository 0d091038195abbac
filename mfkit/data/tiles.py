"""A tile: some entries of the data, and the three products that any loss needs with them."""

import functools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.thin import product, times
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

    @property
    def compact_weights(self) -> Array | None:
        """`weights`, which for a plain mask may be booleans."""
        return self.weights

    def pull_weighted(self, entries: Array, other: Array) -> Array:
        """`pull`, for entries that have been multiplied by their weights already."""
        raise NotImplementedError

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

    `places` index its entries in the whole matrix: two slices, or two arrays that broadcast.
    """

    def __init__(
        self, values: Array, weights: Array | None, side: int, places: tuple[Any, ...]
    ) -> None:
        self._places = places
        self._flipped, self._side = bool(side), side
        if values.strides[0] < values.strides[1]:  # Fortran order is cheaper to copy transposed
            values, self._flipped = values.T, not side
            weights = None if weights is None else weights.T
        self.values = np.ascontiguousarray(values)
        self._given_weights = weights

    @functools.cached_property
    def weights(self) -> Array | None:  # type: ignore[override]
        given = self._given_weights
        return None if given is None else np.ascontiguousarray(given, self.values.dtype)

    @property
    def compact_weights(self) -> Array | None:
        return None if self._given_weights is None else np.ascontiguousarray(self._given_weights)

    def predict(self, own: Array, other: Array) -> Array:
        return product(other, own) if self._flipped else product(own, other)

    def pull(self, entries: Array, other: Array) -> Array:
        return self.pull_weighted(self.weighted(entries), other)

    def pull_weighted(self, entries: Array, other: Array) -> Array:
        return times(other, entries if self._flipped else entries.T)

    def grams(self, entries: Array | None, other: Array) -> Array:
        from mfkit.data._gram_kernels import dense_grams

        weights = self.weighted(entries)
        return dense_grams(weights.T if self._flipped else weights, other)

    def line_sums(self, entries: Array) -> Array:
        sums = self.weighted(entries).sum(axis=0 if self._flipped else 1, dtype=np.float64)
        return np.asarray(sums[None])

    def cut(self, array: Any) -> Array:
        array = as_2d(array)
        spans = zip(self._places, array.shape, strict=True)
        part = array[
            tuple(at if n > 1 else slice(1) if isinstance(at, slice) else 0 * at for at, n in spans)
        ]
        part = part.toarray() if scipy.sparse.issparse(part) else part
        part = part if self._flipped == bool(self._side) else part.T
        return np.broadcast_to(part.astype(self.values.dtype, copy=False), self.values.shape)


def as_2d(array: Any) -> Any:
    """Return a sparse matrix as it is, and anything else as the 2-D array that it broadcasts as."""
    return array if scipy.sparse.issparse(array) else np.atleast_2d(np.asarray(array))
