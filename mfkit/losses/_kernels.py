"""Kernels for the built-in losses, each one pass over a flattened tile.

`weights` may be None, booleans or numbers. `floors` is as `built_in.floors` returns it.
"""

import math
from typing import Any

import numpy as np

from mfkit.compiled import exp, inline, kernel, log
from mfkit.core import Array

# A product of this many numbers between 1 and 2 cannot overflow, so it needs one logarithm.
_RUN = 512


@kernel
def clipped_residuals(observed: Array, predicted: Array, weights: Any, limit: float) -> Array:
    """Return `predicted`, overwritten with the weighted derivative of Huber's loss."""
    bound = predicted.dtype.type(limit)
    for i in range(len(predicted)):
        slope = min(max(predicted[i] - observed[i], -bound), bound)
        predicted[i] = slope if weights is None else slope * weights[i]
    return predicted


@kernel
def huber_totals(
    observed: Array, predicted: Array, weights: Any, limit: float
) -> tuple[float, float]:
    """Return the weighted Huber loss, and the squared error of the entries of positive weight."""
    loss = error = 0.0
    for i in range(len(predicted)):
        residual = np.float64(predicted[i]) - np.float64(observed[i])
        slope = min(max(residual, -limit), limit)
        cost = slope * (residual - slope / 2)
        loss += cost if weights is None else cost * weights[i]
        error += residual * residual if weights is None else residual * residual * (weights[i] > 0)
    return loss, error


@kernel
def logistic_residuals(observed: Array, predicted: Array, weights: Any) -> Array:
    """Return `predicted`, overwritten with the weighted derivative of the logistic loss."""
    for i in range(len(predicted)):
        slope = 1 / (1 + exp(-np.float64(predicted[i]))) - observed[i]
        predicted[i] = slope if weights is None else slope * weights[i]
    return predicted


@kernel
def logistic_totals(observed: Array, predicted: Array) -> tuple[float, float]:
    """Return the logistic loss and the squared error, with one logarithm for each `_RUN`."""
    loss = error = 0.0
    for first in range(0, len(predicted), _RUN):
        a, x, product = observed[first : first + _RUN], predicted[first : first + _RUN], 1.0
        for i in range(len(x)):
            odds = exp(-abs(np.float64(x[i])))
            product *= 1.0 + odds
            loss += max(np.float64(x[i]), 0.0) - np.float64(a[i]) * x[i]
            error += ((1.0 if x[i] > 0 else odds) / (1.0 + odds) - a[i]) ** 2
        loss += math.log(product)
    return loss, error


@inline
def _ratio(observed: Any, predicted: Any, floors: tuple[Any, Any]) -> Any:
    """Return observed / predicted, with a floor under the prediction that keeps it finite."""
    return observed / max(predicted, floors[0] * observed + floors[1])


@kernel
def ratios(observed: Array, predicted: Array, floors: tuple[Any, Any]) -> None:
    """Overwrite `predicted` with observed / predicted."""
    for i in range(len(predicted)):
        predicted[i] = _ratio(observed[i], predicted[i], floors)


@kernel
def divergence_totals(
    observed: Array, predicted: Array, floors: tuple[Any, Any]
) -> tuple[float, float]:
    """Return how much these entries add to the KL loss and squared error of all-zero data."""
    loss = error = 0.0
    for i in range(len(observed)):
        a, x = np.float64(observed[i]), np.float64(predicted[i])
        loss += a * (log(_ratio(a, x, floors) + 1e-300) - 1)
        error += a * (a - 2 * x)
    return loss, error


@kernel
def rectified_residuals(observed: Array, predicted: Array, out: Array) -> None:
    """Write the ReLU loss's derivative to `out`: each prediction minus its best slack."""
    zero = out.dtype.type(0)
    for i in range(len(out)):
        a, x = observed[i], predicted[i]
        out[i] = zero if (a == 0) & (x < 0) else x - a


@kernel
def rectified_totals(observed: Array, predicted: Array) -> tuple[float, float]:
    """Return the summed ReLU loss, and the summed squared error of ``max(0, predicted)``."""
    loss = error = 0.0
    for i in range(len(observed)):
        a, x = np.float64(observed[i]), np.float64(predicted[i])
        to_slack = 0.0 if (a == 0) & (x < 0) else x - a
        to_data = -a if x < 0 else x - a
        loss += to_slack * to_slack
        error += to_data * to_data
    return loss / 2, error
