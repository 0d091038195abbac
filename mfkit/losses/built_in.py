"""What the built-in losses share: their kernels, and the rule for a subclass with a new formula."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mfkit.core import Array, Loss, check_number, epsilon
from mfkit.core.loss import FORMULA
from mfkit.data.intake.tables import as_broadcast_table
from mfkit.support.options import withdraw_shortcuts


class BuiltIn(Loss):
    """A loss whose derivatives are written out. A subclass with another `value` inherits none.

    That `value` may call this class's, which autograd cannot follow. So any derivative that the
    subclass does not define is a central difference.
    """

    #: Whether fits may use their own kernels for this loss of counts on sparse data.
    _has_count_kernels = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        withdraw_shortcuts(cls, BuiltIn, ["value"], ["derivative", "second_derivative"])
        bounds = ["curvature", "derivative_parts", "bound", "reweights", "powers", "slope_at_zero"]
        withdraw_shortcuts(cls, Loss, ["value"], bounds)
        withdraw_shortcuts(cls, Loss, FORMULA, ["totals"])
        withdraw_shortcuts(cls, BuiltIn, [*FORMULA, "totals"], ["_has_count_kernels"])
        withdraw_shortcuts(cls, Loss, ["totals"], ["is_squared", "takes_masks"])

    def derivative(self, observed: Array, predicted: Array) -> Array:
        return self._difference(self.value, observed, predicted)

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        return self._difference(self.derivative, observed, predicted)

    def _difference(self, function: Callable[..., Array], observed: Array, x: Array) -> Array:
        data, wide = observed.astype(np.float64), x.astype(np.float64)
        step = 1e-5 * (np.abs(wide) + (1e-6 if self.positive else 1) * np.abs(data)) + 1e-100
        rise = function(data, wide + step) - function(data, wide - step)
        return np.asarray(rise / (2 * step), x.dtype)


@functools.cache
def kernels() -> Any:
    """Return the module of the kernels, which brings numba and is slow to import."""
    from mfkit.losses import _kernels

    return _kernels


def flat(observed: Array, predicted: Array, weights: Array | None) -> list[Any]:
    """Return the data, the predictions and the weights as a kernel takes them."""
    given = observed, predicted, weights
    if any(x is not None and x.shape != predicted.shape for x in given):
        shape = np.broadcast_shapes(*(x.shape for x in given if x is not None))
        return [x if x is None else np.broadcast_to(x, shape).flatten() for x in given]
    return [x if x is None else x.ravel() for x in given]


@functools.cache
def floors(dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """Return (a, b): a divergence raises each prediction to at least ``a · observed + b``."""
    return dtype.type(epsilon(dtype)), dtype.type(float(np.finfo(dtype).tiny) ** 0.75)


def store_positive(loss: Loss, name: str) -> None:
    """Check that a parameter is positive. Store it as a float, or as a copy with its labels."""
    if np.ndim(given := getattr(loss, name)) == 0:
        vars(loss)[name] = check_number(name, given, ends="()")
        return
    array = np.array(given, float)
    for extreme in (array.min(), array.max()):
        check_number(f"each entry of {name}", extreme, ends="()")
    vars(loss).update({name: array, f"_{name}_labels": as_broadcast_table(name, given).labels})
