"""Data that lists its known entries, so that time and memory grow only with their number."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from mfkit.data.base import Job, add_up
from mfkit.data.kernels import _sparse_kernels as _kernels
from mfkit.data.kernels._gram_kernels import sparse_grams
from mfkit.data.kernels.embeddings import embed
from mfkit.data.stores.compressed import CompressedData, row_shards
from mfkit.data.tiles import Tile, as_2d
from mfkit.support.arrays import Array
from mfkit.support.locks import cached_property
from mfkit.support.threads import map_shards

_T = TypeVar("_T")

# A strip holds about this many numbers: three for each entry, plus the job's sums for each row.
_STRIP_NUMBERS = 2**18
# A job is shared among threads from this many multiply-adds on.
_LEAST_SHARED = 3 * 10**6


class ObservedData(CompressedData):
    """A CSR array whose stored entries alone are known. `weights` has one number for each."""

    complete = False
    lists_entries = True

    def __init__(self, matrix: Any, squared_norm: float, weights: Array | None = None) -> None:
        super().__init__(matrix, squared_norm)
        self.weights = weights
        self.largest_weight = 1.0 if weights is None else float(weights.max(initial=0))

    @property
    def weight_matrix(self) -> Any:
        """The weights, as a CSR array."""
        weights = np.ones_like(self.matrix.data) if self.weights is None else self.weights
        pattern = self.matrix.indices, self.matrix.indptr
        return scipy.sparse.csr_array((weights, *pattern), shape=self.shape)

    def weights_patch(self, rows: slice, columns: slice) -> Array:
        return np.asarray(self.weight_matrix[rows, columns].toarray())

    @cached_property
    def _weights_by_column(self) -> Array | None:
        return None if self.weights is None else np.asarray(self.weight_matrix.T.tocsr().data)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        entries = self.matrix.data
        return (float(entries.min()), float(entries.max())) if len(entries) else (0.0, 0.0)

    def as_given(self) -> tuple[Any, Any]:
        return self.matrix, None if self.weights is None else self.weight_matrix

    def by_side(self, side: int) -> tuple[Any, Array | None]:
        """Return the CSR array with a row for each line of `side`, and its entries' weights."""
        return (self.transposed, self._weights_by_column) if side else (self.matrix, self.weights)

    def with_gaps(self) -> Array:
        table = np.full(self.shape, np.nan, self.dtype)
        table[self.matrix.tocoo().coords] = self.matrix.data
        return np.asarray(table)

    def known_counts(self, side: int) -> Array:
        return np.asarray(np.diff((self.transposed if side else self.matrix).indptr))

    def map_strips(
        self,
        side: int,
        job: Job,
        own: Sequence[Array],
        other: Sequence[Array],
        finish: Callable[[tuple[Any, ...], slice], _T],
    ) -> list[_T]:
        # The job may form a Gram matrix for each row.
        per_row = min(len(other[0]) ** 2, _STRIP_NUMBERS // 128)
        return self._map_strips(side, job, own, other, finish, per_row)

    def gather(
        self, side: int, job: Job, own: Sequence[Array], other: Sequence[Array]
    ) -> list[Array]:
        strips = self._map_strips(side, job, own, other, lambda sums, _: sums, len(other[0]))
        return [np.concatenate(parts, axis=1) for parts in zip(*strips, strict=True)]

    def total(self, job: Job, left: Array, right: Array) -> tuple[Any, ...]:
        return add_up(self._map_strips(0, job, [left], [right], lambda sums, _: sums, len(left)))

    def _map_strips(
        self,
        side: int,
        job: Job,
        own: Sequence[Array],
        other: Sequence[Array],
        finish: Callable[[tuple[Any, ...], slice], _T],
        per_row: int,
    ) -> list[_T]:
        """`map_strips`, for a job that holds about `per_row` numbers for each row."""
        matrix, weights = self.by_side(side)
        rank, embeddings = len(other[0]), [embed(y, self.dtype) for y in other]
        ranks = {id(padded): len(y) for padded, y in zip(embeddings, other, strict=True)}

        def visit(start: int, stop: int) -> _T:
            strip = slice(start, stop)
            tile = _SparseTile(matrix, weights, strip, ranks, side, self.origin)
            return finish(job(tile, *(x[:, strip] for x in own), *embeddings), strip)

        def shard(start: int, stop: int) -> list[_T]:
            entries = int(matrix.indptr[stop] - matrix.indptr[start])
            if 3 * entries + per_row * (stop - start) <= _STRIP_NUMBERS and start < stop:
                return [visit(start, stop)]
            size = 3 * matrix.indptr[start:stop].astype(int) + per_row * np.arange(stop - start)
            cuts = start + 1 + np.flatnonzero(np.diff(size // _STRIP_NUMBERS))
            edges = sorted({start, *cuts.tolist(), stop})
            return list(itertools.starmap(visit, itertools.pairwise(edges)))

        # The Python code in a job holds the GIL, so a small job is quicker on one thread.
        is_small = matrix.nnz * (rank + 10 + per_row // 8) < _LEAST_SHARED
        shards = map_shards(
            shard, [0, matrix.shape[0]] if is_small else row_shards(matrix, rank + 10)
        )
        return [outcome for outcomes in shards for outcome in outcomes]


def sample(pattern: Any, left: Array, right: Array) -> Any:
    """Return ``left @ right.T`` at the stored entries of a CSR array."""
    entries = np.zeros(pattern.nnz, left.dtype)
    padded = (
        np.ascontiguousarray(np.pad(x, ((0, 0), (0, -x.shape[1] % 8)))) for x in (left, right)
    )
    _kernels.sample(
        (pattern.indptr, pattern.indices, entries), next(padded), next(padded), left.shape[1]
    )
    return scipy.sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)


class _SparseTile(Tile):
    """The stored entries of some rows of a CSR array. `other` is laid out as `embed` returns it."""

    def __init__(
        self,
        matrix: Any,
        weights: Array | None,
        rows: slice,
        ranks: dict[int, int],
        side: int,
        origin: tuple[int, int],
    ) -> None:
        self._side, self._corner = side, (origin[side] + rows.start, origin[1 - side])
        stored = slice(matrix.indptr[rows.start], matrix.indptr[rows.stop])
        indptr = matrix.indptr[rows.start : rows.stop + 1] - stored.start
        self._pattern, self._count = (indptr, matrix.indices[stored]), len(indptr) - 1
        self._ranks = ranks  # of each array of embeddings, by its id, since they are padded
        self.values = matrix.data[stored]
        self.weights = None if weights is None else weights[stored]

    def predict(self, own: Array, other: Array) -> Array:
        rows = np.zeros((own.shape[1], len(own) + -len(own) % (32 // other.itemsize)), other.dtype)
        rows[:, : len(own)] = own.T
        predicted = np.zeros_like(self.values)
        _kernels.sample((*self._pattern, predicted), rows, other, len(own))
        return predicted

    def unweighted_cross(self, entries: Array, other: Array) -> Array:
        out = np.empty((self._ranks[id(other)], self._count), other.dtype)
        lines = *self._pattern, np.ascontiguousarray(entries, other.dtype)
        _kernels.multiply(lines, other, out, 0, self._count)
        return out

    def grams(self, entries: Array | None, other: Array) -> Array:
        return sparse_grams(*self._pattern, self.weighted(entries), other, self._ranks[id(other)])

    def line_sums(self, entries: Array) -> Array:
        return np.bincount(self._lines, self.weighted(entries), self._count).astype(float)[None]

    @cached_property
    def _lines(self) -> Array:
        """For each entry, the index of its row within the strip."""
        return np.repeat(np.arange(self._count), np.diff(self._pattern[0]))

    def cut(self, array: Any) -> Array:
        array = as_2d(array)
        places = [self._corner[0] + self._lines, self._corner[1] + self._pattern[1]]
        places = places[::-1] if self._side else places
        where = tuple(at * (size > 1) for at, size in zip(places, array.shape, strict=True))
        return np.asarray(array[where] if len(self.values) else [], self.values.dtype)
