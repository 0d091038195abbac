"""Recommending by the users' own ids, for any estimator that scores pairs of rows and columns."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.utils.validation import check_is_fitted

from mfkit.core import Array, check_count, check_number
from mfkit.data import Data, Observed
from mfkit.data.build import as_data_or_empty, observed_if_sparse
from mfkit.data.ids import UNSEEN, Index, listed_ids
from mfkit.data.intake.tables import Table
from mfkit.data.labels import Labels, are_positions, as_ids, compare_labels
from mfkit.estimators.base import Estimator
from mfkit.estimators.features import feature_labels, record_features
from mfkit.support.arrays import unit_rows
from mfkit.support.errors import warn

# Scores are formed for about this many pairs at a time.
_PAIRS = 2**18
#: Up to this many new rows, `ridge_rows` is quicker than a solve.
FEW_ROWS = 30


class Recommender(Estimator):
    """An estimator that remembers the ids of its rows, and the columns at which each has an entry.

    A subclass calls `_remember_rows` in `fit`, and defines `_scores` and `_add_rows`.
    """

    #: Which columns each fitted row has: a sparse boolean matrix, or a dense one packed into bits.
    _has: Any
    #: The columns of the rows that `fold_in` has added or changed, which take the place of `_has`.
    _has_since: Mapping[int, Array] = MappingProxyType({})

    def _scores(self, rows: Array) -> Array:
        """Return the score of every column for these rows. The row −1 stands for an unseen id."""
        raise NotImplementedError

    def _owned(self, data: Data) -> Any:
        """Return a boolean matrix, dense or CSR, of what each row already has."""
        if data.lists_entries:
            return pattern(data.matrix)
        if scipy.sparse.issparse(data.matrix):  # its zeros are known, but no row "has" them
            return data.matrix != 0
        weights = data.weights_patch(slice(0, data.shape[0]), slice(0, data.shape[1]))
        return np.ones(data.shape, bool) if weights is None else weights > 0

    def _coded_lines(self, data: Data, side: int) -> dict[str, Array]:
        """Fit new rows (side 0) or columns, and return what each named attribute gets for them."""
        raise NotImplementedError

    def _remember_rows(self, data: Data) -> None:
        for name in ("_has", "_has_since", "_ids", "_room", "_coder"):
            self.__dict__.pop(name, None)
        if data.local:
            labels, owned, self._extremes = data.labels.rows, self._owned(data), data.extremes
            self._row_labels = None if labels is None else list(labels)
            self._has = owned if scipy.sparse.issparse(owned) else np.packbits(owned, axis=1)

    def __getstate__(self) -> dict[str, Any]:
        state = {
            k: x for k, x in super().__getstate__().items() if k not in ("_ids", "_room", "_coder")
        }
        return state | {k: copy.copy(state[k]) for k in ("_has_since", "_row_labels") if k in state}

    def _count(self, side: int) -> int:
        return int(self.components_.shape[1] if side else len(self.embedding_))

    def _labels(self, side: int) -> Sequence[Any] | None:
        return feature_labels(self) if side else self._row_labels

    def _index(self, side: int) -> Index:
        """Return the labels of the rows or of the columns, or their positions if there are none."""
        known = self.__dict__.setdefault("_ids", {})
        if side not in known:
            known[side] = Index(self._labels(side) or range(self._count(side)))
        index: Index = known[side]
        return index

    def _check_remembers(self) -> None:
        check_is_fitted(self)
        if not hasattr(self, "_has"):
            raise ValueError(
                f"this {type(self).__name__} does not know its rows' ids and entries, since it was "
                "fitted by an earlier release or to a Dask array. Refit it, on data in memory."
            )

    def _positions(self, side: int, name: str, ids: Any, *, all_known: bool = False) -> Array:
        """Return where the ids are, with −1 for one that the model has not seen."""
        if self._labels(side) is None and not all(
            isinstance(x, int | np.integer) and x >= 0 for x in listed_ids(name, ids)
        ):
            raise ValueError(
                f"{name} must be positions from 0, since the fitted data had no labels there."
            )
        return self._index(side).find(name, ids, all_known=all_known)

    def _pairs(self, row_ids: Any, column_ids: Any) -> tuple[Array, Array]:
        self._check_remembers()
        rows = self._positions(0, "row_ids", row_ids)
        columns = self._positions(1, "column_ids", column_ids)
        if len(rows) != len(columns) and 1 not in (len(rows), len(columns)):
            raise ValueError(f"row_ids has {len(rows)} ids, but column_ids has {len(columns)}.")
        rows, columns = np.broadcast_arrays(rows, columns)
        return rows, columns

    def _clipped(self, values: Array, clip: Any) -> Array:
        if clip is None or isinstance(clip, bool | np.bool_):
            return np.clip(values, *self._extremes) if clip else values
        if np.shape(clip) != (2,):
            raise TypeError(f"clip must be True or the two ends of the scale, not {clip!r}.")
        low = check_number("the low end of clip", clip[0], -math.inf, ends="[]")
        return np.clip(values, low, check_number("the high end of clip", clip[1], low, ends="[]"))

    def recommend(
        self,
        row_ids: Any,
        n: int = 10,
        *,
        among: Any = None,
        exclude: Any = None,
        return_scores: bool = False,
    ) -> Any:
        """Return the best columns for some rows, leaving out those that a row already has.

        Parameters
        ----------
        row_ids : sequence
            Labels of the fitted data, or positions where it had none. An id that was not fitted
            gets the columns that are best in general.
        n : int, default=10
            How many columns each row gets. It is an error if a row has fewer left.
        among : sequence, default=None
            The ids of the only columns to rank, such as those in stock. Each must be known.
        exclude : sequence, default=None
            The ids of columns to leave out. Unknown ones do no harm.
        return_scores : bool, default=False
            Whether to return the columns' scores too.

        Returns
        -------
        ndarray of shape (len(row_ids), n)
            The columns' labels, or else their positions. The best comes first. With
            `return_scores`, a pair of those and of their scores.
        """
        self._check_remembers()
        rows, n = self._positions(0, "row_ids", row_ids), check_count("n", n)
        barred = np.full(self._count(1), among is not None)
        if among is not None:
            barred[self._positions(1, "among", among, all_known=True)] = False
        if exclude is not None:
            barred[(places := self._positions(1, "exclude", exclude))[places >= 0]] = True

        def scores(part: Array) -> Array:
            owned = barred | self._owned_by(part)
            if (left := len(barred) - owned.sum(axis=1)).min() < n:
                row = (
                    self._index(0).labels[part[left.argmin()]]
                    if part[left.argmin()] >= 0
                    else "new"
                )
                raise ValueError(
                    f"row {row!r} has only {left.min()} columns left to recommend, fewer than "
                    f"n={n}."
                )
            return np.where(owned, -np.inf, self._scores(part))

        found = self._top(rows, scores, n)
        return found if return_scores else found[0]

    def similar(self, column_ids: Any, n: int = 10, *, return_scores: bool = False) -> Any:
        """Return the columns whose embeddings have the largest cosines with those of others.

        Parameters
        ----------
        column_ids : sequence
            Labels of the fitted columns, or positions where there were none.
        n : int, default=10
            How many each gets. A column is not its own neighbour.
        return_scores : bool, default=False
            Whether to return the cosines too.

        Returns
        -------
        ndarray of shape (len(column_ids), n)
            As for `recommend`.
        """
        self._check_remembers()
        columns = self._positions(1, "column_ids", column_ids, all_known=True)
        if check_count("n", n) >= len(units := unit_rows(self.components_.T)):
            raise ValueError(f"n must be less than the {len(units)} columns, not {n}.")

        def cosines(part: Array) -> Array:
            return np.where(part[:, None] == np.arange(len(units)), -np.inf, units[part] @ units.T)

        found = self._top(columns, cosines, n)
        return found if return_scores else found[0]

    def _top(self, queries: Array, score: Callable[[Array], Array], n: int) -> tuple[Array, Array]:
        """Return the ids and the scores of each query's `n` best columns."""
        best, scores = np.empty((len(queries), n), np.int64), np.empty((len(queries), n))
        size = max(_PAIRS // self._count(1), 1)
        for at in (slice(first, first + size) for first in range(0, len(queries), size)):
            costs = -score(queries[at])
            top = np.sort(np.argpartition(costs, n - 1, axis=1)[:, :n], axis=1)
            order = np.argsort(np.take_along_axis(costs, top, 1), axis=1, kind="stable")
            best[at] = np.take_along_axis(top, order, 1)
            scores[at] = -np.take_along_axis(costs, best[at], 1)
        labels = feature_labels(self)
        return best if labels is None else _as_array(labels)[best], scores

    def _owned_by(self, rows: Array) -> Array:
        """Return which columns some rows have. The row −1 has none."""
        owned = np.zeros((len(rows), self._count(1)), bool)
        part = self._has[rows[fitted := (rows >= 0) & (rows < self._has.shape[0])]]
        part = part.toarray() if scipy.sparse.issparse(part) else np.unpackbits(part, axis=1)
        owned[fitted, : part.shape[1]] = part[:, : owned.shape[1]]
        for at, row in enumerate(rows.tolist() if self._has_since else ()):
            if row in self._has_since:
                owned[at] = False
                owned[at, self._has_since[row]] = True
        return owned

    def fold_in(self, X: Any, axis: int = 0) -> Self:
        """Add rows or columns to the model, without changing what it has learned of the others.

        Parameters
        ----------
        X : matrix or Observed
            New rows of the fitted columns or, with ``axis=1``, new columns of the fitted rows.
            Those with labels are known by them from now on, and replace any fitted one of the same
            label. Without labels, or under a frame's ``RangeIndex``, they get the next positions.
            An `Observed` from a long table need not have all of the fitted ids.
        axis : {0, 1}, default=0
            0 adds rows, such as users, and 1 adds columns, such as items.

        Returns
        -------
        self
            The estimator, changed in place.
        """
        self._check_remembers()
        if check_count("axis", axis, 0) > 1:
            raise ValueError(f"axis must be 0 or 1, not {axis}.")
        data, what = self._new_columns(X) if axis else self._new_rows(X), ("row", "column")[axis]
        new, count = data.labels[axis], self._count(axis)
        if new is None or (isinstance(new, range) and not isinstance(X, Observed)):
            if not are_positions(self._labels(axis)):
                raise ValueError(
                    f"X has no {what} labels, but the fitted {what}s are known by theirs."
                )
            new = range(count, count + data.shape[axis])
        if len(set(as_ids(new))) < len(new):
            raise ValueError(f"a {what} label of X repeats.")
        places = self._index(axis).find(f"the {what}s of X", list(new), may_be_new=True)
        parts = self._coded_lines(data, axis)
        fresh = [label for label, at in zip(new, places, strict=True) if at == UNSEEN]
        places[places == UNSEEN] = count + np.arange(len(fresh))
        self._note_owned(scipy.sparse.csr_array(self._owned(data)), places, axis)
        for name, part in parts.items():
            self._put(name, part, places, axis, count + len(fresh))
        self._index(axis).extend(fresh)
        unlabelled = self._labels(axis) is None and fresh == list(range(count, count + len(fresh)))
        labels = None if unlabelled else self._index(axis).labels
        if axis:
            record_features(self, self._count(1), labels and list(labels))
            self.__dict__.pop("_coder", None)
        else:
            self._row_labels = labels
        return self

    def _note_owned(self, owned: Any, places: Array, axis: int) -> None:
        since = self.__dict__.setdefault("_has_since", {})
        for at in range(owned.shape[0]):
            columns = owned.indices[owned.indptr[at] : owned.indptr[at + 1]]
            if not axis:
                since[int(places[at])] = columns
            elif len(columns) or places.min() < self._count(1):
                before = np.flatnonzero(self._owned_by(np.array([at]))[0])
                since[at] = np.concatenate([np.setdiff1d(before, places), places[columns]])

    def _put(self, name: str, part: Array, places: Array, axis: int, count: int) -> None:
        """Write rows or columns of an attribute, which grows into spare room as a list does."""
        old, room = getattr(self, name), self.__dict__.setdefault("_room", {})
        whole, used = room.get(name, (None, None))
        if used is not old or axis or count > len(whole):
            lines = old.T if axis else old
            whole = np.empty((count + (count // 4 + 16) * (not axis), *lines.shape[1:]), old.dtype)
            whole[: len(lines)] = lines
        whole[places] = part.T if axis else part
        room[name] = whole, np.ascontiguousarray(whole.T) if axis else whole[:count]
        setattr(self, name, room[name][1])

    def _new_columns(self, given: Any) -> Data:
        if isinstance(given, Observed) and given.labels.rows is not None:
            given = self._on_fitted(given, 0)
        values, labels = self._table(given)
        values = observed_if_sparse(values) if self._fitted_observed else values
        data = self._checked(as_data_or_empty(Table(values, labels), 0, name="X"), False)
        if data.shape[0] != self._count(0):
            raise ValueError(f"X has {data.shape[0]} rows, but the model has {self._count(0)}.")
        compare_labels("X", "the rows", labels.rows, "the fitted data", self._row_labels)
        return data

    def _new_rows(self, given: Any, *, nonnegative: bool = False) -> Data:
        check_is_fitted(self)
        if isinstance(given, Observed) and given.labels.columns is not None:
            given = self._on_fitted(given, 1)
        return super()._new_rows(given, nonnegative=nonnegative)

    def _on_fitted(self, given: Observed, side: int) -> Observed:
        """Lay out a long table on the fitted rows or columns.

        It has only those that occur in it.
        """
        ids, what = list(given.labels[side] or ()), ("rows", "columns")[side]
        places = self._index(side).find(f"the {what} of X", ids, may_be_new=True)
        if (places < 0).any():
            warn(
                f"{np.count_nonzero(places < 0)} of the {what} of X were not fitted (the first is "
                f"{ids[int(np.argmax(places < 0))]!r}), so their entries are left out."
            )
        entries = given.sparse.tocoo()
        where, shape, labels = list(entries.coords), list(given.shape), list(given.labels)
        where[side] = places[where[side]]
        shape[side], labels[side] = self._count(side), self._labels(side)
        kept = where[side] >= 0
        coordinates = [x[kept] for x in where]
        moved = Observed(scipy.sparse.csr_array((entries.data[kept], coordinates), tuple(shape)))
        moved.labels = Labels(*labels)
        return moved


def ridge_rows(lines: Any, weights: Array, targets: Array, components: Array, gram: Array) -> Array:
    """Minimise ``xᵀ·gram·x/2 + Σ (weight·(y·x)²/2 − target·(y·x))`` for each row of a CSR array.

    The sum is over the row's entries, and y is a column of `components`. This is what `encode`
    does under L2 alone, without the milliseconds that it takes to set up a problem.
    """
    found = np.empty((lines.shape[0], len(components)), components.dtype)
    for row, span in enumerate(itertools.pairwise(lines.indptr)):
        y = components[:, lines.indices[at := slice(*span)]].astype(float)
        found[row] = np.linalg.solve(gram + y * weights[at] @ y.T, y @ targets[at])
    return found


def pattern(matrix: Any) -> Any:
    """Return a boolean CSR array that is true where the CSR array `matrix` stores an entry."""
    arrays = np.ones(matrix.nnz, bool), matrix.indices.copy(), matrix.indptr.copy()
    return scipy.sparse.csr_array(arrays, matrix.shape)


def _as_array(labels: Sequence[Any]) -> Array:
    """Return labels as an array of integers, or else of the objects themselves."""
    integers = all(type(x) is int and abs(x) < 2**63 for x in labels)
    return np.fromiter(labels, np.int64 if integers else object, len(labels))
