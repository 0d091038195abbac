"""ReLU decomposition as a transformer."""

from typing import Any

import numpy as np

from mfkit.core import Array, check_count
from mfkit.data.base import Data
from mfkit.estimators.base import Decomposition
from mfkit.estimators.coding import Coded, coding_problem, encode
from mfkit.losses.rectified import Rectified
from mfkit.problems import ReLUFactorization


class ReLUDecomposition(Decomposition):
    """A transformer that fits ``X ≈ max(0, W @ H)`` to nonnegative X.

    W and H may be negative, and a negative prediction of a zero costs nothing. So where X has
    many zeros, this needs far fewer components than NMF or an SVD for the same error.

    Parameters
    ----------
    n_components : int, default=2
        The rank: the number of columns of W, and of rows of H.
    regularizer_W : Regularizer or str, default=None
        The regularizer of W. None leaves W free.
    regularizer_H : Regularizer or str, default=None
        The regularizer of H. None leaves H free.
    solver : str or OuterLoop, default='auto'
        The solver of the fit, as for `mfkit.solve`.
    init : str, factors or Result, default=None
        The start, as for `mfkit.solve`. None is a truncated SVD.
    max_iter : int, default=1000
        The most iterations of the fit.
    tol : float, default=0.0001
        The fit stops once ten iterations change the objective by less than this fraction, and a
        plain step on each factor would too. With 0 it runs for `max_iter` iterations.
    random_state : int, RandomState or Generator, default=None
        The seed of the start. With None, each fit draws a new one.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        H.
    reconstruction_err_ : float
        ``‖X − max(0, W @ H)‖``, over the known entries.
    n_iter_ : int
        The number of iterations of the fit.
    result_ : Result
        What `mfkit.solve` returned.

    See Also
    --------
    ReLUFactorization : The problem that is solved.

    References
    ----------
    Q. Wang, Y. Qu, C. Cui and D. Han, "An accelerated alternating partial Bregman algorithm for
    ReLU-based matrix decomposition", Journal of Scientific Computing 105, article 48, 2025.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import ReLUDecomposition
    >>> random = np.random.default_rng(0)
    >>> X = np.maximum(random.standard_normal((30, 2)) @ random.standard_normal((2, 20)), 0)
    >>> model = ReLUDecomposition(2, random_state=0)
    >>> W = model.fit_transform(X)
    >>> W.shape
    (30, 2)
    >>> np.allclose(model.inverse_transform(W), X, atol=1e-3)
    True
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
        """Learn the components of `X`, and return its W.

        Parameters
        ----------
        X : array-like or SciPy sparse of shape (n_samples, n_features)
            Nonnegative entries. NaN marks a missing one.
        y : None, default=None
            Ignored; scikit-learn's pipelines pass it.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
        """
        rank = check_count("n_components", self.n_components)
        given = self._fitted_data(X, rank, nonnegative=True)
        problem = ReLUFactorization(given, rank, left=self.regularizer_W, right=self.regularizer_H)
        factors = self._run(problem).factors
        self.components_ = factors.right
        # Solving once more for W makes it equal to what `transform` gives for the same rows.
        if problem.blocks[0].whole_regularizer.separates("embedding") and not self._interrupted:
            factors = self._encode(given).factors
        error = problem.measure(problem.as_point(factors)).relative_error
        self.reconstruction_err_ = error * problem.data.squared_norm**0.5
        return np.asarray(factors.left)

    def _encode(self, data: Data) -> Coded:
        return encode(coding_problem(data, self.components_, self.regularizer_W, loss=Rectified()))

    def transform(self, X: Any) -> Array:
        """Return the best W for the rows of `X`, with the components fixed.

        A `Graph` on W describes the rows that were fitted, so with one, `X` must hold those
        same rows in their order.

        Parameters
        ----------
        X : array-like or SciPy sparse of shape (n_samples, n_features)
            Nonnegative entries. NaN marks a missing one.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
        """
        return self._transformed(X, self._encode)

    def inverse_transform(self, X: Any) -> Array:
        """Return the prediction ``max(0, X @ components_)``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_components)
            A matrix W, such as `transform` returns.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
        """
        return np.maximum(self._product(X), 0)
