"""The interface behind which dense, sparse and incomplete data look alike."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from mfkit.data.entries import describe, stored
from mfkit.data.labels import NO_LABELS, Labels
from mfkit.data.tiles import DenseTile, Tile
from mfkit.support.arrays import Array
from mfkit.support.threads import map_shards, split

_T = TypeVar("_T")

#: Given a tile and the factors' parts for it, returns sums over the tile's entries.
Job: TypeAlias = Callable[..., tuple[Any, ...]]

# A tile of this size stays in cache, and is large enough for BLAS.
_STRIP, _TILE_ENTRIES = 256, 2**17
# A tile may be this narrow if that makes it contiguous.
_FEWEST_LINES = 48


#: Above this share of known entries, visiting the gaps beats a second product with all entries.
EVEN_SHARE = 0.93


class Evenness(NamedTuple):
    """Weights that are `usual`, one row or one column or one number, at all but listed entries.

    Attributes
    ----------
    departing : Data or None
        The listed entries, each with its weight less the usual one as its weight.
    least, most : float
        The range of those departures, and of zero.
    lowered : (ndarray, ndarray)
        For each row and each column, how many of its departures are negative.
    """

    usual: Array
    departing: "Data | None"
    least: float
    most: float
    lowered: tuple[Array, Array]


class Data(ABC):
    """A finite m × n matrix of float32 or float64, which nothing writes to.

    A side is 0 for the rows and the left factor, or 1 for the columns and the right factor.

    Attributes
    ----------
    matrix : ndarray or scipy.sparse.csr_array
        Zero where an entry is missing.
    squared_norm : float
    complete : bool
        Every entry is known, and has weight 1.
    lists_entries : bool
        Only the entries that `matrix` stores are known.
    has_observed_chunks : bool
        The data is on Dask, and was given in `Observed` chunks.
    largest_weight : float
    local : bool
        `matrix` is in this process. Otherwise it is a Dask array, and nothing may read it whole.
    origin : (int, int)
        For a chunk of a larger matrix, where its first entry lies in that.
    labels : Labels
        Those of the table that the user brought.
    """

    complete = True
    lists_entries = False
    has_observed_chunks = False
    largest_weight = 1.0
    local = True
    origin = (0, 0)
    labels: Labels = NO_LABELS

    def __init__(self, matrix: Any, squared_norm: float) -> None:
        self.matrix, self.squared_norm = matrix, squared_norm
        self.shape: tuple[int, int] = matrix.shape
        self.dtype: np.dtype[Any] = matrix.dtype

    @abstractmethod
    def cross(self, side: int, other: Array) -> Array:
        """Return the cross term of one side, given the other side's factor.

        That is ``other @ matrix.T`` or ``other @ matrix``, of shape (rank, ``shape[side]``).
        """

    @abstractmethod
    def patch(self, rows: slice, columns: slice) -> Array:
        """Return a rectangle of `matrix` as a dense array."""

    def weights_patch(self, rows: slice, columns: slice) -> Array | None:
        """Return the weights of a rectangle, or None where the data is `complete`."""
        return None

    def with_gaps(self) -> Array:
        """Return the whole matrix as a new dense array, with NaN where an entry is missing."""
        whole = slice(0, self.shape[0]), slice(0, self.shape[1])
        weights = self.weights_patch(*whole)
        return np.where(weights is None or weights > 0, self.patch(*whole), np.nan)

    def gathered(self) -> "Data":
        """Return this data in this process."""
        return self

    def visit_chunks(self, function: Callable[["Data"], _T]) -> list[_T]:
        """Call `function` on each chunk, where that is. Local data is its own only chunk."""
        return [function(self)]

    def map_chunks(self, function: Callable[["Data"], Any], dtype: Any) -> Any:
        """Return the matrix in which each chunk is replaced by ``function(chunk)``.

        That has the chunk's shape and holds `dtype`. On Dask, the result is a lazy Dask array.
        """
        return function(self)

    @property
    def span(self) -> tuple[slice, slice]:
        """The rows and the columns that a chunk takes up in the larger matrix."""
        (row, column), (m, n) = self.origin, self.shape
        return slice(row, row + m), slice(column, column + n)

    def as_given(self) -> tuple[Any, Any]:
        """Return the values and the weights in SciPy's and NumPy's own types, with NaN for gaps."""
        return self.matrix, None

    def known_counts(self, side: int) -> Array:
        """Return the number of known entries in each row or column."""
        return np.full(self.shape[side], self.shape[1 - side])

    @cached_property
    def known_share(self) -> float:
        """The share of the entries that are known."""
        return 1.0 if self.complete else float(self.known_counts(0).mean()) / self.shape[1]

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The smallest and the largest known entry."""
        return float(self.matrix.min()), float(self.matrix.max())

    @cached_property
    def nonzeros(self) -> int:
        """The number of entries that are known and not zero, however they are stored."""
        return int(np.count_nonzero(stored(self.matrix)))

    @cached_property
    def total_sum(self) -> float:
        """The sum of the known entries."""
        return float(self.cross(0, np.ones((1, self.shape[1]), self.dtype)).sum(dtype=np.float64))

    @property
    def mean(self) -> float:
        """The mean of the known entries."""
        return self.total_sum / (self.known_share * self.shape[0] * self.shape[1])

    @cached_property
    def stored_entries(self) -> "Data | None":
        """For complete sparse data, a view whose `map_strips` visits only what is stored."""
        return None

    @cached_property
    def evenness(self) -> Evenness | None:
        """The rule that the weights of incomplete data follow, if they follow one."""
        return None

    def describe(self, adjective: str) -> str:
        """Count and locate the "negative" entries."""
        return describe(self.matrix, stored(self.matrix) < 0, adjective, self.labels)

    def __sizeof__(self) -> int:
        """Tell Dask what it would cost to move this. Sparse data is held by columns too."""
        return int(stored(self.matrix).nbytes * (1 if isinstance(self.matrix, np.ndarray) else 3))

    def map_strips(
        self,
        side: int,
        job: Job,
        own: Sequence[Array],
        other: Sequence[Array],
        finish: Callable[[tuple[Any, ...], slice], _T],
    ) -> list[_T]:
        """Visit every known entry, without storing anything of the size of the data.

        `side` is cut into strips, and each strip into tiles. ``job(tile, *own, *other)`` gets the
        parts of this side's factors `own` and of the other side's factors `other` that meet the
        tile; only the tile's methods may read the latter. What it returns is added up over each
        strip. The result lists ``finish(sums, strip)`` in order. Strips run in parallel.
        """
        length, depth = self.shape[side], self.shape[1 - side]

        def visit(strip: slice) -> _T:
            parts = [x[:, strip] for x in own]
            sums = (
                job(self._tile(side, strip, at), *parts, *(y[:, at] for y in other))
                for at in _even_slices(0, depth, _TILE_ENTRIES // (strip.stop - strip.start))
            )
            return finish(add_up(sums), strip)

        width = max(
            _FEWEST_LINES if self._contiguous_side == side else _STRIP, _TILE_ENTRIES // depth
        )
        shards = map_shards(
            lambda start, stop: [visit(strip) for strip in _even_slices(start, stop, width)],
            split(length, _work(other, self.shape)),
        )
        return [outcome for shard in shards for outcome in shard]

    def gather(
        self, side: int, job: Job, own: Sequence[Array], other: Sequence[Array]
    ) -> list[Array]:
        """Return the ``(rank, length)`` arrays that `job` sums, as `map_strips` would in strips."""
        length, depth = self.shape[side], self.shape[1 - side]
        if self._contiguous_side != 1 - side or length > _TILE_ENTRIES // _FEWEST_LINES:
            strips = self.map_strips(side, job, own, other, lambda sums, strip: sums)
            return [np.concatenate(parts, axis=1) for parts in zip(*strips, strict=True)]

        # Tiles that span the whole side are contiguous, so they need no copy.
        def shard(start: int, stop: int) -> tuple[Any, ...]:
            return add_up(
                job(self._tile(side, slice(0, length), at), *own, *(y[:, at] for y in other))
                for at in _even_slices(start, stop, _TILE_ENTRIES // length)
            )

        sums = add_up(map_shards(shard, split(depth, _work(other, self.shape))))
        return [np.ascontiguousarray(each) for each in sums]

    def total(self, job: Job, left: Array, right: Array) -> tuple[Any, ...]:
        """Return the sums of ``job(tile, own, other)`` over all tiles. Either side may be own."""
        side = self._contiguous_side or 0
        own, other = (right, left) if side else (left, right)
        return add_up(self.map_strips(side, job, [own], [other], lambda sums, strip: sums))

    @property
    def _contiguous_side(self) -> int | None:
        """The side whose lines each lie in one piece in a dense array."""
        if not isinstance(self.matrix, np.ndarray):
            return None
        return int(self.matrix.strides[0] < self.matrix.strides[1])

    @cached_property
    def sample(self) -> tuple[Tile, tuple[Array, Array]]:
        """A small tile of rows and columns from all over the matrix, and which those are."""
        rows, columns = (np.unique(np.linspace(0, n - 1, 48, dtype=int)) for n in self.shape)
        places = self.origin[0] + rows[:, None], self.origin[1] + columns[None]
        values, weights = np.zeros((2, len(rows), len(columns)), self.dtype)
        pick = functools.partial(_picked, places[0][:, 0], places[1][0])
        for picked in self.visit_chunks(pick):
            for at, line, line_weights in picked:
                values[at], weights[at] = line, line_weights
        return DenseTile(values, None if self.complete else weights, 0, places), (rows, columns)

    def _tile(self, side: int, strip: slice, across: slice) -> Tile:
        where = (across, strip) if side else (strip, across)
        places = tuple(
            slice(at + w.start, at + w.stop) for at, w in zip(self.origin, where, strict=True)
        )
        return DenseTile(self.patch(*where), self.weights_patch(*where), side, places)


def _picked(rows: Array, columns: Array, chunk: Data) -> list[tuple[Any, Array, Any]]:
    """For each of `rows` in a chunk: where it lies in a sample, its values, and its weights."""
    down, across = (
        np.flatnonzero((at >= span.start) & (at < span.stop))
        for at, span in zip((rows, columns), chunk.span, strict=True)
    )
    own, picked = columns[across] - chunk.origin[1], []
    for index, row in zip(down, (rows[down] - chunk.origin[0]).tolist(), strict=True):
        line = slice(row, row + 1), slice(0, chunk.shape[1])
        values, weights = chunk.patch(*line), chunk.weights_patch(*line)
        picked.append(((index, across), values[0, own], 1 if weights is None else weights[0, own]))
    return picked


def add_up(terms: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Add tuples entry by entry."""
    return functools.reduce(lambda a, b: tuple(map(operator.add, a, b)), terms)


def _work(factors: Sequence[Array], shape: tuple[int, int]) -> float:
    """Return about how many operations a job takes on all entries."""
    return (2.0 * len(factors[0]) + 30) * shape[0] * shape[1]


def _even_slices(start: int, stop: int, most: int) -> list[slice]:
    size = -(-(stop - start) // -(-(stop - start) // max(most, 1)))
    return [slice(at, min(at + size, stop)) for at in range(start, stop, size)]
