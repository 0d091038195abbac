"""The built-in losses, registered through the same hook as anyone's."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mfkit.core import Array, Factories, Loss, check_number, epsilon, hookimpl, inner
from mfkit.data import as_data, as_dense, check_range
from mfkit.data.dispersion import column_dispersions
from mfkit.data.intake.tables import as_broadcast_table

__all__ = ["BetaDivergence", "Huber", "Logistic", "NegativeBinomial", "Squared"]


@dataclass(frozen=True)
class Squared(Loss):
    """``½(observed − predicted)²``."""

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
    """Squared up to an error of `delta`, in the data's units, and linear beyond: robust.

    `delta` may be an array that broadcasts against the data.
    """

    delta: Any = 1.0

    broadcast_parameters = ("delta",)
    bound = 1.0
    reweights = True

    def __post_init__(self) -> None:
        _keep_positive(self, "delta")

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
    """Cross-entropy, for data in [0, 1]. The product of the factors is the log of the odds."""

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
    """The divergence that is Itakura-Saito at `beta` 0, Kullback-Leibler at 1 and squared at 2.

    Both factors must be nonnegative. So must the data, and positive for a `beta` of 0 or less.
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
        bend: Array = x ** (self.beta - 2) * (self.beta - 1 + (2 - self.beta) * ratio)
        return bend

    def curvature(self, observed: Array, predicted: Array) -> Array:
        # The convex terms alone: the true second derivative passes through zero.
        x, ratio = _ratio(observed, predicted)
        convex = max(self.beta - 1, 0) + max(2 - self.beta, 0) * ratio
        bend: Array = convex * np.where(convex > 0, x, 1) ** (self.beta - 2)
        return bend


@dataclass(frozen=True)
class NegativeBinomial(Loss):
    """Half the deviance of counts whose variance is ``μ + μ²/dispersion``, at the predicted mean μ.

    Both factors must be nonnegative. Its multiplicative updates are those of Gouvert, Oberlin and
    Févotte.

    Parameters
    ----------
    dispersion : float or array
        An array broadcasts against the data, as one value for each gene does. `estimate` finds
        those from a first fit.
    """

    dispersion: Any

    broadcast_parameters = ("dispersion",)
    domain = (0.0, math.inf)
    positive = True
    powers = (0.0, 1.0)

    def __post_init__(self) -> None:
        _keep_positive(self, "dispersion")

    @classmethod
    def estimate(cls, data: Any, factors: Any) -> Self:
        """Return the loss with a dispersion for each column, from how `data` scatters about a fit.

        This is a method of moments. A column with few counts gets about the common dispersion.

        Parameters
        ----------
        data : counts of shape (m, n), as for `mfkit.Factorization`
        factors : Result, or the matrices of shapes (m, rank) and (rank, n)
            Their product is the mean of each count, as after a Kullback-Leibler fit. With size
            factors, pass ``(sizes * W, H)``.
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
    """Return the prediction, raised so that nothing is infinite, and the data over it."""
    floor = epsilon(predicted.dtype) * observed
    floor += float(np.finfo(predicted.dtype).tiny) ** 0.75
    raised = np.maximum(predicted, floor, out=floor)
    return raised, observed / raised


def _keep_positive(loss: Loss, name: str) -> None:
    """Make a positive parameter a float, or an array of its own with its labels beside it."""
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
