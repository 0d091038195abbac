"""What a solve returns."""

import collections
import enum
import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from mfkit.support.arrays import Array


class Status(enum.StrEnum):
    """Why a run ended. Whatever the reason, the result holds the best feasible factors seen.

    Each member equals its name in lower case, as a string.

    Attributes
    ----------
    CONVERGED
        The objective stopped changing, and the stationarity is at most `tol`.
    MAX_ITER
        The run reached `max_iter`.
    MAX_TIME
        The run reached `max_time`.
    CALLBACK
        The callback returned true.
    INTERRUPTED
        Ctrl-C was pressed.
    DIVERGED
        The objective became infinite or NaN.
    STALLED
        The solver stopped moving, although a plain step would still lower the objective.

    Examples
    --------
    >>> import mfkit
    >>> mfkit.Status.MAX_ITER == "max_iter"
    True
    >>> mfkit.Status.MAX_ITER.message
    'The run reached max_iter. Pass the result as init to go on.'
    """

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
    DIVERGED = "diverged"
    STALLED = "stalled"

    @property
    def message(self) -> str:
        """The reason, as a sentence."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The objective stopped changing, and no plain step lowers it by over tol.",
    Status.STALLED: "The solver stopped moving, though a plain step would still lower the "
    "objective, so the factors are not a solution. Try the solver 'auto', or another start.",
    Status.MAX_ITER: "The run reached max_iter. Pass the result as init to go on.",
    Status.MAX_TIME: "The run reached max_time. Pass the result as init to go on.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.INTERRUPTED: "The run was interrupted. Pass the result as init to go on.",
    Status.DIVERGED: "The objective overflowed, or falls without end: it may have no minimum.",
}


class History(NamedTuple):
    """The course of a run. Each array has an entry for the start, then one for each iteration.

    Attributes
    ----------
    objective : ndarray of shape (n_iter + 1,)
        The objective.
    relative_error : ndarray of shape (n_iter + 1,)
        The relative error.
    time : ndarray of shape (n_iter + 1,)
        The seconds since the solve began.
    """

    objective: Array
    relative_error: Array
    time: Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `solve` returns: the best feasible factors of a run, and how the run went.

    Attributes
    ----------
    factors : named tuple of arrays
        For a two-factor problem, `left` of shape (m, rank) and `right` of shape (rank, n).
    objective : float
        The loss plus the penalties, at `factors`.
    relative_error : float
        ``‖data − prediction‖ / ‖data‖`` over the known entries. For data that is all zero, it is
        ``‖prediction‖``.
    n_iter : int
        The number of iterations.
    status : Status
        Why the run ended.
    history : History
        The `objective`, `relative_error` and `time` at the start and after each iteration.
    stationarity : float
        The share of the objective that one plain step on each block would still gain. It is 0 at a
        stationary point. It is NaN unless the status is "converged" or "stalled", and for a problem
        that has no block models.
    solver : str
        The solver that ran, with its parts and options.
    labels : dict or None
        For each factor's name, the pair of its row labels and column labels, or a list of pairs
        where the factor is a list of arrays. It is None if the data had no labels. See `labelled`.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.outer([1.0, 2, 3], [4, 5]), 1)
    >>> result = mfkit.solve(problem, "palm", seed=0)
    >>> left, right = result.factors
    >>> print(result.status, left.shape, right.shape)
    converged (3, 1) (1, 2)
    """

    factors: Any
    objective: float
    relative_error: float
    n_iter: int
    status: Status
    history: History
    _: KW_ONLY
    stationarity: float = math.nan
    solver: str = ""
    labels: Mapping[str, Any] | None = None

    def predict(self, model: Any, at: Any = None, return_std: bool = False) -> Any:
        """Return the value of a model at the fitted factors, which are found by their names.

        Parameters
        ----------
        model : expression, Term or problem
            A `Term` gives the data that its loss expects, such as probabilities under the logistic
            loss. A problem gives that for its one term with data, or a dict by name for several.
        at : tuple of array-like, default=None
            An array of positions for each axis. Only those entries are computed, and no table is
            formed. For several terms it may be a dict by name.
        return_std : bool, default=False
            Whether to return standard deviations too. That needs the result of a `Bayesian`
            problem. For a term or a problem they include the noise.

        Returns
        -------
        ndarray or dict of ndarray
            With `return_std`, a pair of those.

        Examples
        --------
        >>> import numpy as np, mfkit
        >>> W, H = mfkit.Factor("W", (3, 1)), mfkit.Factor("H", (1, 2))
        >>> table = np.array([[1.0, 2], [2, 4], [3, np.nan]])
        >>> result = mfkit.solve(mfkit.CoupledFactorization([mfkit.Term(table, W @ H)]), seed=0)
        >>> result.predict(W @ H, at=([2], [1])).round(3)
        array([6.])
        """
        if not hasattr(model, "_predict"):
            raise TypeError(
                "model must be an expression, a Term or a problem made of terms, not "
                f"{type(model).__name__}."
            )
        means = model._predict(self, at)
        return (means, self._deviations(model, at)) if return_std else means

    def _deviations(self, model: Any, at: Any) -> Any:
        raise ValueError(
            "return_std needs the result of a Bayesian problem. Otherwise use bootstrap."
        )

    def labelled(self) -> Any:
        """Return `factors` as pandas DataFrames that carry the data's labels.

        An axis that has no labels, such as that of the components, is numbered from 0.
        """
        pandas = import_pandas("labelled()")

        def framed(factor: Any, labels: Any) -> Any:
            if isinstance(factor, list):
                return list(map(framed, factor, labels or [None] * len(factor)))
            axes = (None if each is None else pandas.Index(each) for each in labels or ())
            return pandas.DataFrame(factor, *axes, copy=True)

        named, labels = self.factors._asdict(), self.labels or {}
        return self.factors._make(framed(x, labels.get(name)) for name, x in named.items())

    def __repr__(self) -> str:
        shapes = ", ".join(_describe(*item) for item in self.factors._asdict().items())
        return (
            f"<{type(self).__name__}: {shapes}; relative error {self.relative_error:.4g}; "
            f"{self.status} after {self.n_iter} iterations, {self.history.time[-1]:.3g} s>"
        )


def import_pandas(user: str) -> Any:
    """Return pandas, which is optional, or say that `user` needs it."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(f"{user} needs pandas: pip install pandas.") from error
    return pandas


def uninterrupted(result: Result) -> Result:
    """Return `result`, or raise `KeyboardInterrupt` if Ctrl-C ended its run.

    This is for callers that would otherwise go on working with unfinished factors.
    """
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def _describe(name: str, factor: Any) -> str:
    return (
        f"{name} [{len(factor)} arrays]" if isinstance(factor, list) else f"{name} {factor.shape}"
    )


def named_factors(names: Iterable[str], values: Iterable[Any]) -> tuple[Any, ...]:
    """Return a named tuple that can be pickled, though its names are known only at run time."""
    factors: tuple[Any, ...] = _factors_type(tuple(names))(*values)
    return factors


@functools.lru_cache(maxsize=64)
def _factors_type(names: tuple[str, ...]) -> Any:
    fields = collections.namedtuple("Factors", names)  # type: ignore[misc]
    methods = {"__slots__": (), "__reduce__": lambda self: (named_factors, (names, tuple(self)))}
    return type("Factors", (fields,), methods)
