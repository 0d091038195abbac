"""What the estimators share: scikit-learn's conventions for input, seeds and warnings."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from mfkit.core import Array, Block, Problem, check_count
from mfkit.core.block import as_regularizer
from mfkit.core.run.result import Result, Status
from mfkit.core.run.solve import solve
from mfkit.data import Observed, as_data, check_range
from mfkit.data.entries import describe, is_frame, stored
from mfkit.data.intake.checks import NoDataError, is_dask
from mfkit.data.intake.convert import as_matrix
from mfkit.support.errors import warn


class Estimator(BaseEstimator):
    """The base of all of mfkit's estimators."""

    _takes_dask = False

    def _validated(
        self, given: Any, *, reset: bool, rank: int = 0, nonnegative: bool = False
    ) -> Any:
        """Check or record the features of `given`, and return it as a matrix or an `Observed`.

        It is refused, before it is converted, if factors of rank `rank` cannot fit.
        """
        if not reset:
            check_is_fitted(self)
        if is_dask(given) and self._takes_dask:
            data = as_data(given, rank, name="X")
            validate_data(self, np.empty((0, data.shape[1])), reset=reset, skip_check_array=True)
            check_range(data, 0, np.inf, f"{type(self).__name__} needs nonnegative data", "X")
            return data
        raw = given.sparse if isinstance(given, Observed) else given
        # scikit-learn words the errors that its users know. It would drop a mask, though,
        # and would not name a faulty column.
        if (
            is_frame(raw)
            or is_dask(raw)
            or isinstance(raw, np.ma.MaskedArray | np.matrix)
            or scipy.sparse.issparse(raw)
        ):
            matrix = as_matrix("X", raw, rank)
        else:
            matrix = check_array(raw, dtype=[np.float64, np.float32], ensure_all_finite=False)
        validate_data(self, raw if is_frame(raw) else matrix, reset=reset, skip_check_array=True)
        if (infinite := np.isinf(stored(matrix))).any():
            raise ValueError(f"X has {describe(matrix, infinite, 'infinite', raw)}.")
        takes_gaps = self.__sklearn_tags__().input_tags.allow_nan
        if not takes_gaps and (gaps := np.isnan(stored(matrix))).any():
            raise ValueError(
                f"X has {describe(matrix, gaps, 'missing (NaN)', raw)}, but "
                f"{type(self).__name__} needs every entry. Fill in the missing ones."
            )
        if nonnegative and (negative := stored(matrix) < 0).any():
            raise ValueError(
                f"Negative values in data passed to {type(self).__name__}: X has "
                f"{describe(matrix, negative, 'negative', raw)}."
            )
        return Observed(matrix) if isinstance(given, Observed) else matrix

    def _seed(self) -> np.random.Generator:
        state = self.random_state
        if state is None or isinstance(state, np.random.Generator):
            return np.random.default_rng(state)
        return np.random.default_rng(check_random_state(state).randint(2**31))

    def _run(self, problem: Problem) -> Result:
        """Solve `problem` with this estimator's options, and record the result."""
        options: dict[str, Any] = {"init": self.init, "max_iter": self.max_iter, "tol": self.tol}
        result = solve(problem, self.solver, seed=self._seed(), **options)
        self._record(result)
        return result

    def _record(self, result: Result) -> None:
        """Keep the result, and say if the run was cut short."""
        self.result_, self.n_iter_ = result, result.n_iter
        to_the_end = result.status == Status.MAX_ITER and not getattr(self, "tol", 0)
        if result.status != Status.CONVERGED and not to_the_end:
            # scikit-learn's own words, which its users' warning filters match.
            advice = (
                f"Maximum number of iterations {result.n_iter} reached. "
                "Increase it to improve convergence."
            )
            message = advice if result.status == Status.MAX_ITER else result.status.message
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    @property
    def _interrupted(self) -> bool:
        """Whether Ctrl-C ended the fit, which must then start no other solve."""
        return bool(self.result_.status == Status.INTERRUPTED)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags


class Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """A transformer that learns `components_` from nonnegative data with gaps."""

    components_: Array
    _takes_dask = True

    def fit(self, X: Any, y: Any = None, **options: Any) -> Any:
        """Learn the components of `X`, of shape (n_samples, n_features); see `fit_transform`."""
        self.fit_transform(X, **options)
        return self

    def top_features(self, count: int = 10, *, names: Any = None) -> list[list[Any]]:
        """Return the features that weigh most in each component, such as a topic's top words.

        They are called by `names`, or else by the columns of the DataFrame that was fitted, or
        else by their index.
        """
        check_is_fitted(self)
        size = self.n_features_in_
        labels = list(getattr(self, "feature_names_in_", range(size)) if names is None else names)
        if len(labels) != size:
            raise ValueError(f"names must have one entry for each of {size} features.")
        order = np.argsort(-self.components_, axis=1, kind="stable")[
            :, : check_count("count", count)
        ]
        rows = zip(self.components_, order, strict=True)
        return [[labels[j] for j in best if weights[j] > 0] for weights, best in rows]

    def _transformed(self, X: Any, code: Callable[[Any], Result]) -> Array:
        """Return the W that `code` finds for the rows of `X`."""
        given = self._validated(X, reset=False, nonnegative=True)
        regularizer = as_regularizer("regularizer_W", self.regularizer_W)
        if not regularizer.separates("embedding"):
            warn(
                f"{regularizer!r} ties the rows of W together, so each row's result depends on "
                "the other rows of X and their order. fit_transform gives W for the fitted rows."
            )
        try:
            return np.asarray(code(given).factors.left)
        except NoDataError:  # as such rows fare among others
            warn("the rows of X have no data, so their factors say nothing.")
            dtype = getattr(given, "sparse", given).dtype
            nothing = np.zeros((len(self.components_), given.shape[0]), dtype)
            return Block("left", nothing.shape, regularizer).project(nothing).T

    def _product(self, X: Any) -> Array:
        check_is_fitted(self)
        codes = check_array(X, accept_sparse=True, dtype=[np.float64, np.float32])
        if codes.shape[1] != len(self.components_):
            raise ValueError(f"X has {codes.shape[1]} columns, not {len(self.components_)}.")
        return np.asarray(codes @ self.components_)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
