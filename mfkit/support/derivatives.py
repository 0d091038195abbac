"""Derivatives of users' functions, by autograd, which is imported on first use."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mfkit.support.arrays import Array, norm
from mfkit.support.locks import fork_safe_lock

_POWER_STEPS = 12

#: Held around every use of autograd. It numbers its traces with one global counter, and a thread
#: that lowers it makes another's nested traces share a number, which gives wrong derivatives.
TRACING = fork_safe_lock()


def _connected(function: Callable[[Any], Any], x: Any) -> Any:
    """Return ``function(x)``, tied to `x` with a slope of zero if it does not depend on it.

    autograd would warn of such a function, and the derivative of a linear function is one.
    """
    from autograd import extend, numpy

    y = function(x)
    return y if isinstance(y, extend.Box) else y + numpy.sum(numpy.where(False, x, 0))


def gradient(function: Callable[[Any], Any], x: Array) -> Array:
    """Return the gradient of the sum of what `function` returns."""
    import autograd

    with TRACING:
        slope: Array = autograd.elementwise_grad(_connected, 1)(function, x)
    return slope


def hessian(function: Callable[[Any], Any], x: Array) -> Callable[[Array], Array]:
    """Return the product with the Hessian at `x` of the sum of what `function` returns.

    `function` is traced once. Each product then costs a backward pass, which traces nothing.
    """
    return gradient_and_hessian(function, x)[1]


def gradient_and_hessian(
    function: Callable[[Any], Any], x: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """Return what `gradient` and `hessian` do, from one trace."""
    import autograd

    with TRACING:
        backward, slope = autograd.make_vjp(_connected, 1)(partial(gradient, function), x)
    return slope, backward


def largest_curvature(product: Callable[[Array], Array], x: Array) -> float:
    """Estimate the norm of the Hessian at `x`, given its product with a direction."""
    direction = np.random.default_rng(0).standard_normal(x.shape).astype(x.dtype)
    for _ in range(_POWER_STEPS):
        direction = product(direction / (norm(direction) or 1.0))
    return 1.1 * norm(direction)  # power iteration approaches from below
