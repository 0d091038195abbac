"""Shared and unique components of several sources."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from mfkit.core import Array, Point, check_count
from mfkit.core.block import as_regularizer
from mfkit.core.run.result import uninterrupted
from mfkit.core.run.solve import solve
from mfkit.data import Data
from mfkit.data.build import as_arguments
from mfkit.estimators.coding import coding_problem, encode
from mfkit.estimators.recommenders.offsets import (
    USUAL_PRIOR,
    estimate_offsets,
    less_offsets,
    row_offsets,
)
from mfkit.estimators.sources import SourcesEstimator
from mfkit.fits import fit_for
from mfkit.losses import Squared
from mfkit.problems import HeterogeneousFactorization
from mfkit.regularizers import L2
from mfkit.support.errors import warn


class SourceFit(NamedTuple):
    """``X ≈ offsets + shared_scores @ shared_components_ + unique_scores @ unique_components``."""

    shared_scores: Array
    unique_scores: Array
    unique_components: Array
    row_offsets: Array


class HeterogeneousMF(SourcesEstimator):
    """Components that all sources share, and orthogonal to them, components of each source alone.

    A source is a table with a row for each sample. All sources have the same columns, and may have
    gaps. This estimator solves a `HeterogeneousFactorization`.

    Parameters
    ----------
    n_shared : int, default=2
        The number of shared components.
    n_unique : int, list of int or dict of int, default=2
        The number of unique components, for all sources or for each. It may be 0.
    loss : str, Loss or callable, default="squared"
        As for `Factorization`.
    l2 : float, default=0.0
        The penalty ``l2/2`` on the squares of all factors. Noisy data with gaps needs one.
    balance : bool, default=False
        Weigh the sources so that all count equally, whatever their units and sizes.
    offsets : bool, default=False
        First take out an offset for each row, and one for each column that all sources share.
        Sparse data whose zeros are values becomes dense.
    solver : str or OuterLoop, default="auto"
        As for `mfkit.solve`. "hmf" is the paper's gradient method.
    init : str, factors, Result or None, default=None
        The start, as for `mfkit.solve`. None leaves it to the problem.
    max_iter : int, default=500
        The most iterations.
    tol : float, default=1e-4
        The relative change of the objective at which the fit stops, as for `mfkit.solve`.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the start.
    shared_regularizer, unique_regularizer, scores_regularizer : Regularizer or str, default=None
        For the shared components, for each source's unique ones, and for each source's scores.
    orthogonal : bool, default=True
        Keep the unique components orthogonal to the shared ones. This allows no regularizer but
        `L2` on the unique components and the scores.

    Attributes
    ----------
    shared_components_ : ndarray of shape (n_shared, n_features)
        The components that all sources share.
    unique_components_ : list of ndarray of shape (n_unique, n_features)
        The components of each source alone.
    shared_scores_, unique_scores_ : list of ndarray
        For each source, a row for each sample with its coefficients on those components.
    row_offsets_ : list of ndarray
        For each source, the offset of each sample. They are zero without `offsets`.
    column_offsets_ : ndarray of shape (n_features,)
        The offset of each column, the overall mean included. They are zero without `offsets`.
    explained_variance_ratio_ : ndarray of shape (n_sources, 2)
        The share of each source's sum of squares, less offsets and over known entries, that the
        shared part explains, and that the unique part explains in addition.
    heterogeneity_ : list of ndarray
        The paper's heterogeneity index: for each sample, the ℓ1 norm of its unique part.
    result_ : Result
        The outcome of the solve.

    References
    ----------
    N. Shi, S. Fattahi and R. Al Kontar, "Heterogeneous Matrix Factorization: When Features Differ
    by Datasets", arXiv:2305.17744v2, 2024.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import HeterogeneousMF
    >>> random = np.random.default_rng(0)
    >>> shared, north, south = np.eye(3, 6)
    >>> sources = {
    ...     "north": random.normal(size=(20, 2)) @ [shared, north],
    ...     "south": random.normal(size=(30, 2)) @ [shared, south],
    ... }
    >>> model = HeterogeneousMF(n_shared=1, n_unique=1, random_state=0).fit(sources)
    >>> np.abs(model.shared_components_).round(3)
    array([[1., 0., 0., 0., 0., 0.]])
    >>> model.unique_reconstruction("south").shape
    (30, 6)
    """

    # What a pickle of an earlier release lacks.
    _row_prior = USUAL_PRIOR
    shared_regularizer = unique_regularizer = scores_regularizer = None
    orthogonal = True

    def __init__(
        self,
        n_shared: int = 2,
        n_unique: int | Sequence[int] = 2,
        *,
        loss: Any = "squared",
        l2: float = 0.0,
        balance: bool = False,
        offsets: bool = False,
        solver: Any = "auto",
        init: Any = None,
        max_iter: int = 500,
        tol: float = 1e-4,
        random_state: Any = None,
        shared_regularizer: Any = None,
        unique_regularizer: Any = None,
        scores_regularizer: Any = None,
        orthogonal: bool = True,
    ) -> None:
        self.n_shared = n_shared
        self.n_unique = n_unique
        self.loss = loss
        self.l2 = l2
        self.balance = balance
        self.offsets = offsets
        self.solver = solver
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.shared_regularizer = shared_regularizer
        self.unique_regularizer = unique_regularizer
        self.scores_regularizer = scores_regularizer
        self.orthogonal = orthogonal

    def fit(self, sources: Any, y: Any = None) -> Self:
        """Learn the shared and the unique components of several sources.

        Parameters
        ----------
        sources : list or dict of matrices
            Each has shape (n_samples of that source, n_features). NaN marks a missing entry.
        y : None, default=None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        given = self._checked_sources(sources, check_count("n_shared", self.n_shared))
        datas = given.datas
        self._estimate_offsets([data for data in datas if data])
        centred = [
            self._centred(data) if data else (None, np.zeros(shape[0]))
            for data, shape in zip(datas, self._shapes, strict=True)
        ]
        self.row_offsets_ = [offsets for _, offsets in centred]
        residuals = given._replace(datas=[data for data, _ in centred])
        problem = self._problem(residuals, self.n_unique, balance=self.balance)
        _warn_if_underdetermined(problem)
        factors = self._run(problem).factors
        self.shared_components_, self.unique_components_ = factors[:2]
        self.shared_scores_, self.unique_scores_ = factors[2:]
        self._weights = {i: source.weight for i, source in problem.sources.items()}
        self.explained_variance_ratio_ = np.zeros((len(datas), 2))
        for i, source in problem.sources.items():
            self.explained_variance_ratio_[i] = self._explained(source.fit.data, i)
        self.heterogeneity_ = [
            np.concatenate([np.abs(part @ unique).sum(axis=1) for part in _strips(scores)])
            for scores, unique in zip(self.unique_scores_, self.unique_components_, strict=True)
        ]
        return self

    def _problem(self, sources: Any, rank: Any, **options: Any) -> HeterogeneousFactorization:
        names = [
            "loss",
            "l2",
            "shared_regularizer",
            "unique_regularizer",
            "scores_regularizer",
            "orthogonal",
        ]
        options |= {"unique_rank": rank} | {name: getattr(self, name) for name in names}
        return HeterogeneousFactorization(sources, self.n_shared, **options)

    def _estimate_offsets(self, datas: list[Data]) -> None:
        self.column_offsets_ = np.zeros(datas[0].shape[1], datas[0].dtype)
        if self.offsets:
            mean, _, columns, (self._row_prior, _) = estimate_offsets(datas)
            self.column_offsets_ += mean + columns

    def _centred(self, data: Data) -> tuple[Data, Array]:
        """Return the data less its offsets, and those of its rows."""
        if not self.offsets:
            return data, np.zeros(data.shape[0], data.dtype)
        by_row = row_offsets(data, self.column_offsets_, self._row_prior).astype(data.dtype)
        return less_offsets(data, by_row, self.column_offsets_), by_row

    def _explained(self, data: Data, i: int) -> tuple[float, float]:
        """Return the row `i` of `explained_variance_ratio_`."""
        fit = fit_for(data, Squared())
        scores = np.hstack([self.shared_scores_[i], self.unique_scores_[i]]).T.copy()
        both = Point([scores, np.vstack([self.shared_components_, self.unique_components_[i]])])
        points = Point(x[: self.n_shared] for x in both.values), both
        after_shared, after_both = (fit.measure(point).relative_error ** 2 for point in points)
        return (1 - after_shared, after_shared - after_both) if data.squared_norm else (0.0, 0.0)

    def shared_reconstruction(self, source: Any) -> Array:
        """Return the shared part of a fitted source.

        Parameters
        ----------
        source : int or key
            The source's position, or its key in the dict that was fitted.

        Returns
        -------
        ndarray of shape (n_samples of that source, n_features)
            Its shared scores times the shared components.
        """
        return np.asarray(self.shared_scores_[self._source(source)] @ self.shared_components_)

    def unique_reconstruction(self, source: Any) -> Array:
        """Return the unique part of a fitted source.

        Parameters
        ----------
        source : int or key
            The source's position, or its key in the dict that was fitted.

        Returns
        -------
        ndarray of shape (n_samples of that source, n_features)
            Its unique scores times its unique components.
        """
        i = self._source(source)
        return np.asarray(self.unique_scores_[i] @ self.unique_components_[i])

    def reconstruction(self, source: Any) -> Array:
        """Return every entry of a fitted source: both parts and the offsets.

        Parameters
        ----------
        source : int or key
            The source's position, or its key in the dict that was fitted.

        Returns
        -------
        ndarray of shape (n_samples of that source, n_features)
            The model's value at known and missing entries alike.
        """
        parts = self.shared_reconstruction(source) + self.unique_reconstruction(source)
        return np.asarray(
            parts + self.row_offsets_[self._source(source)][:, None] + self.column_offsets_
        )

    def transform(self, X: Any, source: Any = None, *, n_unique: int | None = None) -> SourceFit:
        """Fit new rows of a fitted source, or the rows of a new source.

        Parameters
        ----------
        X : array-like, sparse matrix or Observed of shape (n_samples, n_features)
            The rows. NaN marks a missing entry.
        source : int, key or None, default=None
            The fitted source that they belong to. With None they are a new source, which learns
            unique components of its own.
        n_unique : int or None, default=None
            The number of those. None means as many as any fitted source has.

        Returns
        -------
        SourceFit
            A named tuple of `shared_scores` (n_samples, n_shared), `unique_scores` (n_samples,
            n_unique), `unique_components` (n_unique, n_features) and `row_offsets` (n_samples,).
        """
        data, by_row = self._centred(self._new_rows(X))
        shared = self.shared_components_
        if source is None:
            return SourceFit(*self._new_source(data, n_unique), by_row)
        unique = self.unique_components_[position := self._source(source)]
        known = np.vstack([shared, unique])
        penalty = as_regularizer("scores_regularizer", self.scores_regularizer) + L2(self.l2)
        weight = self._weights.get(position, 1.0)  # from `balance`; it matters beside a penalty
        weights = None if weight == 1 or not data.local else np.full((1, 1), weight)
        rows = data if weights is None else as_arguments(data)[0]
        coding = coding_problem(rows, known, penalty, loss=self.loss, weights=weights)
        scores = encode(coding).factors.left
        return SourceFit(scores[:, : len(shared)], scores[:, len(shared) :], unique, by_row)

    def _new_source(self, data: Data, n_unique: int | None) -> tuple[Array, Array, Array]:
        """Return the shared scores, unique scores and unique components of a new source."""
        (m, n), most = data.shape, max(map(len, self.unique_components_))
        rank = most if n_unique is None else check_count("n_unique", n_unique, 0)
        if data.known_share == 0:
            warn("the rows of X have no data, so their factors are zero.")
            zeros = functools.partial(np.zeros, dtype=data.dtype)
            return zeros((m, self.n_shared)), zeros((m, rank)), zeros((rank, n))
        problem = self._problem([data], rank, shared=self.shared_components_)
        new = uninterrupted(solve(problem, seed=0, max_iter=self.max_iter, tol=self.tol)).factors
        return new.shared_scores[0], new.unique_scores[0], new.unique[0]


def _warn_if_underdetermined(problem: HeterogeneousFactorization) -> None:
    """Warn if most rows can be fitted exactly by their scores alone, whatever the components."""
    if any(block.regularizer.terms for block in problem.blocks):
        return
    spare = np.concatenate(
        [
            source.fit.data.known_counts(0) - problem.shared_rank - source.unique_rank
            for source in problem.sources.values()
        ]
    )
    if np.mean(spare <= 0) > 0.5:
        warn(
            f"{np.mean(spare <= 0):.0%} of the rows have no more known entries than components, so "
            "the data does not determine the split into shared and unique parts. Pass l2, or lower "
            "n_unique."
        )


def _strips(rows: Array) -> list[Array]:
    """Cut `rows` into strips, so that a product with each is far smaller than the data."""
    return np.array_split(rows, len(rows) // 256 + 1)
