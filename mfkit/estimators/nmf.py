"""A replacement for scikit-learn's NMF."""

import dataclasses
import math
import numbers
import warnings
from typing import Any

import numpy as np

from mfkit.analysis.holdout import predict
from mfkit.analysis.selection import restarts
from mfkit.core import Array, Loss, Regularizer, check_choice, check_count, check_number
from mfkit.core.block import as_regularizer
from mfkit.core.discovery import registry
from mfkit.core.run.result import Result, Status
from mfkit.core.run.solve import solve
from mfkit.data import Data, as_dense, check_domain
from mfkit.data.build import as_arguments, as_data_or_empty
from mfkit.data.intake.checks import check_factors_fit
from mfkit.data.intake.pins import check_fixed_labels
from mfkit.data.intake.tables import Table, as_broadcast_table, as_table
from mfkit.data.labels import Labels
from mfkit.estimators.base import Decomposition
from mfkit.estimators.coding import Coded, coding_problem, encode
from mfkit.estimators.scoring import held_out_score
from mfkit.losses import BetaDivergence, Squared
from mfkit.problems import Factorization
from mfkit.regularizers import ElasticNet, NonNegative
from mfkit.support.errors import Topic, expecting
from mfkit.support.threads import sharded_threads

_BETAS = {"frobenius": 2.0, "kullback-leibler": 1.0, "itakura-saito": 0.0}


