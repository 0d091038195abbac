"""The `Data` interface, behind which dense, sparse, incomplete and Dask data look alike."""

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from mfkit.data.entries import describe, stored
from mfkit.data.labels import NO_LABELS, Labels
from mfkit.data.tiles import DenseTile, Tile
from mfkit.support.arrays import Array
from mfkit.support.locks import cached_property
from mfkit.support.threads import map_shards, split

_T = TypeVar("_T")

#: A function ``job(tile, *factors)`` that returns a tuple of sums over the entries of one tile. It
#: receives only those columns of each block that belong to the tile.
Job: TypeAlias = Callable[..., tuple[Any, ...]]

# The usual number of lines in a strip, and of entries in a tile. Such a tile stays in the
# processor's cache, and is large enough for BLAS to be efficient.
_STRIP_LINES, _TILE_ENTRIES = 256, 2**17
# A strip may have this few lines if its tiles are then contiguous in memory, and need no copy.
_FEWEST_LINES = 48
# The most rows, and the most columns, in `Data.sample`.
_SAMPLE_LINES = 48

#: If at least this share of the entries is known, it is cheaper to treat the data as complete and
#: correct for each gap than to apply a mask to all entries.
EVEN_SHARE = 0.93


class WeightRule(NamedTuple):
    """A description of weights that follow a simple rule, except at a few listed entries.

    A gap counts as an entry of weight zero.

    Attributes
    ----------
    usual : ndarray of shape (1, 1), (m, 1) or (1, n)
        The rule: one weight for all entries, one for each row, or one for each column.
    corrections : Data or None
        The exceptions, if there are any. Each has its value in the data, and as its weight the
        difference between its true weight and the usual one.
    least, most : float
        The most negative and the most positive of those differences, or 0 if none has that sign.
    lowered : tuple of two ndarrays, of shapes (m,) and (n,)
        For each row and each column, how many of its entries weigh less than usual.
    """

    usual: Array
    corrections: "Data | None"
    least: float
    most: float
    lowered: tuple[Array, Array]


