"""A replacement for scikit-learn's MiniBatchNMF."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from mfkit.core import (
    OuterLoop,
    Point,
    Role,
    check_count,
    check_number,
    for_role,
)
from mfkit.core.run.driver import State
from mfkit.core.run.result import Result, Status, uninterrupted
from mfkit.core.run.solve import solve
from mfkit.data import Data, as_data
from mfkit.data.build import in_precision
from mfkit.estimators.coding import row_start
from mfkit.estimators.nmf import BaseNMF
from mfkit.problems import Factorization
from mfkit.support.errors import Topic, expecting

# The most iterations of plain NMF that a stream's first rows get.
_OPENING_ITERATIONS = 50


class _Step(NamedTuple):
    """What one call of `partial_fit` solves, from which `start`, and with which running sums.

    `opening` holds the stream's first rows while they are too few for a good start, or is None.
    """

    problem: Factorization
    start: Any
    past: Any
    opening: Any


class MiniBatchNMF(BaseNMF):
    """`NMF` that learns from one batch of rows at a time.

    It takes the arguments of ``sklearn.decomposition.MiniBatchNMF``. Of earlier batches it keeps
    only running sums, so a stream may be of any length. The sums are about as large as
    `components_`, or `n_components` times that under the squared loss with missing entries.

    If a stream begins with fewer nonzero entries than `components_` has entries, `partial_fit`
    keeps those rows until it has that many. It then fits them afresh, and discards them.

    Parameters
    ----------
    n_components : int, "auto" or None, default="auto"
        The rank. None means the number of features. So does "auto", unless a given H has a rank.
    init : str or Initializer, default=None
        The start, as for `NMF`.
    batch_size : int, default=1024
        The rows in each batch of `fit`. For `partial_fit`, the batch is whatever it is given.
    beta_loss : {"frobenius", "kullback-leibler", "itakura-saito"} or float, default="frobenius"
        The loss is the beta divergence with this beta. The three names stand for 2, 1 and 0.
    tol : float, default=1e-4
        A pass over the data is an improvement if it lowers the objective by more than this share.
    max_no_improvement : int or None, default=10
        `fit` ends after the pass in which this many batches have gone by without an improvement,
        and `result_` then has the status "callback". With None it ends only as `NMF` does.
    max_iter : int, default=200
        The most passes of `fit` over the data.
    alpha_W : float, default=0.0
        W gets an `ElasticNet` penalty of strength ``alpha_W * n_features``.
    alpha_H : float or "same", default="same"
        H gets one of strength ``alpha_H * n_samples``. "same" takes the value of `alpha_W`.
    l1_ratio : float, default=0.0
        The share of L1 in both penalties, from 0 to 1. The rest is L2.
    forget_factor : float, default=0.7
        The running sums are multiplied by this over one pass of `fit`, or in one call of
        `partial_fit`. Data with fewer nonzero entries than `components_` has entries counts as
        only that share of a pass.
    fresh_restarts : bool, default=False
        Ignored. It is accepted so that code written for scikit-learn runs.
    fresh_restarts_max_iter : int, default=30
        The most steps that solve for the embeddings of one batch.
    transform_max_iter : int, default=None
        Ignored too. `transform` goes on until the loss of each row stops falling.
    random_state : int, RandomState or Generator, default=None
        Makes the fit repeatable. None takes a fresh seed.
    verbose : int, default=0
        Unless it is 0, a progress bar is shown.
    regularizer_W, regularizer_H : Regularizer or str, default=None
        A further penalty or constraint on that factor, besides nonnegativity and the elastic net.
        That on H is weighed against the loss of as many rows as `fit` or `partial_fit` is given.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        H.
    n_components_ : int
        The rank that was fitted.
    n_iter_ : int
        The passes that the latest call made.
    n_steps_ : int
        The number of batches so far.
    reconstruction_err_ : float
        As for `NMF`. Only `fit` sets it.
    result_ : Result
        The run of the latest call. After `partial_fit`, its factors are those that fit that batch
        best, which may be the ones from before the call.

    References
    ----------
    Mairal, Bach, Ponce and Sapiro, "Online learning for matrix factorization and sparse coding",
    Journal of Machine Learning Research 11, 2010.

    Lefèvre, Bach and Févotte, "Online algorithms for nonnegative matrix factorization with the
    Itakura-Saito divergence", WASPAA, 2011.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import MiniBatchNMF
    >>> model = MiniBatchNMF(2, random_state=0)
    >>> for batch in np.random.default_rng(0).random((3, 20, 6)):
    ...     model = model.partial_fit(batch)
    >>> model.n_steps_, model.components_.shape
    (3, (2, 6))
    """

    _takes_dask = False
    n_steps_: int
    _past: Any
    _past_loss: Any
    _opening: Any
    _seen_only_zeros: bool
    #: Which columns have had an entry, and the sum of each component's squared coefficients.
    _seen: Any = None
    _usage: Any = 0.0

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: Any = None,
        batch_size: int = 1024,
        beta_loss: float | str = "frobenius",
        tol: float = 1e-4,
        max_no_improvement: int | None = 10,
        max_iter: int = 200,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        forget_factor: float = 0.7,
        fresh_restarts: bool = False,
        fresh_restarts_max_iter: int = 30,
        transform_max_iter: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        regularizer_W: Any = None,
        regularizer_H: Any = None,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.batch_size = batch_size
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_no_improvement = max_no_improvement
        self.max_iter = max_iter
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.forget_factor = forget_factor
        self.fresh_restarts = fresh_restarts
        self.fresh_restarts_max_iter = fresh_restarts_max_iter
        self.transform_max_iter = transform_max_iter
        self.random_state = random_state
        self.verbose = verbose
        self.regularizer_W = regularizer_W
        self.regularizer_H = regularizer_H

    def partial_fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Self:
        """Learn from one more batch of rows.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            Nonnegative data, in any form that `Factorization` takes. NaN marks a missing entry.
        y : object, default=None
            Ignored.
        W : array-like of shape (n_samples, n_components), default=None
            The start of W, for ``init="custom"``. Only the first call reads it.
        H : array-like of shape (n_components, n_features), default=None
            The start of H, likewise.

        Returns
        -------
        self
            The fitted estimator.
        """
        # One batch need not have every column, nor use every component.
        with expecting(Topic.EMPTY_LINES | Topic.VANISHED_COMPONENTS):
            first = not hasattr(self, "components_")
            problem, start, past, opening = self._first(X, W, H) if first else self._next(X)
            loop, states = self._loop(problem.data.shape[0], past), list[State]()
            options: dict[str, Any] = {"max_iter": 1, "tol": 0, "callback": states.append}
            result = solve(problem, loop, init=start, seed=self._seed(), **options)
        if result.status == Status.INTERRUPTED:  # the user's own loop over batches has to end
            raise KeyboardInterrupt
        self.result_, self.n_iter_, self.n_steps_ = result, 1, 1 if first else self.n_steps_ + 1
        self.components_, self.n_components_ = states[0].factors.right, problem.rank
        self._past, self._past_loss = states[0].loop_state.past, problem.fit.loss
        self._opening = opening
        self._note_rows(problem, result, kept=past is not None)
        return self

    def _first(self, X: Any, W: Any, H: Any) -> _Step:
        return self._begin(*self._fitted_problem(X, W, H))

    def _begin(self, problem: Factorization, custom: Any) -> _Step:
        data = problem.data
        self._seen_only_zeros = not (custom or data.nonzeros)
        too_few = not custom and data.nonzeros < problem.rank * data.shape[1]
        opening = _used_rows(data) if too_few and data.complete else None
        start = custom or (self._named_start(problem) if too_few else self._rough_fit(problem))
        return _Step(problem, start, None, opening)

    def _next(self, X: Any) -> _Step:
        data = in_precision(self._new_rows(X, nonnegative=True), self.components_.dtype)
        opening, rank = None, len(self.components_)
        if self._seen_only_zeros:  # the components mean nothing yet
            return self._begin(self._problem(data, rank), None)
        if self._opening is not None and data.complete:
            opening = scipy.sparse.vstack([self._opening, _used_rows(data)], format="csr")
        if opening is not None and opening.nnz >= self.components_.size:
            # A start from fewer entries than unknowns often lies by a poor local minimum.
            problem = self._problem(as_data(opening, 0), rank)
            return _Step(problem, self._rough_fit(problem), None, None)
        if self._brings_new_columns(data):
            # Such rows get no coefficients, and so teach nothing. Begin again from them, and from
            # one row for each component, which stands for all that came before.
            summary = np.sqrt(self._usage)[:, None].astype(data.dtype) * self.components_
            rows = scipy.sparse.vstack([scipy.sparse.csr_array(summary), _used_rows(data)], "csr")
            problem = self._problem(as_data(rows, 0), rank)
            return _Step(problem, self._rough_fit(problem), None, None)
        problem = self._problem(data, rank)
        # Sums that were made under another `beta_loss` would mean something else.
        past = self._past if self._past_loss == problem.fit.loss else None
        held = problem.holding(Point([self.components_] * 2), [1])
        return _Step(problem, problem.pack(Point(row_start(held))), past, opening)

    def _note_rows(self, problem: Factorization, result: Result, *, kept: bool) -> None:
        seen = problem.data.cross(1, np.ones((1, problem.data.shape[0]), problem.data.dtype))[0] > 0
        self._seen = seen | self._seen if kept and self._seen is not None else seen
        self._usage = kept * self._usage + np.sum(result.factors.left.astype(float) ** 2, axis=0)

    def _brings_new_columns(self, data: Data) -> bool:
        """Say whether a good part of a batch is rows that lie almost wholly in unseen columns."""
        if self._seen is None or self._seen.all() or not data.complete or self._opening is not None:
            return False
        old, new = data.cross(0, np.array([self._seen, ~self._seen], data.dtype))
        return bool(new[new > 9 * old].sum() > 0.02 * (old + new).sum())

    def _rough_fit(self, problem: Factorization) -> Result:
        """Fit a stream's first rows by plain NMF, since later batches move H only slowly."""
        options: dict[str, Any] = {
            "max_iter": _OPENING_ITERATIONS,
            "tol": 1e-2,
            "seed": self._seed(),
        }
        return uninterrupted(solve(problem, init=self._named_start(problem), **options))

    def _solve(self, problem: Factorization, start: Any) -> Result:
        loop, tol = self._loop(self.batch_size, None), check_number("tol", self.tol)
        batches, patience = math.ceil(problem.data.shape[0] / self.batch_size), math.inf
        if self.max_no_improvement is not None:
            patience = check_count("max_no_improvement", self.max_no_improvement)
        lowest, idle, self._past, self._opening = math.inf, 0, None, None

        def is_idle(state: State) -> bool:
            nonlocal lowest, idle
            self._past = state.loop_state.past
            improved = state.objective < lowest - tol * abs(state.objective)
            lowest, idle = min(lowest, state.objective), 0 if improved else idle + batches
            return idle >= patience

        result = solve(
            problem,
            loop,
            init=start or self._named_start(problem),
            seed=self._seed(),
            max_iter=check_count("max_iter", self.max_iter),
            tol=tol,
            callback=is_idle,
            progress=bool(self.verbose),
        )
        self.n_steps_, self._past_loss = result.n_iter * batches, problem.fit.loss
        self._seen_only_zeros = not (start or problem.data.nonzeros)
        self._note_rows(problem, result, kept=False)
        return result

    def _record(self, result: Result) -> None:
        if result.status == Status.CALLBACK:  # which is how max_no_improvement ends a fit
            self.result_ = dataclasses.replace(result, status=Status.STALLED)
            self.n_iter_ = result.n_iter
        else:
            super()._record(result)

    def _loop(self, batch_size: int, past: Any) -> OuterLoop:
        check_count("batch_size", self.batch_size)
        loop: OuterLoop = for_role(Role.STREAMING)(
            batch_size=batch_size,
            forget=check_number("forget_factor", self.forget_factor, 0, 1, "[]"),
            coding_steps=check_count("fresh_restarts_max_iter", self.fresh_restarts_max_iter),
            past=past,
        )
        return loop


def _used_rows(data: Data) -> Any:
    """Return a copy, in CSR, of the rows that are not all zero."""
    rows = scipy.sparse.csr_array(data.matrix, copy=True)
    rows.eliminate_zeros()
    return rows[np.flatnonzero(np.diff(rows.indptr))]
