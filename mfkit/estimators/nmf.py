"""A replacement for scikit-learn's NMF."""

import dataclasses
import math
import numbers
import warnings
from typing import Any

import numpy as np

from mfkit.core import Array, Loss, Regularizer, check_choice, check_count, check_number
from mfkit.core.block import as_regularizer
from mfkit.core.discovery import registry
from mfkit.core.run.result import Result, Status
from mfkit.core.run.solve import solve
from mfkit.data import Data, as_dense, check_domain
from mfkit.data.holdout import predict
from mfkit.data.intake.checks import check_factors_fit
from mfkit.data.intake.pins import check_fixed_labels
from mfkit.estimators.base import Decomposition
from mfkit.estimators.coding import encode
from mfkit.estimators.scoring import held_out_score
from mfkit.losses import BetaDivergence, Squared
from mfkit.problems import Factorization
from mfkit.regularizers import ElasticNet, NonNegative
from mfkit.selection import restarts

_BETAS = {"frobenius": 2.0, "kullback-leibler": 1.0, "itakura-saito": 0.0}


class BaseNMF(Decomposition):
    """What scikit-learn's arguments mean. A subclass sets them, and defines `_solve`."""

    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Array:
        """Learn the components of `X`, and return W. `W` and `H` start ``init="custom"``."""
        problem, start = self._fitted_problem(X, W, H)
        result = self._solve(problem, start)
        self._record(result)
        self.components_, self.n_components_ = result.factors.right, problem.rank
        # Where rows compete, W belongs to this fit alone.
        if problem.blocks[0].whole_regularizer.separates("embedding") and not self._interrupted:
            result = self._encode(problem.data)
        loss = problem.measure(problem.as_point(result.factors)).objective
        self.reconstruction_err_ = math.sqrt(2 * max(loss, 0))
        return np.asarray(result.factors.left)

    def transform(self, X: Any) -> Array:
        """Return the best W for the rows of `X`, given the components."""
        return self._transformed(X, self._encode)

    def inverse_transform(self, X: Any) -> Array:
        """Return ``X @ components_``."""
        return self._product(X)

    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the mean loss on a fifth of the entries, hidden while the rows are coded.

        The same entries are hidden in each call. Unlike the error of a fit, this gets worse when
        the rank is too high, so a search over `n_components` needs no scorer.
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

    def _encode(self, given: Any) -> Result:
        (rank, n), known = self.components_.shape, {"right": self.components_}
        left = self._regularizer("W", self.alpha_W, n)
        return encode(Factorization(given, rank, left=left, loss=self._loss(), fixed=known))

    def _code_against(self, X: Any, H: Any) -> Result:
        """Take `H` for the components, and code the rows of `X`."""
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

    def _regularizer(self, factor: str, alpha: Any, scale: int) -> Regularizer:
        name, strength = f"regularizer_{factor}", scale * check_number(f"alpha_{factor}", alpha)
        net = ElasticNet(strength, self.l1_ratio)
        total = NonNegative() + as_regularizer(name, getattr(self, name))
        return total + net if strength else total

    def _loss(self) -> Loss:
        if not isinstance(self.beta_loss, numbers.Real):
            check_choice("beta_loss", self.beta_loss, _BETAS)
        beta = _BETAS[self.beta_loss] if isinstance(self.beta_loss, str) else self.beta_loss
        return Squared() if beta == 2 else BetaDivergence(beta)


class NMF(BaseNMF):
    """``X ≈ W @ H`` with W, H ≥ 0. It takes the arguments of ``sklearn.decomposition.NMF``.

    X may have missing entries: NaN, or an `Observed`.

    Parameters
    ----------
    n_components : int, "auto" or None
        None is the number of features. So is "auto", unless a custom H gives it.
    init : str, optional
        "random", "nndsvd", "nndsvda", "nndsvdar", "custom" (then pass W and H to `fit`), or any
        registered initializer. The default is an NNDSVD start, or "random" for `n_init` above 1
        or more components than rows or columns.
    solver : str or OuterLoop
        "auto", scikit-learn's "cd" and "mu", or any registered solver.
    beta_loss : float or {"frobenius", "kullback-leibler", "itakura-saito"}
    tol : float
        Stop once the objective has changed by less than this fraction over ten iterations.
    max_iter : int
    random_state : int, RandomState or Generator, optional
    alpha_W, alpha_H, l1_ratio : float
        An elastic net of strength ``alpha_W * n_features`` on W and ``alpha_H * n_samples`` on H.
        `alpha_H` may be "same".
    verbose : int
        Show a progress bar.
    shuffle : bool
        Accepted for compatibility. The solver decides the order of the components.
    regularizer_W, regularizer_H : Regularizer, optional
        Added to the nonnegativity and the elastic net.
    n_init : int
        Keep the best of this many starts.
    n_jobs : int, optional
        The threads that run those starts; -1 for all cores.
    consensus : bool
        Keep the components on which those starts agree, and not the best start's. It needs
        `n_init` above 1; see `mfkit.restarts`.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
    n_components_, n_iter_ : int
    reconstruction_err_ : float
        The root of twice the beta divergence: for "frobenius", ``‖X − W @ H‖``.
    stability_ : ndarray of shape (n_components,)
        How well each component recurs across the starts; see `mfkit.restarts`. Only set for
        `n_init` above 1.
    result_ : Result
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
        if count == 1:
            self.__dict__.pop("stability_", None)
            return solve(problem, solver, progress=bool(self.verbose), **options)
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
