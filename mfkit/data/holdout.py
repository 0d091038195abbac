"""Known entries as lists: to hide some of them, and to predict them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from mfkit.data.base import Data
from mfkit.data.build import as_data
from mfkit.data.intake import Observed
from mfkit.support.arrays import Array

_BATCH = 2**15


class Entries(NamedTuple):
    """Some entries of a matrix."""

    rows: Array
    columns: Array
    values: Array

    def select(self, which: Array) -> "Entries":
        """Return the entries that `which` marks."""
        return Entries(*(array[which] for array in self))

    def as_data(self, shape: tuple[int, int]) -> Data:
        """Return the matrix of which only these entries are known."""
        return as_data(Observed(scipy.sparse.coo_array((self.values, self[:2]), shape)), 0)


def known_entries(data: Data) -> Entries:
    """List every known entry."""
    if data.lists_entries:
        rows, columns = data.matrix.tocoo().coords
        return Entries(rows, columns, data.matrix.data)
    table = data.with_gaps()
    rows, columns = np.nonzero(~np.isnan(table))
    return Entries(rows, columns, table[rows, columns])


def hold_out(
    data: Data, share: float, random: np.random.Generator, sides: Sequence[int] = (0, 1)
) -> tuple[Data, Entries]:
    """Hide about `share` of the known entries, but never all of a line's on one of `sides`."""
    if data.complete and scipy.sparse.issparse(data.matrix):
        # Zeros count too, so hide only as many entries as a few times those that are stored.
        size = data.shape[0] * data.shape[1]
        count = max(min(round(share * size), 5 * data.matrix.nnz), 1)
        rows, columns = np.divmod(np.unique(random.integers(size, size=count)), data.shape[1])
        hidden = _sparing(
            Entries(rows, columns, np.asarray(data.matrix[rows, columns])), data, sides
        )
        gaps = np.full(len(hidden.rows), np.nan, data.dtype)
        return as_data(
            data.matrix + scipy.sparse.coo_array((gaps, hidden[:2]), data.shape), 0
        ), hidden
    entries = known_entries(data)
    drawn = np.flatnonzero(random.random(len(entries.rows)) < share)
    drawn = _sparing(entries.select(drawn)._replace(values=drawn), data, sides).values
    if data.lists_entries:
        kept = np.ones(len(entries.rows), bool)
        kept[drawn] = False
        return entries.select(kept).as_data(data.shape), entries.select(drawn)
    seen = data.with_gaps()
    seen[entries.select(drawn)[:2]] = np.nan
    return as_data(seen, 0), entries.select(drawn)


def _sparing(hidden: Entries, data: Data, sides: Sequence[int]) -> Entries:
    """Put back the entries of any line that would be left with none."""
    for side in sides:
        counts = np.bincount(hidden[side], minlength=data.shape[side])
        hidden = hidden.select((counts < data.known_counts(side))[hidden[side]])
    return hidden


def predict(factors: Sequence[Array], rows: Array, columns: Array) -> Array:
    """Return ``(left @ right)[rows, columns]`` without forming the product."""
    left, right = factors
    out, embeddings = np.empty(len(rows), left.dtype), np.ascontiguousarray(right.T)
    for at in (slice(i, i + _BATCH) for i in range(0, len(rows), _BATCH)):
        out[at] = np.einsum("ik,ik->i", left[rows[at]], embeddings[columns[at]])
    return out
