"""The built-in losses on a flat tile, in one pass. `weights` may be None, booleans or numbers."""

import math
from typing import Any

import numpy as np

from mfkit.compiled import kernel
from mfkit.core import Array

# So many factors between 1 and 2 can be multiplied before their logarithm must be taken.
_RUN = 512


@kernel
def clipped_residuals(observed: Array, predicted: Array, weights: Any, limit: float) -> None:
    """Overwrite `predicted` with the weighted derivative of the Huber or the squared loss."""
    bound = predicted.dtype.type(limit)
    for i in range(len(predicted)):
        slope = min(max(predicted[i] - observed[i], -bound), bound)
        predicted[i] = slope if weights is None else slope * weights[i]


@kernel
def huber_totals(
    observed: Array, predicted: Array, weights: Any, limit: float
) -> tuple[float, float]:
    """Return the weighted loss and the squared error of the entries that have a weight."""
    loss = error = 0.0
    for i in range(len(predicted)):
        residual = np.float64(predicted[i]) - np.float64(observed[i])
        slope = min(max(residual, -limit), limit)
        cost = slope * (residual - slope / 2)
        loss += cost if weights is None else cost * weights[i]
        error += residual * residual if weights is None else residual * residual * (weights[i] > 0)
    return loss, error


@kernel
def negated_sizes(x: Array, out: Array) -> None:
    for i in range(len(x)):
        out[i] = -abs(x[i])


@kernel
def logistic_residuals(observed: Array, predicted: Array, odds: Array, weights: Any) -> None:
    """Overwrite `predicted` with the weighted derivative. `odds` is ``exp(−|predicted|)``."""
    one = predicted.dtype.type(1)
    for i in range(len(predicted)):
        slope = (one if predicted[i] > 0 else odds[i]) / (one + odds[i]) - observed[i]
        predicted[i] = slope if weights is None else slope * weights[i]


@kernel
def logistic_totals(observed: Array, predicted: Array, odds: Array) -> tuple[float, float]:
    """Return the loss and the squared error, with one logarithm for each run of entries."""
    loss = error = 0.0
    for first in range(0, len(predicted), _RUN):
        a, x, small = (
            observed[first : first + _RUN],
            predicted[first : first + _RUN],
            odds[first : first + _RUN],
        )
        product = 1.0
        for i in range(len(x)):
            product *= 1.0 + small[i]
            loss += max(np.float64(x[i]), 0.0) - np.float64(a[i]) * x[i]
            error += ((1.0 if x[i] > 0 else np.float64(small[i])) / (1.0 + small[i]) - a[i]) ** 2
        loss += math.log(product)
    return loss, error


@kernel
def ratios(
    observed: Array, predicted: Array, eps: float, least: float, tiny: float, out: Array
) -> None:
    """Write `tiny` plus the data over the prediction, which is raised to keep that finite."""
    kind = out.dtype.type
    for i in range(len(out)):
        out[i] = observed[i] / max(predicted[i], kind(eps) * observed[i] + kind(least)) + kind(tiny)


@kernel
def divergence_totals(observed: Array, predicted: Array, logarithms: Array) -> tuple[float, float]:
    """Return what the entries add to the Kullback-Leibler loss and the squared error of zeros."""
    loss = error = 0.0
    for i in range(len(observed)):
        a = np.float64(observed[i])
        loss += a * (np.float64(logarithms[i]) - 1)
        error += a * (a - 2 * np.float64(predicted[i]))
    return loss, error
