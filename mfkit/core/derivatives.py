"""Derivatives of users' functions, by autograd, which is imported on first use."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from mfkit.core.arrays import Array, norm
from mfkit.core.errors import ignoring

_POWER_STEPS = 12

#: Held around every use of autograd. It numbers its traces with one global counter, and a thread
#: that lowers it makes another's nested traces share a number, which gives wrong derivatives.
TRACING = threading.RLock()


def gradient(function: Callable[[Any], Any], x: Array) -> Array:
    """Return the gradient of the sum of what `function` returns."""
    import autograd

    # A linear function's gradient is rightly constant.
    with TRACING, ignoring("Output seems independent of input", UserWarning):
        slope: Array = autograd.elementwise_grad(function)(x)
    return slope


def hessian_product(function: Callable[[Any], Any], x: Array, direction: Array) -> Array:
    """Return the Hessian of the sum of what `function` returns, times `direction`."""
    return gradient(lambda z: gradient(function, z) * direction, x)


def largest_curvature(product: Callable[[Array, Array], Array], x: Array) -> float:
    """Estimate the norm of the Hessian at `x`, given ``product(x, direction)``."""
    direction = np.random.default_rng(0).standard_normal(x.shape).astype(x.dtype)
    for _ in range(_POWER_STEPS):
        direction = product(x, direction / (norm(direction) or 1.0))
    return 1.1 * norm(direction)  # power iteration approaches from below