class BaseNMF(Decomposition):
    """What `NMF` and `MiniBatchNMF` share: it turns scikit-learn's arguments into a problem.

    A subclass stores those arguments, and defines `_solve`.
    """

    def fit_transform(
        self, X: Any, y: Any = None, W: Any = None, H: Any = None, *, sample_weight: Any = None
    ) -> Array:
        """Learn the components of `X`, and return the embeddings of its rows.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            Nonnegative data, in any form that `Factorization` takes. NaN marks a missing entry.
        y : object, default=None
            Ignored.
        W : array-like of shape (n_samples, n_components), default=None
            The start of W, for ``init="custom"``. It is not changed.
        H : array-like of shape (n_components, n_features), default=None
            The start of H, likewise.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts in learning the components. `fit` takes it too.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            W. It equals ``transform(X)``, unless `regularizer_W` ties the rows together.
        """
        problem = self._fit(X, W, H, sample_weight)
        # Solve for W as `transform` does, so that the two agree. If the regularizer ties the rows
        # together, that solve could end elsewhere, so the fit's own W is kept.
        factors = self.result_.factors
        if problem.blocks[0].whole_regularizer.separates("embedding") and not self._interrupted:
            factors = self._encode(problem.data).factors
        self._measure(problem, factors)
        return np.asarray(factors.left)

    def _fit(
        self, X: Any, W: Any = None, H: Any = None, sample_weight: Any = None
    ) -> Factorization:
        problem, start = self._fitted_problem(X, W, H)
        weighted = problem if sample_weight is None else self._weighted(problem, sample_weight)
        self._record(result := self._solve(weighted, start))
        self.components_, self.n_components_ = result.factors.right, problem.rank
        return problem

    def _measure(self, problem: Factorization, factors: Any) -> None:
        with sharded_threads():
            loss = problem.measure(problem.as_point(factors)).objective
        self.reconstruction_err_ = math.sqrt(2 * max(loss, 0))

    def transform(self, X: Any) -> Array:
        """Return the embeddings that fit new rows best, given the components.

        Parameters
        ----------
        X : matrix of shape (n_rows, n_features)
            Rows with the fitted features, in any form that `fit` takes.

        Returns
        -------
        ndarray of shape (n_rows, n_components)
            W for these rows.
        """
        return self._transformed(X, self._encode)

    def inverse_transform(self, X: Any) -> Array:
        """Return the rows that some embeddings predict.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_components)
            The embeddings.

        Returns
        -------
        ndarray of shape (n_rows, n_features)
            ``X @ components_``.
        """
        return self._product(X)

    def score(self, X: Any, y: Any = None) -> float:
        """Measure how well the components predict entries that are hidden from `transform`.

        A fifth of the known entries are hidden, the same ones in each call. Unlike the error of a
        fit, this score gets worse when the rank is too high, so a search over `n_components` needs
        no scorer.

        Parameters
        ----------
        X : matrix of shape (n_rows, n_features)
            Rows with the fitted features, in any form that `fit` takes.
        y : object, default=None
            Ignored.

        Returns
        -------
        float
            Minus the mean loss on the hidden entries. Higher is better.
        """
        data = self._new_rows(X, nonnegative=True)
        check_domain(data, self._loss(), "X")
        return held_out_score(
            data, self._loss(), lambda seen, *at: predict(self._encode(seen).factors, *at)
        )

    def _solve(self, problem: Factorization, start: Any) -> Result:
        raise NotImplementedError

    def _fitted_problem(self, X: Any, W: Any, H: Any) -> tuple[Factorization, list[Array] | None]:
        """Record the features of `X`, and return its problem and any custom start."""
        start = self._custom_start(W, H)
        rank = self._rank(start)
        given = self._fitted_data(X, rank or 1, nonnegative=True)
        check_factors_fit(given, rank or given.shape[1], given.dtype)
        return self._problem(given, rank or given.shape[1]), start

    def _problem(self, data: Data, rank: int) -> Factorization:
        (m, n), alpha_h = data.shape, self.alpha_W if self.alpha_H == "same" else self.alpha_H
        left, right = self._regularizer("W", self.alpha_W, n), self._regularizer("H", alpha_h, m)
        return Factorization(data, rank, left=left, right=right, loss=self._loss())

    def _weighted(self, problem: Factorization, sample_weight: Any) -> Factorization:
        """Return the problem in which each row, and its penalty, counts as often as its weight."""
        (m, n), column = problem.data.shape, as_broadcast_table("sample_weight", sample_weight)
        if np.shape(column.values) != (1, m):
            raise ValueError(f"sample_weight must have one number for each of the {m} rows.")
        weights = Table(np.transpose(column.values), Labels(column.labels.columns))
        with expecting(Topic.EMPTY_LINES):  # a weight of zero is meant to leave a row out
            data = as_data_or_empty(as_table("X", as_arguments(problem.data)[0]), 0, weights)
            if not data.known_share:
                raise ValueError("sample_weight is zero for every row that has data.")
            alpha_h = self.alpha_W if self.alpha_H == "same" else self.alpha_H
            left = self._regularizer("W", self.alpha_W, n * weights.values)
            right = self._regularizer("H", alpha_h, float(weights.values.sum()))
            return Factorization(data, problem.rank, left=left, right=right, loss=self._loss())

    def _encode(self, given: Any) -> Coded:
        left = self._regularizer("W", self.alpha_W, self.components_.shape[1])
        return encode(coding_problem(given, self.components_, left, loss=self._loss()))

    def _code_against(self, X: Any, H: Any) -> Coded:
        """Take `H` for the components, and solve for the embeddings of the rows of `X`."""
        known = _nonnegative("H", H)
        data = self._fitted_data(X, len(known), nonnegative=True)
        expected = self._rank([known, known]) or data.shape[1], data.shape[1]
        if known.shape != expected:
            raise ValueError(f"H must have shape {expected}, not {known.shape}.")
        check_fixed_labels("H", H, data.labels.columns, 1)
        self.components_ = known.astype(data.dtype)
        return self._encode(data)

    def _named_start(self, problem: Factorization, default: str = "nndsvd") -> Any:
        if self.init is None:
            fits = problem.rank <= min(problem.data.shape)
            return registry.built_in("initializers", default if fits else "random")
        if isinstance(self.init, str):
            check_choice("init", self.init, ["custom", *registry.available("initializers")])
        return self.init

    def _custom_start(self, W: Any, H: Any) -> list[Array] | None:
        if self.init != "custom":
            if W is not None or H is not None:
                message = "When init!='custom', provided W or H are ignored. Set init='custom'."
                warnings.warn(message, RuntimeWarning, stacklevel=4)
            return None
        if W is None or H is None:
            raise ValueError("init='custom' needs both W and H.")
        return [_nonnegative("W", W), _nonnegative("H", H)]

    def _rank(self, start: list[Array] | None) -> int | None:
        """Return the rank, or None where it is the number of features."""
        if self.n_components == "auto" and start:
            return len(start[1])
        if self.n_components in ("auto", None):
            return None
        return check_count("n_components", self.n_components)

    def _regularizer(self, factor: str, alpha: Any, scale: Any) -> Regularizer:
        name, strength = f"regularizer_{factor}", scale * check_number(f"alpha_{factor}", alpha)
        net = ElasticNet(strength if np.any(strength) else 0.0, self.l1_ratio)
        total = NonNegative() + as_regularizer(name, getattr(self, name))
        return total + net if np.any(strength) else total

    def _loss(self) -> Loss:
        if not isinstance(self.beta_loss, numbers.Real):
            check_choice("beta_loss", self.beta_loss, _BETAS)
        beta = _BETAS[self.beta_loss] if isinstance(self.beta_loss, str) else self.beta_loss
        return Squared() if beta == 2 else BetaDivergence(beta)


