"""Recommending by the users' own ids, for any estimator that scores pairs of rows and columns."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.utils.validation import check_is_fitted

from mfkit.core import Array, check_count, check_number
from mfkit.data import Data, Observed
from mfkit.data.labels import Labels
from mfkit.estimators.base import Estimator
from mfkit.estimators.features import feature_labels
from mfkit.support.errors import warn

# Scores are formed for about this many pairs at a time.
_PAIRS = 2**18
_UNSEEN, _REPEATED = -1, -2


class Recommender(Estimator):
    """An estimator that remembers the ids of its rows, and the columns at which each has an entry.

    A subclass calls `_remember_rows` in `fit`, and defines `_scores` and `_add_rows`.
    """

    #: Which columns each fitted row has: a sparse boolean matrix, or a dense one packed into bits.
    _has: Any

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

    def _add_rows(self, X: Any) -> tuple[Data, dict[str, Array]]:
        """Fit new rows. Return them as checked, and the rows to append to each named attribute."""
        raise NotImplementedError

    def _remember_rows(self, data: Data) -> None:
        self.__dict__.pop("_has", None)
        if not data.local:
            return
        labels, owned, self._extremes = data.labels.rows, self._owned(data), data.extremes
        self._row_labels = None if labels is None else list(labels)
        self._has = owned if scipy.sparse.issparse(owned) else np.packbits(owned, axis=1)
        self._indexes: dict[int, dict[Any, int]] = {}

    def _check_remembers(self) -> None:
        check_is_fitted(self)
        if not hasattr(self, "_has"):
            raise ValueError(
                f"this {type(self).__name__} does not know its rows' ids and entries, since it was "
                "fitted by an earlier release or to a Dask array. Refit it, on data in memory."
            )

    def _positions(self, side: int, name: str, ids: Any) -> Array:
        """Return where the ids are, with −1 for one that the model has not seen."""
        labels = feature_labels(self) if side else self._row_labels
        listed = _listed(name, ids)
        if labels is None:
            if not all(isinstance(x, int | np.integer) and x >= 0 for x in listed):
                raise ValueError(
                    f"{name} must be positions from 0, since the fitted data had no labels there."
                )
            places = np.array(listed, np.int64)
            return np.where(
                places < (self._has.shape[0], self.n_features_in_)[side], places, _UNSEEN
            )
        index = self._indexes.get(side) or _index(labels)
        self._indexes[side] = index
        places = np.array([index.get(x, _UNSEEN) for x in listed], np.int64)
        if (places == _REPEATED).any():
            label = listed[int(np.argmax(places == _REPEATED))]
            raise ValueError(f"{name} has {label!r}, which the fitted data has more than once.")
        if listed and places.max() < 0 and isinstance(listed[0], str) != isinstance(labels[0], str):
            warn(f"none of {name} is known: they look like {listed[0]!r}, not like {labels[0]!r}.")
        return places

    def _pairs(self, row_ids: Any, column_ids: Any) -> tuple[Array, Array]:
        self._check_remembers()
        rows, columns = (
            self._positions(0, "row_ids", row_ids),
            self._positions(1, "column_ids", column_ids),
        )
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

    def recommend(self, row_ids: Any, n: int = 10) -> Array:
        """Return the best columns for some rows, leaving out those that a row already has.

        Parameters
        ----------
        row_ids : sequence
            Labels of the fitted data, or positions where it had none. An id that was not fitted
            gets the columns that are best in general.
        n : int, default=10
            How many columns each row gets. It is an error if a row has fewer left.

        Returns
        -------
        ndarray of shape (len(row_ids), n)
            The columns' labels, or else their positions. The best comes first.
        """
        self._check_remembers()
        ids, n, width = _listed("row_ids", row_ids), check_count("n", n), self.n_features_in_
        rows, size = self._positions(0, "row_ids", ids), max(_PAIRS // width, 1)
        best = np.empty((len(rows), min(n, width)), np.int64)
        for first in range(0, len(rows), size):
            at = slice(first, first + size)
            owned = self._owned_by(rows[at]) & (rows[at, None] >= 0)
            if (left := width - owned.sum(axis=1)).min() < n:
                raise ValueError(
                    f"row {ids[first + int(left.argmin())]!r} has only {left.min()} columns left "
                    f"to recommend, fewer than n={n}."
                )
            costs = np.where(owned, np.inf, -self._scores(rows[at]))
            top = np.sort(np.argpartition(costs, n - 1, axis=1)[:, :n], axis=1)
            order = np.argsort(np.take_along_axis(costs, top, 1), axis=1, kind="stable")
            best[at] = np.take_along_axis(top, order, 1)
        labels = feature_labels(self)
        return best if labels is None else np.asarray(_as_array(labels)[best])

    def _owned_by(self, rows: Array) -> Array:
        part = self._has[rows]
        if scipy.sparse.issparse(part):
            return np.asarray(part.toarray())
        return np.unpackbits(part, axis=1, count=self.n_features_in_).astype(bool)

    def fold_in(self, X: Any) -> Self:
        """Add rows to the model, without changing what it has learned of the columns.

        Parameters
        ----------
        X : matrix of shape (n_rows, n_features), or Observed
            Rows with labels are known by those from now on, and replace any fitted row of the same
            label. Rows without labels get the next positions. An `Observed` that was made from a
            long table need not have all of the fitted columns.

        Returns
        -------
        self
            The estimator, changed in place.
        """
        self._check_remembers()
        data, parts = self._add_rows(X)
        count, own, new = self._has.shape[0], self._row_labels, data.labels.rows
        if new is None and own is not None:
            raise ValueError("X has no row labels, but the fitted rows are known by theirs.")
        order, labels = np.arange(count + data.shape[0]), None
        if new is not None:
            known = _index(range(count) if own is None else own)
            if _REPEATED in (*_index(new).values(), *map(known.get, new)):
                raise ValueError("a row label of X repeats, there or in the fitted data.")
            fresh = np.array([label not in known for label in new])
            order[[known[x] for x in new if x in known]] = count + np.flatnonzero(~fresh)
            order = np.concatenate([order[:count], count + np.flatnonzero(fresh)])
            labels = [*(range(count) if own is None else own), *(x for x in new if x not in known)]
        if scipy.sparse.issparse(self._has):
            owned = scipy.sparse.csr_array(self._owned(data))
            has = scipy.sparse.vstack([self._has, owned], format="csr")
        else:
            owned = self._owned(data)
            dense = owned.toarray() if scipy.sparse.issparse(owned) else owned
            has = np.vstack([self._has, np.packbits(dense, axis=1)])
        for name, part in parts.items():
            old = getattr(self, name)
            setattr(self, name, np.concatenate([old, part.astype(old.dtype)])[order])
        self._has, self._row_labels, self._indexes = has[order], labels, {}
        return self

    def _new_rows(self, given: Any, *, nonnegative: bool = False) -> Data:
        check_is_fitted(self)
        if isinstance(given, Observed) and given.labels.columns is not None:
            given = self._on_fitted_columns(given)
        return super()._new_rows(given, nonnegative=nonnegative)

    def _on_fitted_columns(self, given: Observed) -> Observed:
        """Lay out a long table on the fitted columns. It has only those that occur in it."""
        ids, labels = list(given.labels.columns or ()), feature_labels(self)
        index = _index(range(self.n_features_in_) if labels is None else labels)
        places = np.array([index.get(x, _UNSEEN) for x in ids])
        if (places < 0).any():
            warn(
                f"{np.count_nonzero(places < 0)} of the columns of X were not fitted (the first is "
                f"{ids[int(np.argmax(places < 0))]!r}), so their entries are left out."
            )
        entries = given.sparse.tocoo()
        rows, columns = entries.coords[0], places[entries.coords[1]]
        kept, shape = columns >= 0, (given.shape[0], self.n_features_in_)
        moved = Observed(
            scipy.sparse.csr_array((entries.data[kept], (rows[kept], columns[kept])), shape)
        )
        moved.labels = Labels(given.labels.rows, labels)
        return moved


def pattern(matrix: Any) -> Any:
    """Return a boolean CSR array that is true where the CSR array `matrix` stores an entry."""
    arrays = np.ones(matrix.nnz, bool), matrix.indices.copy(), matrix.indptr.copy()
    return scipy.sparse.csr_array(arrays, matrix.shape)


def _index(labels: Iterable[Any]) -> dict[Any, int]:
    index: dict[Any, int] = {}
    for at, label in enumerate(labels):
        index[label] = _REPEATED if label in index else at
    return index


def _listed(name: str, ids: Any) -> list[Any]:
    """Return ids as a list of Python's own values. One id alone stands for a list of it."""
    if getattr(ids, "ndim", 1) > 1:
        raise ValueError(f"{name} must be a sequence of ids, but it has shape {ids.shape}.")
    for method in ("to_pylist", "to_list"):
        if hasattr(ids, method):
            return list(getattr(ids, method)())
    if isinstance(ids, np.ndarray):  # its dates would become integers
        return list((ids.astype("M8[us]") if ids.dtype.kind == "M" else ids).ravel().tolist())
    return list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]


def _as_array(labels: Sequence[Any]) -> Array:
    """Return labels as an array of integers, or else of the objects themselves."""
    integers = all(type(x) is int and abs(x) < 2**63 for x in labels)
    return np.fromiter(labels, np.int64 if integers else object, len(labels))
