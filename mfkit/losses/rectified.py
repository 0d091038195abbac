"""The loss of a ReLU decomposition."""

from dataclasses import dataclass

import numpy as np

from mfkit.core import Array, Loss
from mfkit.losses.built_in import kernels


@dataclass(frozen=True)
class Rectified(Loss):
    """Half the squared distance from a prediction to the nearest w with ``max(0, w) == observed``.

    That is the squared loss, except that a negative prediction of a zero costs nothing.
    """

    bound = 1.0

    def value(self, observed: Array, predicted: Array) -> Array:
        costs: Array = self.derivative(observed, predicted) ** 2 / 2
        return costs

    def derivative(self, observed: Array, predicted: Array) -> Array:
        out = np.empty(predicted.shape, predicted.dtype)
        kernels().rectified_residuals(observed.ravel(), predicted.ravel(), out.ravel())
        return out

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        return ((observed > 0) | (predicted > 0)).astype(predicted.dtype)

    def expected(self, predicted: Array) -> Array:
        return np.maximum(predicted, 0)

    def totals(
        self, observed: Array, predicted: Array, weights: Array | None
    ) -> tuple[float, float]:
        if weights is not None:
            return super().totals(observed, predicted, weights)
        sums: tuple[float, float] = kernels().rectified_totals(observed.ravel(), predicted.ravel())
        return sums

    def __repr__(self) -> str:
        return "the ReLU loss"
