"""The built-in losses, registered through the same hook as anyone's."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mfkit.core import Array, Factories, Loss, check_number, epsilon, hookimpl, inner
from mfkit.data import as_data, as_dense, check_range
from mfkit.data.intake.tables import as_broadcast_table
from mfkit.losses.dispersion import column_dispersions

__all__ = ["BetaDivergence", "Huber", "Logistic", "NegativeBinomial", "Squared"]


@dataclass(frozen=True)
class Squared(Loss):
    """The loss ``½(observed − predicted)²``, which is registered as "squared".

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.losses import Squared
    >>> Squared().value(np.zeros(2), np.array([1.0, 4.0]))
    array([0.5, 8. ])
    """

    bound = 1.0
    powers = (1.0, 2.0)

    def value(self, observed: Array, predicted: Array) -> Array:
        costs: Array = (predicted - observed) ** 2 / 2
        return costs

    def derivative(self, observed: Array, predicted: Array) -> Array:
        residual: Array = predicted - observed
        return residual

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        return np.ones_like(predicted)

    def derivative_parts(self, observed: Array, predicted: Array) -> tuple[Array, Array]:
        return predicted, observed

    def totals(
        self, observed: Array, predicted: Array, weights: Array | None
    ) -> tuple[float, float]:
        errors = predicted - observed
        if weights is None:
            return (error := inner(errors, errors)) / 2, error
        errors *= weights > 0
        return inner(errors * weights, errors) / 2, inner(errors, errors)


@dataclass(frozen=True)
class Huber(Loss):
    """A robust loss that is squared for small errors and linear for large ones: "huber".

    With ``r = |observed − predicted|``, it is ``½r²`` for ``r ≤ delta``, and ``delta · (r −
    delta/2)`` beyond.

    Parameters
    ----------
    delta : float or array-like, default=1.0
        The error at which the loss turns linear, in the data's units. An array broadcasts against
        the data.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.losses import Huber
    >>> Huber(1.0).value(np.zeros(2), np.array([1.0, 4.0]))
    array([0.5, 3.5])
    """

    delta: Any = 1.0

    broadcast_parameters = ("delta",)
    bound = 1.0
    reweights = True

    def __post_init__(self) -> None:
        _store_positive(self, "delta")

    def value(self, observed: Array, predicted: Array) -> Array:
        slope = self.derivative(observed, predicted)
        costs: Array = slope * (predicted - observed - slope / 2)
        return costs

    def derivative(self, observed: Array, predicted: Array) -> Array:
        slope: Array = np.clip(predicted - observed, -self.delta, self.delta)
        return slope

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        inside: Array = np.abs(predicted - observed) <= self.delta
        return inside.astype(predicted.dtype)

    def curvature(self, observed: Array, predicted: Array) -> Array:
        weights: Array = self.delta / np.maximum(np.abs(predicted - observed), self.delta)
        return weights


@dataclass(frozen=True)
class Logistic(Loss):
    """The cross-entropy ``log(1 + exp(predicted)) − observed · predicted``: "logistic".

    The data must lie in [0, 1]. The product of the factors is the log of the odds, and `expected`
    turns it into a probability.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.losses import Logistic
    >>> Logistic().value(np.ones(2), np.array([0.0, 4.0])).round(3)
    array([0.693, 0.018])
    """

    bound = 0.25
    domain = (0.0, 1.0)

    def value(self, observed: Array, predicted: Array) -> Array:
        costs: Array = np.logaddexp(0, predicted) - observed * predicted
        return costs

    def expected(self, predicted: Array) -> Array:
        chances: Array = (1 + np.tanh(predicted / 2)) / 2
        return chances

    def derivative(self, observed: Array, predicted: Array) -> Array:
        slope: Array = self.expected(predicted) - observed
        return slope

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        variances: Array = (1 - np.tanh(predicted / 2) ** 2) / 4
        return variances


@dataclass(frozen=True)
class BetaDivergence(Loss):
    """The beta divergence, which includes the Kullback-Leibler and Itakura-Saito losses.

    For an observed y and a predicted x, it is::

        y/x − log(y/x) − 1                                    β = 0, "itakura-saito"
        y · log(y/x) − y + x                                  β = 1, "kullback-leibler"
        (y^β + (β − 1) · x^β − β · y · x^(β − 1)) / (β(β − 1))    any other β

    Both factors must be nonnegative. So must the data, which must be positive if β ≤ 0. A
    prediction below y times the machine epsilon is raised to that, so the loss stays finite.

    Parameters
    ----------
    beta : float, default=1.0
        β. At 2 the loss is the squared one.

    References
    ----------
    C. Févotte and J. Idier. Algorithms for nonnegative matrix factorization with the β-divergence.
    Neural Computation 23(9), 2011.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.losses import BetaDivergence
    >>> BetaDivergence(1.0).value(np.array([0.0, 2.0]), np.array([3.0, 1.0])).round(3)
    array([3.   , 0.386])
    """

    beta: float = 1.0

    positive = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", check_number("beta", self.beta, -math.inf, ends="()"))
        object.__setattr__(self, "domain", (0.0 if self.beta > 0 else math.ulp(0), math.inf))
        object.__setattr__(self, "slope_at_zero", 1.0 if self.beta == 1 else None)

    @property
    def powers(self) -> tuple[float, float]:
        return min(self.beta - 1, 1), max(self.beta, 1)

    def value(self, observed: Array, predicted: Array) -> Array:
        (x, ratio), beta = _ratio(observed, predicted), self.beta
        if beta == 1:
            costs = observed * np.log(ratio + np.finfo(x.dtype).tiny) + (x - observed)
        elif beta == 0:
            costs = ratio - 1 - np.log(ratio)
        else:
            costs = x**beta * (ratio**beta - 1 - beta * (ratio - 1)) / (beta * (beta - 1))
        return np.asarray(costs)

    def derivative_parts(self, observed: Array, predicted: Array) -> tuple[Array, Array]:
        x, ratio = _ratio(observed, predicted)
        if self.beta == 1:
            return np.ones_like(x), ratio
        power = x ** (self.beta - 1)
        return power, power * ratio

    def derivative(self, observed: Array, predicted: Array) -> Array:
        slope: Array = np.subtract(*self.derivative_parts(observed, predicted))
        return slope

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        x, ratio = _ratio(observed, predicted)
        if 0 < self.beta < 1:  # where data and prediction are both zero, the power would overflow
            least = float(np.finfo(x.dtype).tiny) ** (0.75 / (2 - self.beta))
            x = np.where(observed > 0, x, np.maximum(x, least))
        curvature: Array = x ** (self.beta - 2) * (self.beta - 1 + (2 - self.beta) * ratio)
        return curvature

    def curvature(self, observed: Array, predicted: Array) -> Array:
        # Use only the convex terms of the loss: the true second derivative can be zero or negative.
        x, ratio = _ratio(observed, predicted)
        convex = max(self.beta - 1, 0) + max(2 - self.beta, 0) * ratio
        curvature: Array = convex * np.where(convex > 0, x, 1) ** (self.beta - 2)
        return curvature


@dataclass(frozen=True)
class NegativeBinomial(Loss):
    """The loss for counts whose variance is ``μ + μ²/dispersion`` at the predicted mean μ.

    For a count y and a dispersion θ, it is half the deviance::

        y · log(y/μ) − (y + θ) · log((y + θ) / (μ + θ))

    As θ grows, it tends to the Kullback-Leibler loss. Both factors must be nonnegative.

    Parameters
    ----------
    dispersion : float or array-like
        θ, which must be positive. An array broadcasts against the data, as one value for each gene
        does. `estimate` finds such values from a first fit.

    References
    ----------
    O. Gouvert, T. Oberlin and C. Févotte. Negative binomial matrix factorization. IEEE Signal
    Processing Letters 27, 2020.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.losses import NegativeBinomial
    >>> NegativeBinomial(2.0).value(np.array([0.0, 2.0]), np.array([2.0, 1.0])).round(3)
    array([1.386, 0.236])
    """

    dispersion: Any

    broadcast_parameters = ("dispersion",)
    domain = (0.0, math.inf)
    positive = True
    powers = (0.0, 1.0)

    def __post_init__(self) -> None:
        _store_positive(self, "dispersion")

    @classmethod
    def estimate(cls, data: Any, factors: Any) -> Self:
        """Estimate a dispersion for each column, from how the data scatters about a first fit.

        This is a method of moments. The estimate of a column with few counts is close to the common
        one of all columns.

        Parameters
        ----------
        data : array-like of shape (m, n)
            The counts, in any form that `mfkit.Factorization` takes.
        factors : Result, or two arrays of shapes (m, rank) and (rank, n)
            Their product is the mean of each count, as after a Kullback-Leibler fit. With size
            factors, pass ``(sizes * W, H)``.

        Returns
        -------
        NegativeBinomial
            The loss with those dispersions.
        """
        counts, pair = as_data(data, 0), getattr(factors, "factors", factors)
        check_range(counts, 0, math.inf, "counts cannot be negative")
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError("factors must be two matrices, or a result that has two factors.")
        left, right = (as_dense("factors", x, counts.dtype) for x in pair)
        if (len(left), right.shape[1]) != counts.shape or left.shape[1] != len(right):
            raise ValueError(
                f"factors of shapes {left.shape} and {right.shape} do not multiply to the data's "
                f"shape {counts.shape}."
            )
        if min(left.min(), right.min()) < 0:
            raise ValueError(
                "factors has negative entries, but their product must be a mean count."
            )
        return cls(column_dispersions(counts, left.T.copy(), np.ascontiguousarray(right)))

    def value(self, observed: Array, predicted: Array) -> Array:
        (x, ratio), size = _ratio(observed, predicted), observed + self.dispersion
        logs = observed * np.log(ratio + np.finfo(x.dtype).tiny)
        return np.asarray(logs + size * np.log1p((x - observed) / size))

    def derivative_parts(self, observed: Array, predicted: Array) -> tuple[Array, Array]:
        x, ratio = _ratio(observed, predicted)
        return (observed + self.dispersion) / (x + self.dispersion), ratio

    def derivative(self, observed: Array, predicted: Array) -> Array:
        return np.asarray(np.subtract(*self.derivative_parts(observed, predicted)))

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        concave = (observed + self.dispersion) / (predicted + self.dispersion) ** 2
        return np.asarray(self.curvature(observed, predicted) - concave)

    def curvature(self, observed: Array, predicted: Array) -> Array:
        x, ratio = _ratio(observed, predicted)
        return np.asarray(ratio / x)


def _ratio(observed: Array, predicted: Array) -> tuple[Array, Array]:
    """Return the prediction, raised to a tiny positive floor, and the data divided by that."""
    floor = epsilon(predicted.dtype) * observed
    floor += float(np.finfo(predicted.dtype).tiny) ** 0.75
    raised = np.maximum(predicted, floor, out=floor)
    return raised, observed / raised


def _store_positive(loss: Loss, name: str) -> None:
    """Check that a parameter is positive. Store it as a float, or as a copy with its labels."""
    if np.ndim(given := getattr(loss, name)) == 0:
        vars(loss)[name] = check_number(name, given, ends="()")
        return
    array = np.array(given, float)
    for extreme in (array.min(), array.max()):
        check_number(f"each entry of {name}", extreme, ends="()")
    vars(loss).update({name: array, f"_{name}_labels": as_broadcast_table(name, given).labels})


@hookimpl
def mfkit_losses() -> Factories:
    return {
        "beta": BetaDivergence,
        "huber": Huber,
        "itakura-saito": functools.partial(BetaDivergence, 0.0),
        "kullback-leibler": functools.partial(BetaDivergence, 1.0),
        "logistic": Logistic,
        "negative-binomial": NegativeBinomial,
        "squared": Squared,
    }
