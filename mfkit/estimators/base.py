"""What the estimators share: scikit-learn's conventions for input, seeds and warnings."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted

from mfkit.core import Array, Problem, check_count
from mfkit.core.block import as_regularizer
from mfkit.core.loss import Loss
from mfkit.core.regularizer import Regularizer
from mfkit.core.run.result import Result, Status
from mfkit.core.run.solve import solve
from mfkit.data import Data, Observed, as_data
from mfkit.data.build import as_data_or_empty, describe_gaps, observed_if_sparse
from mfkit.data.intake.checks import is_dask
from mfkit.data.intake.convert import as_matrix
from mfkit.data.intake.tables import Table, as_table, is_pandas
from mfkit.estimators.coding import Coded
from mfkit.estimators.features import check_features, feature_labels, record_features
from mfkit.estimators.parameters import options_of, with_option
from mfkit.legacy.migrations import Migrated
from mfkit.support.errors import warn
from mfkit.support.options import check_choice


class Estimator(Migrated, BaseEstimator):
    """The base of all of mfkit's estimators."""

    _takes_dask = False
    #: After a fit to an `Observed`, what a new sparse matrix does not store is missing, not zero.
    _fitted_observed = False

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, with the options of regularizers and losses among the nested ones.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include nested parameters, such as ``regularizer_H__strength``.

        Returns
        -------
        dict
        """
        found: dict[str, Any] = super().get_params(deep) | self._further_parameters()
        parts = found.items() if deep else ()
        return found | {
            f"{key}__{k}": x for key, part in parts for k, x in options_of(part).items()
        }

    def set_params(self, **params: Any) -> Self:
        """Set some parameters. A nested one replaces its regularizer or loss by a changed copy.

        Parameters
        ----------
        **params : dict
            The new values, by the names of `get_params`.

        Returns
        -------
        self
        """
        super().set_params(**{key: x for key, x in params.items() if "__" not in key})
        for key, value in params.items():
            owner, nested, name = key.partition("__")
            if nested and isinstance(
                part := getattr(self, owner, None), Regularizer | Loss | str | None
            ):
                check_choice("parameter", key, self.get_params())
                setattr(self, owner, with_option(part, name, value))
            elif nested:
                super().set_params(**{key: value})
        return self

    def _further_parameters(self) -> dict[str, Any]:
        """Return the parameters that the constructor's signature does not name."""
        return {}

    def _fitted_data(self, given: Any, rank: int, *, nonnegative: bool = False) -> Data:
        """Check the matrix for a fit of rank `rank`, and record its features."""
        table = self._table(given)
        data = self._checked(as_data(table, rank, name="X"), nonnegative)
        record_features(self, data.shape[1], table.labels.columns)
        self._fitted_observed = isinstance(table.values, Observed) or data.has_observed_chunks
        return data

    def _new_rows(self, given: Any, *, nonnegative: bool = False) -> Data:
        """Check rows against the fitted features. They may have no known entry."""
        check_is_fitted(self)
        table = self._table(given)
        if len(getattr(table.values, "shape", ())) == 2:
            check_features(self, table.values.shape[1], table.labels.columns)
        if self._fitted_observed:
            table = table._replace(values=observed_if_sparse(table.values))
        return self._checked(as_data_or_empty(table, 0, name="X"), nonnegative)

    def _table(self, given: Any) -> Table:
        table = as_table("X", given)
        if is_dask(table.values) and not self._takes_dask:
            as_matrix("X", table.values, 0)  # raises the error for a Dask array
        # Plain arrays go through scikit-learn's check, whose messages its users know. That check
        # would drop a mask or labels, so mfkit checks everything else itself.
        special = isinstance(given, Observed | np.ma.MaskedArray | np.matrix)
        if special or table.values is not given or is_dask(given) or scipy.sparse.issparse(given):
            return table
        return Table(check_array(given, dtype=[np.float64, np.float32], ensure_all_finite=False))

    def _checked(self, data: Data, nonnegative: bool) -> Data:
        name = type(self).__name__
        if not (data.complete or self.__sklearn_tags__().input_tags.allow_nan):
            raise ValueError(
                f"X has {describe_gaps(data)}, but {name} needs every entry. Fill the gaps first."
            )
        if nonnegative and data.extremes[0] < 0:
            raise ValueError(
                f"Negative values in data passed to {name}: X has {data.describe('negative')}."
            )
        return data

    def _seed(self) -> np.random.Generator:
        state = self.random_state
        if state is None or isinstance(state, np.random.Generator):
            return np.random.default_rng(state)
        return np.random.default_rng(check_random_state(state).randint(2**31))

    def _run(self, problem: Problem) -> Result:
        """Solve `problem` with this estimator's options, and record the result."""
        options: dict[str, Any] = {
            "init": self._start(),
            "max_iter": self.max_iter,
            "tol": self.tol,
        }
        result = solve(problem, self.solver, seed=self._seed(), **options)
        self._record(result)
        return result

    def _start(self) -> Any:
        return self.init

    def _record(self, result: Result) -> None:
        """Keep the result, and say if the run was cut short."""
        self.result_, self.n_iter_ = result, result.n_iter
        # With tol=0 the user asked for all max_iter iterations.
        as_asked = result.status == Status.MAX_ITER and not getattr(self, "tol", 0)
        if result.status != Status.CONVERGED and not as_asked:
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


