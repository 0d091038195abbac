"""Matrix completion as an imputer."""

import math
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils.validation import check_is_fitted

from mfkit.analysis.holdout import known_entries, line_sums, predict
from mfkit.core import Array, Role, check_choice, check_count, check_number
from mfkit.core.block import as_regularizer
from mfkit.core.run.result import Result, Status
from mfkit.core.run.solve import solve
from mfkit.data import Data
from mfkit.data.build import warn_of_empty_lines
from mfkit.data.intake.suspects import warn_of_units
from mfkit.estimators.base import Transformer
from mfkit.estimators.coding import encode
from mfkit.estimators.multi_view import with_room
from mfkit.estimators.recommenders.offsets import (
    USUAL_PRIOR,
    estimate_offsets,
    less_offsets,
    row_offsets,
)
from mfkit.estimators.recommenders.recommending import FEW_ROWS, Recommender, ridge_rows
from mfkit.estimators.recommenders.self_tuning import (
    as_pair,
    completion_model,
    completion_problem,
    noise_of,
    with_newcomers,
)
from mfkit.estimators.recommenders.strength import search_strength
from mfkit.estimators.scoring import held_out_score
from mfkit.losses import Squared
from mfkit.problems import Factorization
from mfkit.regularizers import L2
from mfkit.regularizers.per_component import PerComponent
from mfkit.support.errors import ConflictError, Topic, expecting, warn

# A weaker prior on the offsets would make their Gram matrices ill-conditioned.
_LEAST_PRIOR = 0.01


def _fill(left: Array, right: Array, row_shifts: Array, means: Array, chunk: Data) -> Array:
    """Return a chunk as a dense table, with the model's values in its gaps."""
    rows, columns = chunk.span
    table, entries = left[rows] @ right[:, columns], known_entries(chunk)
    table += means[columns]
    table += row_shifts[rows, None]
    table[entries.rows, entries.columns] = entries.values
    return np.asarray(table)


