"""Tiles: small parts of the data, with the products that a loss needs on them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.kernels.thin import product, times
from mfkit.support.arrays import Array
from mfkit.support.deprecation import renamed_members
from mfkit.support.locks import cached_property


@renamed_members(pull="cross")
class Tile(ABC):
    """A small part of the data, on which a job of `Data.map_strips` runs.

    A tile holds the entries where a strip of lines of one side meets some lines of the other side.
    The first side is called the tile's *own*. A tile may be a dense rectangle, or the stored
    entries of some sparse rows, and its methods hide the difference. Users do not build tiles.

    Attributes
    ----------
    values : ndarray
        The entries, contiguous in memory. Their shape and order depend on the kind of tile, so
        combine them only entry by entry, with arrays that the tile's methods return.
    weights : ndarray or None
        The weight of each of `values`, or None if all weights are 1.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.data import as_data
    >>> def squared_error(tile, own, other):
    ...     return (tile.weighted((tile.predict(own, other) - tile.values) ** 2).sum(),)
    >>> data = as_data([[1.0, 2.0], [3.0, np.nan]], rank=1)
    >>> float(data.total(squared_error, np.ones((1, 2)), np.ones((1, 2)))[0])
    5.0
    """

    values: Array
    weights: Array | None

    @abstractmethod
    def predict(self, own: Array, other: Array) -> Array:
        """Return the product of the two blocks at the tile's entries.

        Parameters
        ----------
        own : ndarray of shape (rank, lines)
            The part of the own side's block that belongs to the strip.
        other : ndarray
            The part of the other side's block that the job received.

        Returns
        -------
        ndarray
            A new array, laid out like `values`.
        """

    def cross(self, entries: Array, other: Array) -> Array:
        """Multiply a number at each entry, and its weight, with the other block.

        For `values` this gives the cross term. For the loss's derivatives it gives the gradient.

        Parameters
        ----------
        entries : ndarray
            A number for each entry, laid out like `values`.
        other : ndarray
            The part of the other side's block that the job received.

        Returns
        -------
        ndarray of shape (rank, lines)
            For each line of the strip, ``Σ weight · entry · y`` over its entries, where y is the
            entry's embedding in `other`.
        """
        return self.unweighted_cross(self.weighted(entries), other)

    @abstractmethod
    def grams(self, entries: Array | None, other: Array) -> Array:
        """Return a weighted Gram matrix of the other block for each line of the strip.

        Parameters
        ----------
        entries : ndarray or None
            A number for each entry, laid out like `values`. None stands for ones.
        other : ndarray
            The part of the other side's block that the job received.

        Returns
        -------
        ndarray of shape (lines, rank, rank)
            For each line, ``Σ weight · entry · y yᵀ`` over its entries, where y is the entry's
            embedding in `other`.
        """

    @property
    def compact_weights(self) -> Array | None:
        """The same as `weights`, except that a mask of zeros and ones may stay boolean."""
        return self.weights

    def unweighted_cross(self, entries: Array, other: Array) -> Array:
        """Return, for each line, ``Σ entry · y`` over its entries. The weights are not applied.

        Parameters
        ----------
        entries : ndarray
            A number for each entry, laid out like `values`.
        other : ndarray
            The part of the other side's block that the job received.

        Returns
        -------
        ndarray of shape (rank, lines)
            The sums, where y is the entry's embedding in `other`.
        """
        raise NotImplementedError

    def line_sums(self, entries: Array) -> Array:
        """Return the weighted sum of some numbers over each line of the strip.

        Parameters
        ----------
        entries : ndarray
            A number for each entry, laid out like `values`.

        Returns
        -------
        ndarray of shape (1, lines)
            ``Σ weight · entry``, in float64.
        """
        raise NotImplementedError

    def cut(self, array: Any) -> Array:
        """Return the entries of another array at the places of this tile.

        Parameters
        ----------
        array : array-like or sparse array
            Anything that broadcasts against the whole data.

        Returns
        -------
        ndarray
            Laid out like `values`. It may be a read-only view.
        """
        raise NotImplementedError

    def weighted(self, entries: Array | None) -> Array:
        """Multiply a number at each entry by that entry's weight.

        Parameters
        ----------
        entries : ndarray or None
            A number for each entry, laid out like `values`. None stands for ones.

        Returns
        -------
        ndarray
            The products, in the data's dtype. It may be `entries` or `weights` itself.
        """
        if entries is None:
            return np.ones_like(self.values) if self.weights is None else self.weights
        entries = entries.astype(self.values.dtype, copy=False)
        return entries if self.weights is None else entries * self.weights


class DenseTile(Tile):
    """A dense rectangle of the matrix. The strip is its rows if `side` is 0, or else its columns.

    `places` indexes the rectangle in the whole matrix: two slices, or two index arrays that
    broadcast against each other.
    """

    def __init__(
        self, values: Array, weights: Array | None, side: int, places: tuple[Any, ...]
    ) -> None:
        self._places = places
        # `_flipped` says that the lines of the strip are the columns of `self.values`.
        self._flipped, self._side = bool(side), side
        if values.strides[0] < values.strides[1]:  # Fortran order is cheaper to copy transposed
            values, self._flipped = values.T, not side
            weights = None if weights is None else weights.T
        self.values = np.ascontiguousarray(values)
        self._given_weights = weights

    @cached_property
    def weights(self) -> Array | None:  # type: ignore[override]
        given = self._given_weights
        return None if given is None else np.ascontiguousarray(given, self.values.dtype)

    @property
    def compact_weights(self) -> Array | None:
        return None if self._given_weights is None else np.ascontiguousarray(self._given_weights)

    def predict(self, own: Array, other: Array) -> Array:
        return product(other, own) if self._flipped else product(own, other)

    def unweighted_cross(self, entries: Array, other: Array) -> Array:
        return times(other, entries if self._flipped else entries.T)

    def grams(self, entries: Array | None, other: Array) -> Array:
        from mfkit.data.kernels._gram_kernels import dense_grams

        weights = self.weighted(entries)
        return dense_grams(weights.T if self._flipped else weights, other)

    def line_sums(self, entries: Array) -> Array:
        sums = self.weighted(entries).sum(axis=0 if self._flipped else 1, dtype=np.float64)
        return np.asarray(sums[None])

    def cut(self, array: Any) -> Array:
        array = as_2d(array)
        spans = zip(self._places, array.shape, strict=True)
        # An axis of length 1 broadcasts, so it is read at index 0 wherever the tile lies.
        part = array[
            tuple(at if n > 1 else slice(1) if isinstance(at, slice) else 0 * at for at, n in spans)
        ]
        part = part.toarray() if scipy.sparse.issparse(part) else part
        part = part if self._flipped == bool(self._side) else part.T
        return np.broadcast_to(part.astype(self.values.dtype, copy=False), self.values.shape)


def as_2d(array: Any) -> Any:
    """Return a number or a vector as a matrix of one row, and any matrix as it is."""
    return array if scipy.sparse.issparse(array) else np.atleast_2d(np.asarray(array))