class Transformer(TransformerMixin):
    """A transformer whose pandas output keeps the row labels of an AnnData or an `Observed`.

    scikit-learn's `set_output` copies the index of pandas input only.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in vars(cls).keys() & {"transform", "fit_transform"}:
            setattr(cls, name, _keeping_row_labels(vars(cls)[name]))


def _keeping_row_labels(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def labelled(self: Any, X: Any, *arguments: Any, **options: Any) -> Any:
        output = method(self, X, *arguments, **options)
        if is_pandas(output, "DataFrame") and not is_pandas(X, "DataFrame"):
            labels = X.labels.rows if isinstance(X, Observed) else getattr(X, "obs_names", None)
            if isinstance(X, dict):
                labels = next((x.index for x in X.values() if is_pandas(x, "DataFrame")), None)
            if labels is not None:
                output.index = labels
        return output

    return labelled


class Decomposition(ClassNamePrefixFeaturesOutMixin, Transformer, Estimator):
    """A transformer that learns `components_` from nonnegative data."""

    components_: Array
    _takes_dask = True

    def fit(self, X: Any, y: Any = None, **options: Any) -> Any:
        """Learn the components of `X`.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            Nonnegative data, in any form that `Factorization` takes. NaN marks a missing entry.
        y : object, default=None
            Ignored.
        **options : dict
            Any further arguments of `fit_transform`, such as a custom start.

        Returns
        -------
        self
            The fitted estimator.
        """
        self.fit_transform(X, **options)
        return self

    def top_features(self, count: int = 10, *, names: Any = None) -> list[list[Any]]:
        """Return the features that weigh most in each component, such as a topic's top words.

        Parameters
        ----------
        count : int, default=10
            The most features of one component. Those without a positive weight are left out.
        names : sequence of length n_features, default=None
            What to call the features. None takes the fitted table's labels, or else positions.

        Returns
        -------
        list of list
            The names for each component, the heaviest first.
        """
        check_is_fitted(self)
        size = self.n_features_in_
        labels = list((feature_labels(self) or range(size)) if names is None else names)
        if len(labels) != size:
            raise ValueError(f"names must have one entry for each of {size} features.")
        count = check_count("count", count)
        order = np.argsort(-self.components_, axis=1, kind="stable")[:, :count]
        rows = zip(self.components_, order, strict=True)
        return [[labels[j] for j in best if weights[j] > 0] for weights, best in rows]

    def _transformed(self, X: Any, code: Callable[[Data], Coded]) -> Array:
        """Check the rows of `X`, and return their embeddings, which `code` solves for."""
        data = self._new_rows(X, nonnegative=True)
        regularizer = as_regularizer("regularizer_W", self.regularizer_W)
        placed = regularizer.placed((len(self.components_), data.shape[0]), turned=True)
        if placed.restricted(1, np.zeros(1, int)) is None:
            warn(
                f"{regularizer!r} ties the rows of W together, so each row's result depends on "
                "the other rows of X and their order. fit_transform gives W for the fitted rows."
            )
        return np.asarray(code(data).factors.left)

    def _product(self, X: Any) -> Array:
        check_is_fitted(self)
        codes = check_array(X, accept_sparse=True, dtype=[np.float64, np.float32])
        if codes.shape[1] != len(self.components_):
            raise ValueError(f"X has {codes.shape[1]} columns, not {len(self.components_)}.")
        return np.asarray(codes @ self.components_)

    def __sklearn_is_fitted__(self) -> bool:
        """A fit that failed may have recorded the features, and nothing else."""
        return hasattr(self, "components_")

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
