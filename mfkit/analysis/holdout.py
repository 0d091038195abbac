"""Listing the known entries, hiding some of them for validation, and predicting them.

The work is done chunk by chunk, so data on Dask stays there, and so do its hidden entries.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mfkit.core.loss import Loss
from mfkit.data.base import Data
from mfkit.data.build import as_data_or_empty
from mfkit.data.intake import Observed
from mfkit.data.intake.tables import Table
from mfkit.data.positions import Entries as Entries
from mfkit.data.positions import known_entries as known_entries
from mfkit.data.positions import predict as predict
from mfkit.data.tiles import Tile
from mfkit.support.arrays import Array, inner


class LineSums(NamedTuple):
    """The sums of some entries over each row and over each column, and the sum of their squares."""

    rows: Array
    columns: Array
    squares: float


def line_sums(data: Data, entries_of: Callable[[Data], Entries] = known_entries) -> LineSums:
    """Add up, in float64, the entries that `entries_of` lists for each chunk."""
    rows, columns, squares = np.zeros(data.shape[0]), np.zeros(data.shape[1]), 0.0
    for span, sums in data.visit_chunks(partial(_chunk_sums, entries_of)):
        rows[span[0]] += sums.rows
        columns[span[1]] += sums.columns
        squares += sums.squares
    return LineSums(rows, columns, squares)


def _chunk_sums(
    entries_of: Callable[[Data], Entries], chunk: Data
) -> tuple[tuple[slice, slice], LineSums]:
    entries = entries_of(chunk)
    values = entries.values.astype(np.float64, copy=False)
    rows, columns = (np.bincount(entries[side], values, chunk.shape[side]) for side in (0, 1))
    return chunk.span, LineSums(rows, columns, inner(values, values))


def hold_out(
    data: Data,
    share: float,
    random: np.random.Generator,
    sides: Sequence[int] = (0, 1),
    *,
    in_pairs: bool = False,
) -> tuple[Data, Data]:
    """Split the known entries at random into those to fit and those to validate on.

    Return two `Data` without weights: one with gaps in place of the hidden entries, and one in
    which only those are known. About `share` of the entries are hidden. A row (0) or column (1) of
    `sides` that would lose all of its entries keeps them all. The choice does not depend on the
    chunks, or on whether the data is on Dask.
    """
    is_sparse = data.local and scipy.sparse.issparse(data.matrix) and not data.lists_entries
    among_zeros = (is_sparse or data.stored_entries is not None) and not in_pairs
    if among_zeros:
        # The zeros are known too, and a share of all of them might not fit in memory as a list.
        share = min(share, max(5 * data.nonzeros, 1) / math.prod(data.shape))
    nothing = np.zeros(data.shape[0], bool), np.zeros(data.shape[1], bool)
    draw = _Draw(int(random.integers(2**63)), share, among_zeros, nothing, in_pairs)
    counts = line_sums(data, draw.marks)
    rows, columns = ((counts[side] >= data.known_counts(side)) & (side in sides) for side in (0, 1))
    draw = draw._replace(spared=(rows, columns))
    weights = data.as_given()[1]
    seen, hidden = (
        as_data_or_empty(Table(data.map_chunks(part, data.dtype), data.labels), 0, weights)
        for part in (draw.seen, draw.hidden)
    )
    return seen, hidden


class _Draw(NamedTuple):
    """The choice of entries to hide, as a function of `key` and of their places in the matrix.

    So every chunk can work out its own part. `among_zeros` is set for complete sparse data, which
    has too many known entries to decide on each. `spared` marks the rows and the columns in which
    nothing is hidden.
    """

    key: int
    share: float
    among_zeros: bool
    spared: tuple[Array, Array]
    #: Whether an entry is hidden together with its mirror image.
    in_pairs: bool = False

    def marks(self, chunk: Data) -> Entries:
        """List the hidden entries with the value 1, so that `line_sums` counts them."""
        hidden = self._entries(chunk)
        return hidden._replace(values=np.ones(len(hidden.rows)))

    def hidden(self, chunk: Data) -> Observed:
        """Return the chunk in which only the hidden entries are known."""
        return Observed(self._entries(chunk).as_sparse(chunk.shape))

    def seen(self, chunk: Data) -> Any:
        """Return the chunk with gaps in place of the hidden entries."""
        if chunk.lists_entries:
            kept = chunk.matrix.copy()
            kept.data[self._positions(chunk)[0]] = np.nan
            return Observed(kept)
        hidden = self._entries(chunk)
        if self.among_zeros:
            gaps = hidden._replace(values=np.full_like(hidden.values, np.nan))
            return chunk.as_given()[0] + gaps.as_sparse(chunk.shape)
        table = chunk.with_gaps()
        table[hidden[:2]] = np.nan
        return table

    def _entries(self, chunk: Data) -> Entries:
        """List the hidden entries of a chunk."""
        if chunk.lists_entries:
            return self._positions(chunk)[1]
        if self.among_zeros:
            rows, columns = self._one_in_each_run(chunk)
            values = chunk.as_given()[0][rows, columns] if len(rows) else np.empty(0, chunk.dtype)
        else:
            of_rows, of_columns = self._tags(chunk)
            drawn = np.flatnonzero(self._is_drawn(of_rows[:, None] ^ of_columns))
            rows, columns = np.divmod(drawn, chunk.shape[1])
            values = chunk.with_gaps()[rows, columns]
        entries = Entries(rows, columns, np.asarray(values))
        return entries.select(~np.isnan(entries.values) & ~self._spares(chunk, entries))

    def _positions(self, chunk: Data) -> tuple[Array, Entries]:
        """Return the hidden entries' positions among a chunk's stored entries, and the entries."""
        matrix, (of_rows, of_columns) = chunk.matrix, self._tags(chunk)
        tags = np.repeat(of_rows, np.diff(matrix.indptr)) ^ of_columns[matrix.indices]
        at = np.flatnonzero(self._is_drawn(tags))
        rows = np.searchsorted(matrix.indptr, at, side="right") - 1
        entries = Entries(rows, matrix.indices[at], matrix.data[at])
        hidden = ~self._spares(chunk, entries)
        return at[hidden], entries.select(hidden)

    def _tags(self, chunk: Data) -> list[Array]:
        """Return 32 random bits for each row and each column. An entry's tag is their xor."""
        sides = zip((0, not self.in_pairs), chunk.span, strict=True)
        steps = (2 * np.arange(at.start, at.stop) + side for side, at in sides)
        return [(2**32 * _uniform(self.key, each)).astype(np.uint32) for each in steps]

    def _is_drawn(self, tags: Array) -> Array:
        """Say which entries are hidden, given their tags."""
        # The multiplication mixes the bits. Without it, rows whose tags begin with the same bits
        # would hide the same columns.
        drawn = tags * np.uint32(0x9E3779B1) < np.uint32(self.share * 2**32)
        return np.asarray(drawn & (tags > 0) if self.in_pairs else drawn)  # 0 is the diagonal

    def _spares(self, chunk: Data, entries: Entries) -> Array:
        """Say which of `entries` lie in a row or a column that is spared."""
        rows, columns = (self.spared[side][chunk.span[side]][entries[side]] for side in (0, 1))
        return np.asarray(rows | columns)

    def _one_in_each_run(self, chunk: Data) -> tuple[Array, Array]:
        """Choose entries of sparse data in time that follows the number chosen.

        The flattened matrix is cut into runs of 1/share entries, and one place is drawn from each
        run. Return the rows and the columns of those places that lie in the chunk.
        """
        (rows, across), width = chunk.span, chunk.shape[1]
        starts = np.arange(rows.start, rows.stop) * len(self.spared[1]) + across.start
        # The margin keeps rounding from losing a run at the chunk's edge.
        runs = (starts * self.share).astype(np.int64)[:, None] + np.arange(
            -1, math.ceil((width + 1) * self.share) + 2
        )
        places = np.floor((runs + _uniform(self.key, runs)) / self.share).astype(np.int64)
        columns = places - starts[:, None]
        inside = (columns >= 0) & (columns < width)
        inside[:, 1:] &= columns[:, 1:] > columns[:, :-1]  # neighbouring runs may share an entry
        return np.nonzero(inside)[0], columns[inside]


def _uniform(key: int, counters: Array) -> Array:
    """Return the numbers in [0, 1) at the positions `counters` of the SplitMix64 stream `key`.

    NumPy's generators cannot jump to many positions at once.
    """
    x = counters.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(key)
    for shift, multiplier in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        x ^= x >> np.uint64(shift)
        x *= np.uint64(multiplier)
    x ^= x >> np.uint64(31)
    return np.asarray((x >> np.uint64(11)) * 2.0**-53)


def held_out_error(hidden: Data, factors: Sequence[Array], loss: Loss) -> float:
    """Return the relative error with which two factors predict what `hold_out` has hidden."""
    squares, size = hidden.total(partial(_squared_error, loss), factors[0].T, factors[1])
    return math.sqrt(squares / (size or 1.0))


def _squared_error(loss: Loss, tile: Tile, x: Array, y: Array) -> tuple[float, float]:
    errors = loss.cut(tile.cut).expected(tile.predict(x, y)) - tile.values.astype(np.float64)
    return inner(tile.weighted(errors), errors), inner(tile.weighted(tile.values), tile.values)
