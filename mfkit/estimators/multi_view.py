"""Factors of several tables that share their rows, with nothing to tune."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils.validation import check_is_fitted

from mfkit.core.run.result import Result, Status, import_pandas
from mfkit.core.run.solve import solve
from mfkit.estimators.base import Estimator, Transformer
from mfkit.estimators.factor_model import OfNewRows
from mfkit.estimators.features import record_features
from mfkit.estimators.tables import Form, as_tables, completed, rows_of
from mfkit.problems import Bayesian, CoupledFactorization, Factor, Term
from mfkit.support.arrays import Array
from mfkit.support.errors import Topic, expecting
from mfkit.support.memory import check_memory
from mfkit.support.options import check_choice, check_count

_FIRST_LIMIT = 16


def with_room(fit: Callable[[int], Result], largest: int) -> Result:
    """Double the limit on the rank until a fit leaves components unused, and return that fit."""
    limit = min(_FIRST_LIMIT, largest)
    while True:
        result = fit(limit)
        if (
            result.factors[0].any(axis=0).sum() < 0.9 * limit
            or limit == largest
            or result.status == Status.INTERRUPTED
        ):
            return result
        limit = min(2 * limit, largest)


class MultiViewMF(ClassNamePrefixFeaturesOutMixin, Transformer, Estimator):
    """Components of several tables that share their rows, by group factor analysis.

    Each table is ``scores @ its components + its columns' offsets``, in a `Bayesian` problem. So it
    learns the rank, which tables each component belongs to, and each column's noise. The tables may
    have gaps and any units, and a sample may lack a whole table.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        An upper limit. "auto" raises it until components are left unused.
    max_iter : int, default=500
        As in `solve`.
    tol : float, default=0.0001
        As in `solve`.
    random_state : int, RandomState or Generator, default=None
        It decides the start.

    Attributes
    ----------
    n_components_ : int
        How many components are used.
    components_ : dict of ndarray
        For each table, the components in its own units, of shape (n_components_, columns).
    explained_ : pandas.DataFrame
        What `explain` gives, with each column in units of its standard deviation.
    result_ : BayesianResult
        The fit.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> random = np.random.default_rng(0)
    >>> table = random.normal(size=(100, 2)) @ random.normal(size=(2, 20))
    >>> table += 0.2 * random.normal(size=table.shape)
    >>> model = mfkit.MultiViewMF(random_state=0).fit({"a": table[:, :12], "b": 50 * table[:, 12:]})
    >>> model.n_components_, model.predict({"a": table[:3, :12]})["b"].shape
    (2, (3, 8))
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        max_iter: int = 500,
        tol: float = 1e-4,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def _tables(self, X: Any) -> dict[Any, Any]:
        """One table by itself goes by the name 0."""
        is_frame = hasattr(type(X), "columns")  # asking a lazy frame itself would compute them
        return as_tables(X) or {0: X if is_frame else self._table(X).values}

    def _terms(self, tables: dict[Any, Any], rank: int) -> list[Term]:
        rows = rows_of(tables)[0]
        lines = rows + sum(table.shape[1] for table in tables.values())
        check_memory(f"factors of rank {rank}", (lines + rank) * rank, np.dtype(float))
        scores = Factor("scores", (rows, rank))
        terms = []
        for at, (name, table) in enumerate(tables.items()):
            own = Factor(f"components{at}", (rank, table.shape[1]))
            offsets = Factor(f"offsets{at}", (1, table.shape[1]))
            terms.append(Term(table, scores @ own + offsets, name=name))
        return terms

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components of some tables.

        Parameters
        ----------
        X : dict of tables that share their rows
            A frame with two levels of columns counts as a dict.
        y : None, default=None
            Ignored.

        Returns
        -------
        self
        """
        tables, random = self._tables(X), self._seed()
        self._forms = {name: Form.of(f"the table {name!r}", x) for name, x in tables.items()}
        first, *others = self._forms.values()
        width = sum(form.width for form in self._forms.values())
        record_features(self, width, None if others else first.columns)
        problems: list[Bayesian] = []

        def fit(rank: int) -> Result:
            with expecting(Topic.ANY) if problems else nullcontext():
                problems[:] = [Bayesian(CoupledFactorization(self._terms(tables, rank)))]
            return solve(problems[0], seed=random, max_iter=self.max_iter, tol=self.tol)

        if isinstance(self.n_components, str):
            check_choice("n_components", self.n_components, ["auto"])
            self._record(with_room(fit, min(rows_of(tables)[0], width)))
        else:
            self._record(fit(check_count("n_components", self.n_components)))
        factors = self.result_.factors
        self.n_components_ = count = int(factors.scores.any(axis=0).sum())
        self.components_ = {name: factors[1 + 2 * at][:count] for at, name in enumerate(tables)}
        self._explained = _standardised_shares(problems[0], factors)[:count]
        return self

    @property
    def explained_(self) -> Any:
        """The share of each table that each component explains."""
        table = import_pandas("explained_").DataFrame(self._explained, columns=list(self._forms))
        return table.rename_axis(index="component", columns="term")

    def _inferred(self, X: Any) -> tuple[Any, list[Term]]:
        check_is_fitted(self, "result_")
        tables = completed(self._tables(X), self._forms)
        with expecting(Topic.EMPTY_LINES | Topic.SUSPECTS):
            terms = self._terms(tables, self.result_.factors.scores.shape[1])
            return Bayesian(OfNewRows(terms)).on_new_rows(self.result_), terms

    def transform(self, X: Any) -> Array:
        """Return the scores of some samples.

        Parameters
        ----------
        X : dict of tables that share their rows
            Any of the fitted tables.

        Returns
        -------
        ndarray of shape (n_samples, n_components_)
        """
        return np.asarray(self._inferred(X)[0].factors.scores[:, : self.n_components_])

    def predict(self, tables: Any, return_std: bool = False) -> Any:
        """Predict every entry of every fitted table, for some samples.

        Parameters
        ----------
        tables : dict of tables that share their rows
            Any of the fitted tables.
        return_std : bool, default=False
            Whether to return the standard deviations too, which include the noise.

        Returns
        -------
        dict of ndarray
            All tables, in their own units. With `return_std`, a pair of dicts.
        """
        result, terms = self._inferred(tables)
        found = {term.name: result.predict(term, return_std=return_std) for term in terms}
        if not return_std:
            return found
        means = {name: pair[0] for name, pair in found.items()}
        return means, {name: pair[1] for name, pair in found.items()}

    @property
    def _n_features_out(self) -> int:
        return self.n_components_


def _standardised_shares(problem: Bayesian, factors: Any) -> Array:
    """Return the array of `explain`, with each column's errors divided by its variance."""
    ones = np.ones((1, len(factors.scores)))
    shares = np.empty((factors.scores.shape[1], len(problem._evidence.tables)))
    for at, table in enumerate(problem._evidence.tables):
        components, offsets = factors[1 + 2 * at], factors[2 + 2 * at].astype(float)
        with_none = table.errors(ones, offsets) @ (1 / table.units) or 1.0
        for k, (scores, component) in enumerate(zip(factors.scores.T, components, strict=True)):
            errors = table.errors(np.vstack([scores, ones]), np.vstack([component, offsets]))
            shares[k, at] = 1 - errors @ (1 / table.units) / with_none
    return shares
