"""The built-in losses, registered through the same hook as anyone's."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import Array, Factories, hookimpl
from mfkit.losses.built_in import BuiltIn, flat, kernels, store_positive
from mfkit.losses.divergences import BetaDivergence, NegativeBinomial

__all__ = ["BetaDivergence", "Huber", "Logistic", "NegativeBinomial", "Squared"]


@dataclass(frozen=True)
class Squared(BuiltIn):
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
    is_squared = takes_masks = True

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

    def weighted_derivative(
        self, observed: Array, predicted: Array, weights: Array | None
    ) -> Array:
        arrays = flat(observed, predicted, weights)
        return np.reshape(kernels().clipped_residuals(*arrays, math.inf), predicted.shape)

    def totals(
        self, observed: Array, predicted: Array, weights: Array | None
    ) -> tuple[float, float]:
        sums: tuple[float, float] = kernels().huber_totals(
            *flat(observed, predicted, weights), math.inf
        )
        return sums


@dataclass(frozen=True)
class Huber(BuiltIn):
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
    reweights = takes_masks = True

    def __post_init__(self) -> None:
        store_positive(self, "delta")

    def value(self, observed: Array, predicted: Array) -> Array:
        slope = Huber.derivative(self, observed, predicted)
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

    def weighted_derivative(
        self, observed: Array, predicted: Array, weights: Array | None
    ) -> Array:
        if np.ndim(self.delta):
            return super().weighted_derivative(observed, predicted, weights)
        arrays = flat(observed, predicted, weights)
        return np.reshape(kernels().clipped_residuals(*arrays, self.delta), predicted.shape)

    def totals(
        self, observed: Array, predicted: Array, weights: Array | None
    ) -> tuple[float, float]:
        if np.ndim(self.delta):
            return super().totals(observed, predicted, weights)
        sums: tuple[float, float] = kernels().huber_totals(
            *flat(observed, predicted, weights), self.delta
        )
        return sums


@dataclass(frozen=True)
class Logistic(BuiltIn):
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
    takes_masks = True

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

    def weighted_derivative(
        self, observed: Array, predicted: Array, weights: Array | None
    ) -> Array:
        arrays = flat(observed, predicted, weights)
        return np.reshape(kernels().logistic_residuals(*arrays), predicted.shape)

    def totals(
        self, observed: Array, predicted: Array, weights: Array | None
    ) -> tuple[float, float]:
        if weights is not None:
            return super().totals(observed, predicted, weights)
        sums: tuple[float, float] = kernels().logistic_totals(*flat(observed, predicted, None)[:2])
        return sums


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