class MatrixCompletion(OneToOneFeatureMixin, Transformer, Recommender):
    """Fill gaps with ``mean + row offset + column offset + W @ H``, fitted to the known entries.

    Gaps are NaN, masked, or absent from an `Observed`. The zeros of a plain sparse matrix are
    values. Columns should be in comparable units; scale them first if they are not. For a Dask
    array, the filled table is a lazy Dask array.

    Parameters
    ----------
    n_components : int or "auto", default=10
        The rank of ``W @ H``.
        "auto" is the best choice. It fits a `Bayesian` problem, which learns the rank, the
        strengths and each column's scale, and allows ``return_std``. It does not use `l2` or
        `solver`.
    l2 : float or "auto", default="auto"
        The penalty is ``l2/2 · (‖W‖² + ‖H‖²)``. "auto" hides a tenth of the known entries, lowers
        the strength for as long as that predicts them better, and then refits on all entries.
    offsets : bool, default=True
        Whether to fit the mean and the offsets. An offset is shrunk as if its row or column had up
        to three more entries at the mean: fewer if the offsets are large, or the noise is small.
    solver : str or OuterLoop, default="auto"
        As for `mfkit.solve`.
    max_iter : int, default=200
        The most iterations. A fit that needs more gives a ``ConvergenceWarning``.
    tol : float, default=1e-3
        The fit has converged once ten iterations change the objective by less than this share of
        it, and a plain step on each factor would gain less than that too.
    random_state : int, RandomState or Generator, default=None
        Makes the fit repeatable. None takes a fresh seed.
    regularizer_W, regularizer_H : Regularizer or str, default=None
        Further penalties or constraints on the rows' and on the columns' embeddings.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        H.
    embedding_ : ndarray of shape (n_samples, n_components)
        W.
    mean_ : float
        The mean of the known entries, or 0 without `offsets`.
    row_offsets_ : ndarray of shape (n_samples,)
        What each row adds to the mean.
    column_offsets_ : ndarray of shape (n_features,)
        What each column adds to the mean.
    l2_ : float
        The strength that was used.
    result_ : Result
        The final run, on the centred data. With `offsets`, its factors have two more components,
        which hold them.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import MatrixCompletion
    >>> table = np.outer(np.arange(1.0, 9), np.arange(1.0, 7))
    >>> table[2, 3] = np.nan  # it was 12
    >>> filled = MatrixCompletion(1, l2=0.01, random_state=0).fit_transform(table)
    >>> round(filled[2, 3])
    12
    """

    _takes_dask = True
    #: After a fit with n_components="auto": what has its own noise variance.
    _noise: str | None = None
    _priors = (USUAL_PRIOR, USUAL_PRIOR)
    _row_shifts: Any = 0.0
    _column_shifts: Any = 0.0

    regularizer_W = regularizer_H = None  # for pickles of earlier releases

    def __init__(
        self,
        n_components: int | str = 10,
        *,
        l2: float | str = "auto",
        offsets: bool = True,
        solver: Any = "auto",
        max_iter: int = 200,
        tol: float = 1e-3,
        random_state: Any = None,
        regularizer_W: Any = None,
        regularizer_H: Any = None,
    ) -> None:
        self.n_components = n_components
        self.l2 = l2
        self.offsets = offsets
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.regularizer_W = regularizer_W
        self.regularizer_H = regularizer_H

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the known entries of `X`.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            The data, in any form that `Factorization` takes.
        y : object, default=None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._fit(X)
        return self

    def _fit(self, X: Any) -> Data:
        """Learn from `X`, and return it as it was checked."""
        is_auto = isinstance(self.n_components, str) and self.n_components == "auto"
        rank = 1 if is_auto else check_count("n_components", self.n_components)
        random = self._seed()
        self._noise = None
        given = self._fitted_data(X, rank)
        if given.stored_entries is not None:
            warn("X has no gaps: a sparse matrix's zeros are values. Did you mean Observed(X)?")
        if is_auto:
            return self._fit_by_itself(given, random)
        self.n_components_ = rank
        warn_of_units(given)
        count = float(given.known_counts(0).sum())
        by_row = self._estimate_offsets(given)
        data, start = self._centred(given, by_row), None
        self._spread = math.sqrt(data.squared_norm / count) or 1.0
        if isinstance(self.l2, str):
            check_choice("l2", self.l2, ["auto"])
            rough_fit = partial(self._solve, random=random, max_iter=12, tol=1e-3)
            self.l2_, start = search_strength(data, self._spread, rough_fit, random)
        else:
            self.l2_ = check_number("l2", self.l2)
        if start and start.status == Status.INTERRUPTED:
            self._record(start)
        else:
            self._record(self._solve(data, self.l2_, start, random, self.max_iter, self.tol))
        self._left, self._right = self.result_.factors
        if not self._interrupted:
            self._left = self._encode(data)
        self.embedding_, self.components_ = self._left[:, :rank], self._right[:rank]
        self.row_offsets_ = by_row.astype(data.dtype)
        self.column_offsets_ = np.full(data.shape[1], self._column_shifts, data.dtype)
        if self.offsets:
            self.row_offsets_ += self._left[:, rank] * self._right[rank, 0]
            self.column_offsets_ += self._right[rank + 1] * self._left[0, rank + 1]
        self._row_shifts = by_row
        self._remember_rows(given)
        return given

    def _fit_by_itself(self, data: Data, random: np.random.Generator) -> Data:
        if self.regularizer_W is not None or self.regularizer_H is not None:
            raise ConflictError(
                "n_components='auto' learns its own penalties, and takes no regularizer."
            )
        warn_of_empty_lines(data, (0, 1), "X")
        self._noise = noise = noise_of(data)

        def fit(rank: int) -> Result:
            problem = completion_problem(data, rank, self.offsets, noise)
            return solve(problem, seed=random, max_iter=self.max_iter, tol=self.tol / 10)

        self._record(with_room(fit, min(data.shape)))
        factors, saved = self.result_.factors, vars(self.result_)["posterior"]
        self.n_components_ = rank = int(factors.left.any(axis=0).sum())
        centres = (
            saved.get(f"prior/{name}_offsets", np.zeros((1, 2)))[0, 1] for name in ("row", "column")
        )
        self._row_centre, centre = map(float, centres)
        self.mean_, self._row_shifts, self._column_shifts = self._row_centre + centre, 0.0, 0.0
        self._left, self._right = self._pair(self.result_)
        self.embedding_, self.components_ = self._left[:, :rank], self._right[:rank]
        self.row_offsets_, self.column_offsets_ = self._left[:, rank], self._right[rank + 1]
        self._remember_rows(data)
        return data

    def _pair(self, result: Result) -> tuple[Array, Array]:
        return as_pair(
            result.factors, self.n_components_, self._row_centre, self.mean_ - self._row_centre
        )

    def _inferred(self, data: Data, side: int) -> tuple[Array, Array]:
        """Return both factors of new rows or columns, after a fit with n_components="auto"."""
        if side and self._noise != "term":
            raise ConflictError(
                "each column has a scale of its own here, so a new one needs a new fit."
            )
        if data.shape[1 - side] != self.result_.factors[1 - side].shape[1 - side]:
            raise ConflictError("after fold_in along one axis, the other one needs a new fit.")
        problem = completion_problem(
            data, len(self.result_.factors.right), self.offsets, str(self._noise)
        )
        return self._pair(problem.on_new_rows(self.result_, side=side))

    def _deviations(self, rows: Array, columns: Array) -> Array:
        """Return the standard deviations of some entries. The position −1 is a newcomer."""
        if self._noise is None:
            raise ValueError("return_std needs a fit with n_components='auto'.")
        result = with_newcomers(self.result_)
        shape = len(result.factors.left), result.factors.right.shape[1]
        at = [
            np.where((x < 0) | (x >= size), size - 1, x)
            for x, size in zip((rows, columns), shape, strict=True)
        ]
        model = completion_model(shape, len(result.factors.right), self.offsets, self._noise)
        deviations = result.predict(model, at, return_std=True)[1]
        return np.asarray(
            np.sqrt(deviations**2 + result.posterior["noise/0"][at[1]]), deviations.dtype
        )

    def _estimate_offsets(self, data: Data) -> Array:
        """Set the mean and the columns' shifts, and return the rows' shifts.

        A shift is a first estimate of an offset, which is subtracted before the fit, so that the
        fit only corrects it. A side has shifts only if its offsets are large beside the noise.
        """
        self.mean_, self._column_shifts, self._priors = 0.0, 0.0, (USUAL_PRIOR, USUAL_PRIOR)
        if not self.offsets:
            return np.zeros(data.shape[0])
        self.mean_, rows, columns, self._priors = estimate_offsets([data])
        self._column_shifts = columns * (self._priors[1] < USUAL_PRIOR)
        return rows * (self._priors[0] < USUAL_PRIOR)

    def _centred(self, data: Data, row_shifts: Array) -> Data:
        return less_offsets(data, row_shifts, self._shifted_means)

    @property
    def _shifted_means(self) -> Array:
        return np.full(self.n_features_in_, self.mean_ + self._column_shifts)

    def _constant(self, strength: float, side: int, length: int) -> Array:
        """Return the constant vector by which a learned one is multiplied to give an offset.

        A larger constant means that L2 shrinks the offset less.
        """
        # A weak penalty means little noise, and then the offsets need little shrinking either.
        noise_share = min(strength / (self._spread * math.sqrt(int(self.n_components))), 1.0)
        prior = max(self._priors[side] * noise_share, _LEAST_PRIOR)
        return np.full(length, math.sqrt(strength / prior if strength else self._spread))

    def _problem(
        self, data: Data, strength: float, right: Array | None = None, left: Array | None = None
    ) -> Factorization:
        """Return the factorization of centred `data`, with a factor fixed if it is given.

        Two more components hold the offsets. Component `rank` is the rows' offsets times a constant
        row, and component ``rank + 1`` is a constant column times the columns' offsets.
        """
        rank, fixed = int(self.n_components), dict[str, Any]()
        if self.offsets:
            fixed["left"] = {rank + 1: self._constant(strength, 1, data.shape[0])}
            fixed["right"] = {rank: self._constant(strength, 0, data.shape[1])}
        if right is not None:
            fixed["right"] = right
            if self.offsets:
                fixed["left"] = {rank + 1: np.full(data.shape[0], self._left[0, rank + 1])}
        if left is not None:
            fixed["left"] = left
            if self.offsets:
                fixed["right"] = {rank: np.full(data.shape[1], self._right[rank, 0])}
        sides: dict[str, Any] = {"left": L2(strength), "right": L2(strength)}
        for side, name in [("left", "regularizer_W"), ("right", "regularizer_H")]:
            if (own := as_regularizer(name, getattr(self, name))).terms:  # it spares the offsets
                sides[side] += (
                    PerComponent(dict.fromkeys(range(rank), own)) if self.offsets else own
                )
        return Factorization(data, rank + 2 * self.offsets, fixed=fixed, **sides)

    def _solve(
        self, data: Data, strength: float, start: Any, random: Any, max_iter: int, tol: float
    ) -> Result:
        problem = self._problem(data, strength)
        start = Role.SINGULAR_START if start is None else self._restarted(problem, start, random)
        # A rank that the penalty lowers is no fault here.
        with expecting(Topic.VANISHED_COMPONENTS | Topic.UNITS):
            return solve(problem, self.solver, init=start, seed=random, max_iter=max_iter, tol=tol)

    def _restarted(self, problem: Factorization, start: Result, random: Any) -> list[Array]:
        """Carry factors over to another strength. Noise lets suppressed components come back."""
        left, right = (x.copy() for x in start.factors)
        rank = int(self.n_components)
        right[:rank] += 0.03 * self._spread**0.5 * random.standard_normal(right[:rank].shape)
        if self.offsets:
            right[rank + 1] *= left[0, rank + 1] / problem.blocks[0].pinned[rank + 1][0]
        return [left, right]

    def _encode(self, data: Data) -> Array:
        with expecting(Topic.EMPTY_LINES):  # such a row gets the offsets
            return np.asarray(encode(self._problem(data, self.l2_, self._right)).factors.left)

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Learn from the known entries of `X`, and fill its gaps.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            The data, in any form that `Factorization` takes.
        y : object, default=None
            Ignored.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            A dense table, in which the known entries are unchanged.
        """
        data = self._fit(X)
        return self._filled(
            data, *(self._code_rows(data) if self._noise else (self._left, self._row_shifts))
        )

    def transform(self, X: Any) -> Array:
        """Fill the gaps of new rows, from what was learned of the columns.

        Parameters
        ----------
        X : matrix of shape (n_rows, n_features)
            Rows with the fitted features, in any form that `fit` takes.

        Returns
        -------
        ndarray of shape (n_rows, n_features)
            A dense table, in which the known entries are unchanged.
        """
        data = self._new_rows(X)
        return self._filled(data, *self._code_rows(data))

    def _code_rows(self, data: Data) -> tuple[Array, Array]:
        """Return the left factor of new rows, and their shifts."""
        shifts = np.zeros(data.shape[0])
        if self._noise:
            return self._inferred(data, 0)[0], shifts
        if self._priors[0] < USUAL_PRIOR:
            shifts = row_offsets(data, self._shifted_means, self._priors[0])
        if (
            data.lists_entries
            and len(shifts) <= FEW_ROWS
            and self.l2_
            and self.regularizer_W is None
        ):
            return self._ridge_rows(data.matrix, shifts), shifts
        return self._encode(self._centred(data, shifts)), shifts

    def _ridge_rows(self, lines: Any, shifts: Array) -> Array:
        """Do what `_encode` does, directly.

        With offsets, the last component is a known constant.
        """
        free, columns = len(self._right) - bool(self.offsets), lines.indices
        constant = self._left[:1, free:].repeat(len(shifts), axis=0)
        targets = lines.data - shifts.repeat(np.diff(lines.indptr)) - self._shifted_means[columns]
        targets -= constant[0] @ self._right[free:, columns]
        ridge = self.l2_ * np.eye(free)
        found = ridge_rows(lines, np.ones(lines.nnz), targets, self._right[:free], ridge)
        return np.hstack([found, constant])

    def _filled(self, data: Data, left: Array, row_shifts: Array) -> Array:
        fill = partial(_fill, left, self._right.astype(left.dtype), row_shifts, self._shifted_means)
        table: Array = data.map_chunks(fill, left.dtype)
        return table

    def predict_entries(self, rows: Any, columns: Any, *, return_std: bool = False) -> Any:
        """Predict entries of the fitted matrix by position, without forming the whole table.

        Parameters
        ----------
        rows, columns : array-like of int
            The positions, from 0. The two arrays broadcast against each other.
        return_std : bool, default=False
            Whether to return a pair, with the standard deviations, which include the noise. It
            needs ``n_components="auto"``. A row that was folded in is as unsure as a newcomer.

        Returns
        -------
        ndarray
            The predictions, in the shape to which the positions broadcast.
        """
        check_is_fitted(self)
        rows, columns = np.broadcast_arrays(rows, columns)
        limits = len(self._left), self.n_features_in_
        for name, index, limit in zip(["rows", "columns"], [rows, columns], limits, strict=True):
            if index.size and not (
                index.dtype.kind in "iu" and 0 <= index.min() <= index.max() < limit
            ):
                raise ValueError(f"{name} must be integers from 0 to {limit - 1}.")
        values = predict((self._left, self._right), rows.ravel(), columns.ravel())
        shifts = np.broadcast_to(self._row_shifts, limits[0])[rows] + self._shifted_means[columns]
        means = np.asarray(values.reshape(rows.shape) + shifts, values.dtype)
        return (means, self._deviations(rows, columns)) if return_std else means

    def predict_pairs(
        self, row_ids: Any, column_ids: Any, *, clip: Any = None, return_std: bool = False
    ) -> Any:
        """Predict entries by the ids of their rows and columns.

        Parameters
        ----------
        row_ids, column_ids : sequence
            Labels of the fitted data, or positions where it had none. They have one length, or
            one of them is a single id. If an id was not fitted, the prediction is the mean plus
            the offset of the other id.
        clip : bool or (float, float), default=None
            Keep the predictions between these two ends of the scale. True takes the least and the
            greatest entry that was fitted. None and False do not clip.
        return_std : bool, default=False
            Whether to return a pair, with the standard deviations, which include the noise. It
            needs ``n_components="auto"``. A row that was folded in is as unsure as a newcomer.

        Returns
        -------
        ndarray of shape (n_pairs,)
            The prediction for each pair.
        """
        rows, columns = self._pairs(row_ids, column_ids)
        values = np.full(len(rows), self.mean_, self._left.dtype)
        values += (rows >= 0) * self.row_offsets_[rows]
        values += (columns >= 0) * self.column_offsets_[columns]
        both = (rows >= 0) & (columns >= 0)
        values[both] = self.predict_entries(rows[both], columns[both])
        values = self._clipped(values, clip)
        return (values, self._deviations(rows, columns)) if return_std else values

    def score(self, X: Any, y: Any = None) -> float:
        """Measure how well the model predicts entries that are hidden from `transform`.

        A fifth of the known entries are hidden, the same ones in each call.

        Parameters
        ----------
        X : matrix of shape (n_rows, n_features)
            Rows with the fitted features, in any form that `fit` takes.
        y : object, default=None
            Ignored.

        Returns
        -------
        float
            Minus half the mean squared error on the hidden entries. Higher is better.
        """

        def guess(seen: Data, rows: Array, columns: Array) -> Array:
            left, shifts = self._code_rows(seen)
            means = shifts[rows] + self._shifted_means[columns]
            return np.asarray(predict((left, self._right), rows, columns) + means)

        return held_out_score(self._new_rows(X), Squared(), guess)

    def _scores(self, rows: Array) -> Array:
        own = self.embedding_[rows] * (rows[:, None] >= 0)
        return np.asarray(own @ self.components_ + self.column_offsets_)

    def _coded_lines(self, data: Data, side: int) -> dict[str, Array]:
        rank = len(self.components_)
        if not side:
            left, shifts = self._code_rows(data)
            if np.ndim(self._row_shifts) == 0:
                self._row_shifts = np.zeros(len(self._left))
            offsets = shifts + left[:, rank : rank + 1] @ self._right[rank : rank + 1, 0]
            return {
                "embedding_": left[:, :rank],
                "row_offsets_": offsets,
                "_left": left,
                "_row_shifts": shifts,
            }
        self._column_shifts, shifts = self._shifted_means - self.mean_, np.zeros(data.shape[1])
        if self._noise:
            right = self._inferred(data, 1)[1]
            return {
                "components_": right[:rank],
                "column_offsets_": right[-1],
                "_right": right,
                "_column_shifts": shifts,
            }
        rows = np.broadcast_to(self._row_shifts, data.shape[0]) + self.mean_
        if self._priors[1] < USUAL_PRIOR:
            sums = line_sums(less_offsets(data, rows, shifts)).columns
            shifts = sums / (data.known_counts(1) + self._priors[1] + 1e-300)
        with expecting(Topic.EMPTY_LINES):
            problem = self._problem(less_offsets(data, rows, shifts), self.l2_, left=self._left)
            right = encode(problem).factors.right
        offsets = shifts + self._left[0, rank + 1 :] @ right[rank + 1 :]
        return {
            "components_": right[:rank],
            "column_offsets_": offsets,
            "_right": right,
            "_column_shifts": shifts,
        }

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
