"""ReLU decomposition as a transformer."""

from typing import Any

import numpy as np

from mfkit.core import Array, check_count
from mfkit.core.block import as_regularizer
from mfkit.estimators.base import Decomposition
from mfkit.estimators.coding import encode
from mfkit.problems import ReLUFactorization


class ReLUDecomposition(Decomposition):
    """``X ≈ max(0, W @ H)`` for nonnegative X. Where X has many zeros, a low rank goes far.

    Parameters
    ----------
    n_components : int
    regularizer_W, regularizer_H : Regularizer, optional
    solver, init, max_iter, tol
        As for `mfkit.solve`.
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        H.
    reconstruction_err_ : float
        ``‖X − max(0, W @ H)‖``.
    result_ : Result
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        regularizer_W: Any = None,
        regularizer_H: Any = None,
        solver: Any = "auto",
        init: Any = None,
        max_iter: int = 1000,
        tol: float = 1e-4,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.regularizer_W = regularizer_W
        self.regularizer_H = regularizer_H
        self.solver = solver
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Learn the components of `X`, and return W, of shape (n_samples, n_components)."""
        rank = check_count("n_components", self.n_components)
        given = self._fitted_data(X, rank, nonnegative=True)
        problem = ReLUFactorization(given, rank, left=self.regularizer_W, right=self.regularizer_H)
        result = self._run(problem)
        self.components_ = result.factors.right
        if self._rows_are_independent() and not self._interrupted:
            result = encode(self._coding_problem(problem.data))
        self.reconstruction_err_ = result.relative_error * problem.data.squared_norm**0.5
        return np.asarray(result.factors.left)

    def _rows_are_independent(self) -> bool:
        return as_regularizer("regularizer_W", self.regularizer_W).separates("embedding")

    def _coding_problem(self, given: Any) -> ReLUFactorization:
        rank, known = len(self.components_), {"right": self.components_}
        return ReLUFactorization(given, rank, left=self.regularizer_W, fixed=known)

    def transform(self, X: Any) -> Array:
        """Return the best W for the rows of `X`. A `Graph` on W fits only the rows it was for."""
        return self._transformed(X, lambda given: encode(self._coding_problem(given)))

    def inverse_transform(self, X: Any) -> Array:
        """Return ``max(0, X @ components_)``."""
        return np.maximum(self._product(X), 0)
