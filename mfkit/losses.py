"""The built-in losses, registered through the same hook as anyone's."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from mfkit.core import Array, Factories, Loss, check_number, epsilon, hookimpl, inner

__all__ = ["BetaDivergence", "Huber", "Logistic", "Squared"]


@dataclass(frozen=True)
class Squared(Loss):
    """``½(observed − predicted)²``."""

    bound = 1.0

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
    """Squared up to an error of `delta`, in the data's units, and linear beyond: robust."""

    delta: float = 1.0

    bound = 1.0
    reweights = True

    def __post_init__(self) -> None:
        check_number("delta", self.delta, ends="()")

    def value(self, observed: Array, predicted: Array) -> Array:
        slope = self.derivative(observed, predicted)
        costs: Array = slope * (predicted - observed - slope / 2)
        return costs

    def derivative(self, observed: Array, predicted: Array) -> Array:
        slope: Array = np.clip(predicted - observed, -float(self.delta), float(self.delta))
        return slope

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        inside: Array = np.abs(predicted - observed) <= self.delta
        return inside.astype(predicted.dtype)

    def curvature(self, observed: Array, predicted: Array) -> Array:
        delta = float(self.delta)
        weights: Array = delta / np.maximum(np.abs(predicted - observed), delta)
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

    def _ratio(self, observed: Array, predicted: Array) -> tuple[Array, Array]:
        """Return the prediction, raised so that nothing is infinite, and the data over it."""
        floor = epsilon(predicted.dtype) * observed
        floor += float(np.finfo(predicted.dtype).tiny) ** 0.75
        raised = np.maximum(predicted, floor, out=floor)
        return raised, observed / raised

    def value(self, observed: Array, predicted: Array) -> Array:
        (x, ratio), beta = self._ratio(observed, predicted), self.beta
        if beta == 1:
            costs = observed * np.log(ratio + np.finfo(x.dtype).tiny) + (x - observed)
        elif beta == 0:
            costs = ratio - 1 - np.log(ratio)
        else:
            costs = x**beta * (ratio**beta - 1 - beta * (ratio - 1)) / (beta * (beta - 1))
        return np.asarray(costs)

    def derivative_parts(self, observed: Array, predicted: Array) -> tuple[Array, Array]:
        x, ratio = self._ratio(observed, predicted)
        if self.beta == 1:
            return np.ones_like(x), ratio
        power = x ** (self.beta - 1)
        return power, power * ratio

    def derivative(self, observed: Array, predicted: Array) -> Array:
        slope: Array = np.subtract(*self.derivative_parts(observed, predicted))
        return slope

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        x, ratio = self._ratio(observed, predicted)
        bend: Array = x ** (self.beta - 2) * (self.beta - 1 + (2 - self.beta) * ratio)
        return bend

    def curvature(self, observed: Array, predicted: Array) -> Array:
        # The convex terms alone: the true second derivative passes through zero.
        x, ratio = self._ratio(observed, predicted)
        convex = max(self.beta - 1, 0) + max(2 - self.beta, 0) * ratio
        bend: Array = convex * np.where(convex > 0, x, 1) ** (self.beta - 2)
        return bend


@hookimpl
def mfkit_losses() -> Factories:
    return {
        "beta": BetaDivergence,
        "huber": Huber,
        "itakura-saito": functools.partial(BetaDivergence, 0.0),
        "kullback-leibler": functools.partial(BetaDivergence, 1.0),
        "logistic": Logistic,
        "squared": Squared,
    }