class NMF(BaseNMF):
    """Nonnegative matrix factorization: ``X ≈ W @ H`` with W ≥ 0 and H ≥ 0.

    It takes the arguments of ``sklearn.decomposition.NMF``. X may also have missing entries (NaN,
    or an `Observed`), and may be a Dask array.

    Parameters
    ----------
    n_components : int, "auto" or None, default="auto"
        The rank. None means the number of features. So does "auto", unless a given H has a rank.
    init : str or Initializer, default=None
        "random", "nndsvd", "nndsvda", "nndsvdar", any other registered initializer, or "custom",
        for which `fit` takes W and H. None is "nndsvd", or "nndsvdar" for the solver "mu". But it
        is "random" if `n_init` is above 1, or if the rank exceeds the number of rows or columns.
    solver : str or OuterLoop, default="auto"
        As for `mfkit.solve`, or scikit-learn's "cd", which runs "hals".
    beta_loss : {"frobenius", "kullback-leibler", "itakura-saito"} or float, default="frobenius"
        The loss is the beta divergence with this beta. The three names stand for 2, 1 and 0.
    tol : float, default=1e-4
        The fit has converged once ten iterations change the objective by less than this share of
        it, and a plain step on each factor would gain less than that too.
    max_iter : int, default=200
        The most iterations. A fit that needs more gives a ``ConvergenceWarning``.
    random_state : int, RandomState or Generator, default=None
        Makes the fit repeatable. None takes a fresh seed.
    alpha_W : float, default=0.0
        W gets an `ElasticNet` penalty of strength ``alpha_W * n_features``.
    alpha_H : float or "same", default="same"
        H gets one of strength ``alpha_H * n_samples``. "same" takes the value of `alpha_W`.
    l1_ratio : float, default=0.0
        The share of L1 in both penalties, from 0 to 1. The rest is L2.
    verbose : int, default=0
        Unless it is 0, a progress bar is shown.
    shuffle : bool, default=False
        Ignored. It is accepted so that code written for scikit-learn runs.
    regularizer_W, regularizer_H : Regularizer or str, default=None
        A further penalty or constraint on that factor, besides nonnegativity and the elastic net.
    n_init : int, default=1
        Fit from this many starts, and keep the one with the lowest objective.
    n_jobs : int, default=None
        How many starts run at once, each on a thread. None means 1, and -1 means all cores.
    consensus : bool, default=False
        Keep the components on which the starts agree, in place of the best start's. It needs
        `n_init` above 1; see `mfkit.restarts`.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        H.
    n_components_ : int
        The rank that was fitted.
    n_iter_ : int
        The number of iterations.
    reconstruction_err_ : float
        The root of twice the beta divergence: for "frobenius", ``‖X − W @ H‖``.
    stability_ : ndarray of shape (n_components,)
        How well each component recurs across the starts; see `mfkit.restarts`. It is set only
        if `n_init` is above 1.
    result_ : Result
        The run, with its history and status.

    References
    ----------
    Cichocki and Phan, "Fast local algorithms for large scale nonnegative matrix and tensor
    factorizations", IEICE Transactions on Fundamentals 92(3), 2009.

    Févotte and Idier, "Algorithms for nonnegative matrix factorization with the beta-divergence",
    Neural Computation 23(9), 2011.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import NMF
    >>> X = np.array([[3.0, 2, 0, 0], [6, 4, 0, 0], [0, 0, 1, 5]])
    >>> model = NMF(2, random_state=0)
    >>> W = model.fit_transform(X)
    >>> np.allclose(W @ model.components_, X)
    True
    >>> model.top_features(names=["tea", "milk", "salt", "fish"])
    [['tea', 'milk'], ['fish', 'salt']]
    """

    consensus = False  # for pickles of earlier releases

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: Any = None,
        solver: Any = "auto",
        beta_loss: float | str = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Any = None,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        shuffle: bool = False,
        regularizer_W: Any = None,
        regularizer_H: Any = None,
        n_init: int = 1,
        n_jobs: int | None = None,
        consensus: bool = False,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.verbose = verbose
        self.shuffle = shuffle
        self.regularizer_W = regularizer_W
        self.regularizer_H = regularizer_H
        self.n_init = n_init
        self.n_jobs = n_jobs
        self.consensus = consensus

    def fit(self, X: Any, y: Any = None, **options: Any) -> Any:
        """Learn the components of `X`. Unlike `fit_transform`, this needs no last solve for W.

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
        self._measure(self._fit(X, **options), self.result_.factors)
        return self

    def _solve(self, problem: Factorization, start: Any) -> Result:
        count = check_count("n_init", self.n_init)
        if not isinstance(self.consensus, bool | np.bool_):
            raise TypeError(f"consensus must be True or False, not {self.consensus!r}.")
        if self.consensus and count == 1:
            raise ValueError("consensus=True needs several runs: set n_init above 1, such as 10.")
        # Multiplicative updates are slow to leave a zero.
        default = "random" if count > 1 else "nndsvdar" if self.solver == "mu" else "nndsvd"
        init = start or self._named_start(problem, default)
        solver = "hals" if self.solver == "cd" else self.solver
        options = {"init": init, "max_iter": self.max_iter, "tol": self.tol, "seed": self._seed()}
        options["progress"] = bool(self.verbose)
        if count == 1:
            self.__dict__.pop("stability_", None)
            return solve(problem, solver, **options)
        runs = restarts(problem, count, solver=solver, n_jobs=self.n_jobs, **options)
        if not self.consensus or runs.best.status == Status.INTERRUPTED:
            self.stability_ = runs.stability
            return runs.best
        self.stability_ = runs.consensus_stability
        result = dataclasses.replace(runs.consensus, n_iter=runs.best.n_iter)
        if runs.best.status != Status.CONVERGED and result.status != Status.INTERRUPTED:
            # The refit may well converge, which would hide that the runs did not.
            result = dataclasses.replace(result, status=runs.best.status, stationarity=math.nan)
        return result


def _nonnegative(name: str, given: Any) -> Array:
    matrix = as_dense(name, given, np.dtype(float))
    if matrix.min() < 0:
        raise ValueError(f"Negative values in data passed to NMF (input {name}).")
    return matrix