class Data(ABC):
    """A checked m × n matrix of float32 or float64, which may have weights and missing entries.

    Build one with `as_data`. Its entries are finite, and nothing writes to them.

    The methods share a few terms. A *side* is 0 for the rows and the left factor, or 1 for the
    columns and the right factor. A *line* is a row or a column. A *gap* is an entry that is missing
    or has weight zero, and all other entries are *known*. Factors are passed as blocks, of shape
    ``(rank, m)`` or ``(rank, n)``.

    Parameters
    ----------
    matrix : ndarray or scipy.sparse.csr_array of shape (m, n)
        The entries, with zeros in the gaps.
    squared_norm : float
        The sum of the squares of the known entries, without their weights.

    Attributes
    ----------
    shape : tuple of two ints
        The numbers of rows and of columns.
    dtype : numpy.dtype
        float32 or float64.
    complete : bool
        Whether every entry is known, and has weight 1.
    lists_entries : bool
        Whether `matrix` is sparse, and only the entries that it stores are known.
    has_observed_chunks : bool
        Whether the data is on Dask, and was given in `Observed` chunks.
    largest_weight : float
        The largest weight of any entry.
    local : bool
        Whether `matrix` is in this process. If not, it is a Dask array and must not be read whole.
    origin : tuple of two ints
        For a chunk of a larger matrix, the row and the column at which it begins in that matrix.
    labels : Labels
        The row and column labels of the user's table.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.data import as_data
    >>> data = as_data([[1.0, 2.0], [3.0, np.nan]], rank=1)
    >>> data.complete, data.known_counts(0).tolist()
    (False, [2, 1])
    >>> data.cross(0, np.ones((1, 2))).tolist()
    [[3.0, 3.0]]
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
        """Multiply the data with one side's block, to get the cross term of the other side.

        Weights are not applied, and gaps count as zeros.

        Parameters
        ----------
        side : {0, 1}
            The side whose cross term is wanted.
        other : ndarray of shape (rank, shape[1 - side])
            The block of the other side, in the data's dtype.

        Returns
        -------
        ndarray of shape (rank, shape[side])
            ``other @ matrix.T`` for side 0, and ``other @ matrix`` for side 1.
        """

    @abstractmethod
    def patch(self, rows: slice, columns: slice) -> Array:
        """Return a rectangle of `matrix` as a dense array.

        Parameters
        ----------
        rows, columns : slice
            The rectangle. Each slice has an explicit start and stop.

        Returns
        -------
        ndarray of the rectangle's shape
            The entries, with zeros in the gaps. It may be a view, so do not write to it.
        """

    def weights_patch(self, rows: slice, columns: slice) -> Array | None:
        """Return the weights of a rectangle as a dense array.

        Parameters
        ----------
        rows, columns : slice
            The rectangle. Each slice has an explicit start and stop.

        Returns
        -------
        ndarray of the rectangle's shape, or None
            The weights, which may be booleans, with zeros in the gaps. None if the data is
            `complete`.
        """
        return None

    def with_gaps(self) -> Array:
        """Return the whole matrix as a new dense array, with NaN in the gaps.

        Returns
        -------
        ndarray of shape (m, n)
            A copy, even where the data is sparse.
        """
        whole = slice(0, self.shape[0]), slice(0, self.shape[1])
        weights = self.weights_patch(*whole)
        return np.where(weights is None or weights > 0, self.patch(*whole), np.nan)

    def gathered(self) -> "Data":
        """Return the same data held in this process, fetching it from Dask if it is there.

        Returns
        -------
        Data
            Data that is `local`.
        """
        return self

    def visit_chunks(self, function: Callable[["Data"], _T]) -> list[_T]:
        """Call a function on each chunk of the data, in the process that holds the chunk.

        Data that is not on Dask has one chunk, which is itself.

        Parameters
        ----------
        function : callable
            Takes a chunk, as a local `Data`.

        Returns
        -------
        list
            The result for each chunk.
        """
        return [function(self)]

    def map_chunks(self, function: Callable[["Data"], Any], dtype: Any) -> Any:
        """Return the matrix in which each chunk is replaced by ``function(chunk)``.

        Parameters
        ----------
        function : callable
            Takes a chunk, as a local `Data`, and returns a matrix of the same shape.
        dtype : numpy.dtype
            The dtype of those matrices, which Dask must know in advance.

        Returns
        -------
        matrix of shape (m, n)
            A lazy Dask array if the data is on Dask, and otherwise what `function` returned.
        """
        return function(self)

    @property
    def span(self) -> tuple[slice, slice]:
        """The rows and the columns that a chunk takes up in the larger matrix."""
        (row, column), (m, n) = self.origin, self.shape
        return slice(row, row + m), slice(column, column + n)

    def as_given(self) -> tuple[Any, Any]:
        """Return the values and the weights in forms that a user could have passed.

        Returns
        -------
        values : ndarray, scipy.sparse.csr_array or Dask array of shape (m, n)
            Each gap is NaN, has weight zero, or is not stored (if `lists_entries`).
        weights : array, SparseWeights or None
            What to pass as ``weights=`` with these values.
        """
        return self.matrix, None

    def known_counts(self, side: int) -> Array:
        """Count the known entries in each row or column.

        Parameters
        ----------
        side : {0, 1}
            0 for the rows, and 1 for the columns.

        Returns
        -------
        ndarray of int, of shape (shape[side],)
            The count for each line.
        """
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
        """A view whose `map_strips` skips unstored zeros; None unless complete and sparse."""
        return None

    @cached_property
    def weight_rule(self) -> WeightRule | None:
        """The rule that the weights follow; None if they follow none, or the data is complete."""
        return None

    def describe(self, adjective: str) -> str:
        """Say, for an error message, how many entries are negative and where the first one is.

        Parameters
        ----------
        adjective : str
            The word for those entries. Pass "negative".

        Returns
        -------
        str
            Such as "2 negative entries (the first at row 0, column 3)".
        """
        return describe(self.matrix, stored(self.matrix) < 0, adjective, self.labels)

    def __sizeof__(self) -> int:
        """Estimate the bytes held, for Dask. Sparse data also has indices and a transpose."""
        return int(stored(self.matrix).nbytes * (1 if isinstance(self.matrix, np.ndarray) else 3))

    def map_strips(
        self,
        side: int,
        job: Job,
        own: Sequence[Array],
        other: Sequence[Array],
        finish: Callable[[tuple[Any, ...], slice], _T],
    ) -> list[_T]:
        """Run a job over every known entry, without forming an array of the data's size.

        The lines of one side are cut into strips, and each strip into tiles. The job's results are
        added up over the tiles of each strip. Strips run in parallel.

        Parameters
        ----------
        side : {0, 1}
            The side that is cut into strips.
        job : callable
            ``job(tile, *own, *other)`` returns a tuple of sums over one `Tile`. It receives the
            part of each block that belongs to the tile. It may pass the parts of `other` to the
            tile's methods, but must not read them itself, since their layout depends on the tile.
        own : sequence of ndarrays of shape (rank, shape[side])
            Blocks of this side.
        other : sequence of ndarrays of shape (rank, shape[1 - side])
            Blocks of the other side. There must be at least one.
        finish : callable
            ``finish(sums, strip)`` receives the sums of one strip, and the slice of its lines.

        Returns
        -------
        list
            What `finish` returned for each strip, in order.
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
            _FEWEST_LINES if self._contiguous_side == side else _STRIP_LINES, _TILE_ENTRIES // depth
        )
        shards = map_shards(
            lambda start, stop: [visit(strip) for strip in _even_slices(start, stop, width)],
            split(length, _work(other, self.shape)),
        )
        return [outcome for shard in shards for outcome in shard]

    def gather(
        self, side: int, job: Job, own: Sequence[Array], other: Sequence[Array]
    ) -> list[Array]:
        """Run a job that returns sums for each line, and join those over the whole side.

        Parameters
        ----------
        side : {0, 1}
            The side whose lines get the sums.
        job : callable
            As for `map_strips`. It returns a tuple of arrays with a column for each line of the
            tile.
        own, other : sequence of ndarrays
            The blocks of this side and of the other side, as for `map_strips`.

        Returns
        -------
        list of ndarrays
            For each array that the job returns, one with ``shape[side]`` columns.
        """
        length, depth = self.shape[side], self.shape[1 - side]
        if self._contiguous_side != 1 - side or length > _TILE_ENTRIES // _FEWEST_LINES:
            strips = self.map_strips(side, job, own, other, lambda sums, strip: sums)
            return [np.concatenate(parts, axis=1) for parts in zip(*strips, strict=True)]

        # The array is contiguous along the other side. So cut that side, and let each tile span all
        # lines of this one: such tiles need no copy.
        def shard(start: int, stop: int) -> tuple[Any, ...]:
            return add_up(
                job(self._tile(side, slice(0, length), at), *own, *(y[:, at] for y in other))
                for at in _even_slices(start, stop, _TILE_ENTRIES // length)
            )

        sums = add_up(map_shards(shard, split(depth, _work(other, self.shape))))
        return [np.ascontiguousarray(each) for each in sums]

    def total(self, job: Job, left: Array, right: Array) -> tuple[Any, ...]:
        """Run a job over every known entry, and add up its results.

        Parameters
        ----------
        job : callable
            ``job(tile, own, other)`` returns a tuple of numbers. Either block may be passed as
            `own`.
        left : ndarray of shape (rank, m)
            The block of the rows.
        right : ndarray of shape (rank, n)
            The block of the columns.

        Returns
        -------
        tuple
            The sums over all tiles.
        """
        side = self._contiguous_side or 0
        own, other = (right, left) if side else (left, right)
        return add_up(self.map_strips(side, job, [own], [other], lambda sums, strip: sums))

    @property
    def _contiguous_side(self) -> int | None:
        """0 for a dense array in C order, 1 for one in Fortran order, and None otherwise."""
        if not isinstance(self.matrix, np.ndarray):
            return None
        return int(self.matrix.strides[0] < self.matrix.strides[1])

    @cached_property
    def sample(self) -> tuple[Tile, tuple[Array, Array]]:
        """A small tile of evenly spaced rows and columns, with the indices of both."""
        rows, columns = (
            np.unique(np.linspace(0, n - 1, _SAMPLE_LINES, dtype=int)) for n in self.shape
        )
        places = self.origin[0] + rows[:, None], self.origin[1] + columns[None]
        values, weights = np.zeros((2, len(rows), len(columns)), self.dtype)
        pick = functools.partial(_sample_of_chunk, places[0][:, 0], places[1][0])
        for picked in self.visit_chunks(pick):
            for at, line, line_weights in picked:
                values[at], weights[at] = line, line_weights
        return DenseTile(values, None if self.complete else weights, 0, places), (rows, columns)

    def _tile(self, side: int, strip: slice, across: slice) -> Tile:
        """Return the tile where the lines `strip` of one side meet `across` of the other."""
        where = (across, strip) if side else (strip, across)
        places = tuple(
            slice(at + w.start, at + w.stop) for at, w in zip(self.origin, where, strict=True)
        )
        return DenseTile(self.patch(*where), self.weights_patch(*where), side, places)


def _sample_of_chunk(rows: Array, columns: Array, chunk: Data) -> list[tuple[Any, Array, Any]]:
    """Return a chunk's share of `Data.sample`, as (place in the sample, values, weights) by row."""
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
    """Estimate how many operations a job takes on all entries."""
    return (2.0 * len(factors[0]) + 30) * shape[0] * shape[1]


def _even_slices(start: int, stop: int, most: int) -> list[slice]:
    """Cut a range into the fewest slices of at most `most` items, and of about equal length."""
    count = math.ceil((stop - start) / max(most, 1))
    size = math.ceil((stop - start) / count)
    return [slice(at, min(at + size, stop)) for at in range(start, stop, size)]
