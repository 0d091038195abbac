"""Any model that is written as terms, as a scikit-learn estimator."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from mfkit.analysis.explaining import canonical
from mfkit.analysis.holdout import hold_out
from mfkit.analysis.restarting import restarts
from mfkit.analysis.selection import mean_loss
from mfkit.core.point import Point
from mfkit.core.run.solve import solve
from mfkit.data.build import observed_if_sparse
from mfkit.data.intake.convert import as_matrix
from mfkit.data.labels import NO_LABELS
from mfkit.estimators.base import Estimator, Transformer
from mfkit.estimators.coding import encode
from mfkit.estimators.features import check_features, record_features
from mfkit.estimators.scoring import HIDDEN_SHARE
from mfkit.estimators.tables import Form, as_matrix_like, as_tables, completed, first_rows, rows_of
from mfkit.problems.coupled import CoupledFactorization
from mfkit.problems.terms.axes import TermAxis
from mfkit.problems.terms.rows import Rows
from mfkit.problems.terms.term import Term
from mfkit.support.arrays import Array
from mfkit.support.errors import Topic, expecting, warn
from mfkit.support.options import check_count, check_keywords, quote

_OWN = ("write", "solver", "max_iter", "tol", "n_init", "random_state")


class OfNewRows(CoupledFactorization):
    """A model of new rows, which need not have any data."""

    _needs_data = False


def _signature(write: Any) -> list[inspect.Parameter]:
    with suppress(TypeError, ValueError):
        return list(inspect.signature(write).parameters.values())
    return []


def _takes_y(model: "FactorModel") -> bool:
    return [each.name for each in _signature(model.write)[1:2]] == ["y"]


class FactorModel(ClassNamePrefixFeaturesOutMixin, Transformer, Estimator):
    """A scikit-learn estimator of the model that a function writes.

    `transform`, `predict` and `score` call that function again on the new rows, with y all missing,
    and refit only the factors that run along the rows. Preprocessing belongs in a ``Pipeline``.

    Parameters
    ----------
    write : callable
        ``write(X, **parameters)`` returns a list of `Term`. If its second parameter is named `y`,
        it also gets y, in 2-D. To pickle the estimator, `write` must be importable.
    solver : str or OuterLoop, default="auto"
        As in `solve`.
    max_iter : int, default=1000
        As in `solve`.
    tol : float, default=1e-05
        As in `solve`.
    n_init : int, default=1
        The number of random starts, of which the best is kept.
    random_state : int, RandomState or Generator, default=None
        It decides the starts.
    **parameters : dict
        The keywords of `write`. Each of those is a parameter of the estimator.

    Attributes
    ----------
    result_ : Result
        The fit, in the form that `canonical` gives.
    n_iter_ : int
        Its iterations.
    n_features_in_ : int
        The columns of X, in all of its tables.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> def low_rank(X, rank=2):
    ...     scores, loadings = mfkit.Factor("U", (len(X), rank)), mfkit.Factor("V", (rank, 3))
    ...     return [mfkit.Term(X, scores @ loadings)]
    >>> model = mfkit.FactorModel(low_rank, rank=1).fit(np.outer([1.0, 2, 3], [2, 1, 2]))
    >>> model.transform([[4, np.nan, 4]]).round(3)
    array([[6.]])
    """

    _takes_dask = True

    def __init__(
        self,
        write: Callable[..., Any],
        solver: Any = "auto",
        *,
        max_iter: int = 1000,
        tol: float = 1e-5,
        n_init: int = 1,
        random_state: Any = None,
        **parameters: Any,
    ) -> None:
        self._parameters = parameters
        self.write = write
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.random_state = random_state

    def _further_parameters(self) -> dict[str, Any]:
        own: dict[str, Any] = self.__dict__
        keywords = _signature(own.get("write"))[1 + ("write" in own and _takes_y(self)) :]
        named = (
            x
            for x in keywords
            if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL) and x.name not in _OWN
        )
        return {x.name: None if x.default is x.empty else x.default for x in named} | dict(
            own.get("_parameters", {})
        )

    def __getattr__(self, name: str) -> Any:
        if name[0] != "_" and name in (parameters := self._further_parameters()):
            return parameters[name]
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_" and name in self._further_parameters():
            name, value = "_parameters", self._parameters | {name: value}
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        defaults = {
            x.name: x.default for each in (self.write, type(self)) for x in _signature(each)
        }
        given = self.get_params(deep=False).items()
        changed = [
            f"{k}={x!r}" for k, x in given if k != "write" and repr(x) != repr(defaults.get(k))
        ]
        write = getattr(self.write, "__name__", repr(self.write))
        return f"{type(self).__name__}({', '.join([write, *changed])})"

    def fit(self, X: Any, y: Any = None) -> Self:
        """Write the model on some data, and solve it.

        Parameters
        ----------
        X : table, or dict of tables that share their rows
            A frame with two levels of columns counts as a dict, and cross-validation can split it.
        y : array-like or Observed, default=None
            Numbers, which may have gaps. It is ignored unless `write` takes it.

        Returns
        -------
        self
        """
        self._check_write()
        X = self._input(X, fitting=True)
        y = self._target(X, y, fitting=True) if _takes_y(self) else None
        problem = CoupledFactorization(terms := self._terms(X, y))
        self._learn_axes(X, y, terms)
        rows = Rows(problem, self._row_axes)
        if not rows.places and not self._targets:
            raise ValueError(
                "write has no factor along the rows of X, so it says nothing of new rows."
            )
        self._widths = [problem.blocks[index].shape[1 - axis] for index, axis, _ in rows.places]
        # With one new row, an offset would seem to run along the rows too, so these are kept.
        self._along = {(problem.blocks[place.index].name, place.axis) for place in rows.places}
        options: dict[str, Any] = {"max_iter": self.max_iter, "tol": self.tol, "seed": self._seed()}
        if check_count("n_init", self.n_init) > 1:
            result = restarts(problem, self.n_init, solver=self.solver, n_jobs=None, **options).best
        else:
            result = solve(problem, self.solver, **options)
        self._record(canonical(problem, result))
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Call `fit`, and then `transform`, which does not see y.

        Parameters
        ----------
        X : table, or dict of tables that share their rows
            As in `fit`.
        y : array-like or Observed, default=None
            As in `fit`.

        Returns
        -------
        ndarray
        """
        return self.fit(X, y)._embeddings(X)

    def transform(self, X: Any) -> Array:
        """Return the factors that run along the rows, side by side, for new rows.

        Parameters
        ----------
        X : table, or dict of tables that share their rows
            A table that is absent counts as all missing.

        Returns
        -------
        ndarray
        """
        return self._embeddings(X)

    @available_if(_takes_y)
    def predict(self, X: Any) -> Array:
        """Return what y's term expects of new rows, such as probabilities under the logistic loss.

        Parameters
        ----------
        X : table, or dict of tables that share their rows
            As in `transform`.

        Returns
        -------
        ndarray
            It is 1-D if y was.
        """
        problem, point = self._coded(self._problem(self._input(X)))
        parts = [(problem.terms[at].expected(point), side) for at, side, _ in self._of_y()]
        predicted = np.hstack([x.T if side else x for x, side in parts])
        return predicted[:, 0] if self._y_is_flat else predicted

    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the mean loss of y or, without y, of entries that are hidden from each row.

        Parameters
        ----------
        X : table, or dict of tables that share their rows
            As in `transform`.
        y : array-like or Observed, default=None
            It is ignored unless `write` takes it.

        Returns
        -------
        float
        """
        problem = self._problem(X := self._input(X))
        terms, hidden, random = list(problem.terms), [], np.random.default_rng(0)
        if _takes_y(self) and y is not None:
            told = self._problem(X, self._target(X, y))
            hidden = [told.terms[axis.position] for axis in self._of_y()]
            factors = problem.pack(self._coded(problem)[1])
            return -mean_loss(hidden, told.as_point(factors))
        for at, side, _ in (axis for axis in self._row_axes if terms[axis.position].has_data):
            seen, held = hold_out(terms[at].fit.data.gathered(), HIDDEN_SHARE, random, sides=[side])
            hidden.append(terms[at].with_data(held))
            terms[at] = terms[at].with_data(seen)
        return -mean_loss(hidden, self._coded(problem._with_terms(terms))[1])

    def _check_write(self) -> None:
        if not callable(self.write):
            raise TypeError(f"write must be a function that returns terms, not {self.write!r}.")
        if clash := [each.name for each in _signature(self.write)[1:] if each.name in _OWN]:
            raise ValueError(
                f"the keyword {clash[0]!r} of write clashes with FactorModel's own. Rename it."
            )
        check_keywords("write", self.write, self._parameters)

    def _input(self, X: Any, *, fitting: bool = False) -> Any:
        """Return X as `write` gets it. Record its form, or else check it against the fitted one."""
        if not fitting:
            check_is_fitted(self, "result_")
        if (tables := as_tables(X)) is not None:
            if fitting:
                self._forms: Any = {k: Form.of(f"the table {k!r}", x) for k, x in tables.items()}
                record_features(self, sum(form.width for form in self._forms.values()), None)
            elif not isinstance(self._forms, dict):
                raise ValueError("X is several tables, but the model was fitted to one.")
            return completed(tables, self._forms)
        if not fitting and isinstance(self._forms, dict):
            raise ValueError(
                f"X must be a dict with some of the fitted tables: {quote(self._forms)}."
            )
        if len(getattr(X, "shape", ())) > 2:  # a tensor, whose term checks it
            self._forms = None if fitting else self._forms
            return X
        values, labels = self._table(X)
        X = X if labels != NO_LABELS else values
        if fitting:
            self._forms = Form.of("X", X)
        (record_features if fitting else check_features)(self, values.shape[1], labels.columns)
        return observed_if_sparse(X) if self._forms.is_observed else X

    def _target(self, X: Any, y: Any, *, fitting: bool = False) -> Any:
        if y is None:
            raise ValueError("FactorModel requires y to be passed, but the target y is None.")
        table = as_matrix_like("y", y)
        if isinstance(table, np.ndarray):
            table = as_matrix("y", table, 0)
        if table.shape[0] != (count := rows_of(X)[0]):
            raise ValueError(f"y has {table.shape[0]} rows, but X has {count}.")
        if fitting:
            shape = np.shape(y) if isinstance(y, list) else getattr(y, "shape", ())
            self._y_form, self._y_is_flat = Form.of("y", table), len(shape) == 1
        return self._y_form.checked("y", table)

    def _terms(self, X: Any, y: Any = None) -> list[Term]:
        if _takes_y(self):
            y = self._y_form.missing(*rows_of(X)) if y is None else y
        given = self._parameters
        terms = self.write(X, y, **given) if _takes_y(self) else self.write(X, **given)
        terms = [terms] if isinstance(terms, Term) else terms
        if (
            not isinstance(terms, list | tuple)
            or not terms
            or not all(isinstance(x, Term) for x in terms)
        ):
            raise TypeError(
                f"write must return a list of terms, such as [Term(X, W @ H)], not {terms!r}."
            )
        return list(terms)

    def _learn_axes(self, X: Any, y: Any, terms: list[Term]) -> None:
        """Find the terms' axes that follow the rows of X, and the terms that hold y, by asking."""
        first = next((at for at, term in enumerate(terms) if term.has_data), 0)
        self._row_axes, self._targets = [TermAxis(first, 0)], list[int]()
        with expecting(Topic.ANY), suppress(Exception):  # write may only work on these very rows
            if _takes_y(self):
                pairs = enumerate(zip(terms, self._terms(X), strict=True))
                self._targets = [
                    at for at, (a, b) in pairs if a.data.known_share > 0 == b.data.known_share
                ]
            fewer = self._terms(first_rows(X, min(rows_of(X)[0] - 1, 1000)))
            self._row_axes = [
                TermAxis(at, side)
                for at, (own, other) in enumerate(zip(terms, fewer, strict=True))
                for side, size in enumerate(own.model.shape)
                if size != other.model.shape[side]
            ]

    def _of_y(self) -> list[TermAxis]:
        if axes := [axis for axis in self._row_axes if axis.position in self._targets]:
            return axes
        raise ValueError(
            "y is not the data of any term that write returns, so it cannot be predicted."
        )

    def _problem(self, X: Any, y: Any = None) -> CoupledFactorization:
        """Write the model on new rows."""
        with expecting(Topic.EMPTY_LINES | Topic.SUSPECTS):
            try:
                return OfNewRows(self._terms(X, y))
            except ValueError as error:
                if "known array" in str(error) and isinstance(X, dict):
                    error.add_note(f"A covariate must be given, and complete. X has {quote(X)}.")
                raise

    def _rows(self, problem: CoupledFactorization) -> Rows:
        rows = Rows(problem, self._row_axes)
        rows.places = [
            x for x in rows.places if (problem.blocks[x.index].name, x.axis) in self._along
        ]
        return rows

    def _coded(self, problem: CoupledFactorization) -> tuple[CoupledFactorization, Point]:
        """Solve for the factors along the rows, with the others at their fitted values."""
        rows = self._rows(problem)
        if tie := rows.tie():
            warn(
                f"{tie} ties the rows together, so each row's result depends on the other rows of "
                "X."
            )
        moving, start = {place.index for place in rows.places}, {}
        for index, factor in enumerate(problem._factors):
            start[factor.name] = (
                np.zeros(factor.shape) if index in moving else factor._fitted(self.result_)
            )
        point = problem.feasible(problem.unpack(start))
        held = problem.holding(point, set(range(len(problem.blocks))) - moving)
        if all(block.fixed for block in held.blocks):
            return problem, point
        return problem, problem.as_point(encode(held).factors)

    def _embeddings(self, X: Any) -> Array:
        problem, point = self._coded(self._problem(self._input(X)))
        if not (places := self._rows(problem).places):
            raise ValueError(
                "write has no factor along the rows of X, so there is nothing to transform to."
            )
        values = [problem._turned(at, x) for at, x in enumerate(problem.pack(point))]
        return np.hstack([place.of(values) for place in places])

    @property
    def _n_features_out(self) -> int:
        return sum(self._widths)

    def __sklearn_is_fitted__(self) -> bool:
        return "result_" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = _takes_y(self)
        return tags
