"""Recommending from clicks, plays or purchases."""

import math
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin

from mfkit.analysis.holdout import hold_out
from mfkit.core import Array, Role, check_choice, check_count, check_number
from mfkit.core.block import as_regularizer
from mfkit.data import Data, Observed, SparseWeights
from mfkit.data.build import as_data_or_empty
from mfkit.data.entries import with_entries
from mfkit.data.intake.tables import Table
from mfkit.estimators.base import Transformer
from mfkit.estimators.coding import encode
from mfkit.estimators.recommenders.recommending import FEW_ROWS, Recommender, pattern, ridge_rows
from mfkit.estimators.scoring import HIDDEN_SHARE
from mfkit.problems import Factorization
from mfkit.regularizers import L2
from mfkit.support.errors import Topic, expecting

# An L2 penalty strong enough to suppress all noise shrinks the signal too far. About this share of
# that strength predicted held-out entries best, on ratings, word counts and gene counts alike.
_NOISE_SHARE = 2 / 3


class ImplicitFeedback(ClassNamePrefixFeaturesOutMixin, Transformer, Recommender):
    """Recommend items from clicks, plays or purchases, where there are no ratings.

    X has a user in each row, and holds counts or other nonnegative strengths. ``W @ H`` is fitted
    by weighted least squares to 1 at each positive entry, with the weight
    ``1 + confidence · value``, and to 0 elsewhere, with the weight 1. An entry that an `Observed`
    does not list is a zero. Time and memory grow with the number of positive entries.

    Parameters
    ----------
    n_components : int, default=32
        The rank.
    confidence : float or "auto", default="auto"
        How much a positive entry outweighs a zero. "auto" gives the mean positive entry the weight
        ``density ** (-1/3)``, whatever its units: the rarer the clicks, the less a zero says.
    l2 : float or "auto", default="auto"
        The penalty is ``l2/2 · (‖W‖² + ‖H‖²)``. "auto" is two thirds of the strength that would
        suppress pure noise: the spectral norm of the weighted clicks less their mean, if they fell
        at random.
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
        Further penalties or constraints on the users' and on the items' embeddings.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        H, with an item in each column.
    embedding_ : ndarray of shape (n_samples, n_components)
        W, with a user in each row.
    confidence_, l2_ : float
        The value that was used.
    result_ : Result
        The run, with its history and status.

    References
    ----------
    Hu, Koren and Volinsky, "Collaborative filtering for implicit feedback datasets", IEEE
    International Conference on Data Mining, 2008.

    Examples
    --------
    >>> from mfkit import ImplicitFeedback
    >>> clicks = [[1, 1, 0, 0], [1, 1, 1, 0], [1, 1, 1, 0], [0, 0, 0, 1]]
    >>> ImplicitFeedback(2, random_state=0).fit(clicks).recommend([0], n=1).tolist()
    [[2]]
    """

    regularizer_W = regularizer_H = None  # for pickles of earlier releases

    def __init__(
        self,
        n_components: int = 32,
        *,
        confidence: float | str = "auto",
        l2: float | str = "auto",
        solver: Any = "auto",
        max_iter: int = 200,
        tol: float = 1e-3,
        random_state: Any = None,
        regularizer_W: Any = None,
        regularizer_H: Any = None,
    ) -> None:
        self.n_components = n_components
        self.confidence = confidence
        self.l2 = l2
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.regularizer_W = regularizer_W
        self.regularizer_H = regularizer_H

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the users' and the items' embeddings.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            Nonnegative counts, usually sparse or an `Observed`. It must have no NaN.
        y : object, default=None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        rank = check_count("n_components", self.n_components)
        data = self._fitted_data(X, rank, nonnegative=True)
        self._choose_strengths(_positive(data))
        with expecting(Topic.VANISHED_COMPONENTS) if isinstance(self.l2, str) else nullcontext():
            result = self._run(self._problem(data, rank))
        self.embedding_, self.components_ = (
            x.astype(data.dtype, copy=False) for x in result.factors
        )
        if not self._interrupted:
            self.embedding_ = self._encode(data)
        self._typical = self.embedding_.mean(axis=0) @ self.components_
        self._remember_rows(data)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Learn from `X`, and return the users' embeddings.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            Nonnegative counts, usually sparse or an `Observed`. It must have no NaN.
        y : object, default=None
            Ignored.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            A copy of `embedding_`.
        """
        return np.array(self.fit(X).embedding_)

    def transform(self, X: Any) -> Array:
        """Return the embeddings of new users, without adding them to the model.

        Parameters
        ----------
        X : matrix of shape (n_rows, n_features)
            Rows with the fitted features, in any form that `fit` takes.

        Returns
        -------
        ndarray of shape (n_rows, n_components)
            Their product with `components_` scores the items.
        """
        return np.asarray(self._encode(self._new_rows(X, nonnegative=True)))

    def score(self, X: Any, y: Any = None) -> float:
        """Measure how high the model ranks clicks that are hidden from `transform`.

        Parameters
        ----------
        X : matrix of shape (n_users, n_features), or Observed
            A fifth of the clicks is hidden, always the same ones, but no user loses all.
        y : None, default=None
            Ignored.

        Returns
        -------
        float
            The mean normalised discounted cumulative gain of ten recommendations, from 0 to 1.
        """
        stored = Observed(_positive(self._new_rows(X, nonnegative=True)))
        clicks = as_data_or_empty(Table(stored), 0)
        seen, hidden = hold_out(clicks, HIDDEN_SHARE, np.random.default_rng(0), sides=[0])
        counts = hidden.known_counts(0)
        users = np.flatnonzero(counts)
        if not len(users):
            raise ValueError("X has too few clicks for score to hide any. Pass more rows.")
        embeddings, total = self._encode(seen), 0.0
        gains = 1 / np.log2(2 + np.arange(min(10, clicks.shape[1])))
        for part in np.array_split(users, len(users) * clicks.shape[1] // 2**20 + 1):
            scores = embeddings[part] @ self.components_
            scores[seen.matrix[part].toarray() != 0] = -np.inf
            top = np.argsort(-scores, axis=1, kind="stable")[:, : len(gains)]
            hits = np.take_along_axis(hidden.matrix[part].toarray() > 0, top, 1)
            total += np.sum(hits @ gains / gains.cumsum()[np.minimum(counts[part], len(gains)) - 1])
        return float(total / len(users))

    def _choose_strengths(self, values: Any) -> None:
        (m, n), entries = values.shape, values.data.astype(np.float64)
        density = max(values.nnz, 1) / (m * n)
        if isinstance(self.confidence, str):
            check_choice("confidence", self.confidence, ["auto"])
            self.confidence_ = (density ** (-1 / 3) - 1) / (
                float(entries.mean()) if values.nnz else 1.0
            )
        else:
            self.confidence_ = check_number("confidence", self.confidence)
        if isinstance(self.l2, str):
            check_choice("l2", self.l2, ["auto"])
            weight = 1 + self.confidence_ * float(entries.sum()) / max(values.nnz, 1)
            noise = weight * math.sqrt(density * (1 - density)) * (math.sqrt(m) + math.sqrt(n))
            self.l2_ = _NOISE_SHARE * noise
        else:
            self.l2_ = check_number("l2", self.l2)

    def _start(self) -> Any:
        return Role.SINGULAR_START

    def _problem(self, data: Data, rank: int, fixed: Any = None) -> Factorization:
        weights = _positive(data).astype(np.float64)
        weights.data = 1 + self.confidence_ * weights.data
        # Beside such weights, float32 loses what the absent entries add to a Gram matrix.
        dtype = np.float64 if weights.data.max(initial=0) > 1e3 else data.dtype
        ones = with_entries(weights, np.ones(weights.nnz, dtype))
        weighted = as_data_or_empty(Table(ones, data.labels), 0, SparseWeights(weights))
        left, right = (
            as_regularizer(name, getattr(self, name)) + L2(self.l2_)
            for name in ("regularizer_W", "regularizer_H")
        )
        return Factorization(weighted, rank, left=left, right=right, fixed=fixed)

    def _encode(self, data: Data) -> Array:
        problem = self._problem(data, len(self.components_), {"right": self.components_})
        return np.asarray(encode(problem).factors.left, data.dtype)

    def _table(self, given: Any) -> Table:
        table = super()._table(given)
        listed = isinstance(given, Observed)
        return table._replace(values=table.values.sparse) if listed else table

    def _scores(self, rows: Array) -> Array:
        embeddings = self.embedding_[rows]
        known = (rows >= 0) & embeddings.any(axis=1)
        return np.asarray(np.where(known[:, None], embeddings @ self.components_, self._typical))

    def _owned(self, data: Data) -> Any:
        return pattern(_positive(data))

    def _coded_lines(self, data: Data, side: int) -> dict[str, Array]:
        self._checked(data, nonnegative=True)
        if not side and data.shape[0] <= FEW_ROWS and self.l2_ and self.regularizer_W is None:
            clicks, right = _positive(data), self.components_
            if "_coder" not in vars(self):
                self._coder = right.astype(float) @ right.T + self.l2_ * np.eye(len(right))
            weights = self.confidence_ * clicks.data.astype(float)
            return {"embedding_": ridge_rows(clicks, weights, 1 + weights, right, self._coder)}
        if not side:
            return {"embedding_": self._encode(data)}
        right = encode(
            self._problem(data, len(self.components_), {"left": self.embedding_})
        ).factors.right
        return {"components_": right, "_typical": self.embedding_.mean(axis=0) @ right}

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only, tags.input_tags.allow_nan = True, False
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _positive(data: Data) -> Any:
    """Return a new CSR array of the entries that are not zero."""
    values = scipy.sparse.csr_array(data.matrix, copy=True)
    values.eliminate_zeros()
    return values
