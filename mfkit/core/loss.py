"""The loss interface: what it costs to predict one entry wrongly."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mfkit.core.discovery import registry
from mfkit.support.arrays import Array, inner
from mfkit.support.errors import PartError, call_part
from mfkit.support.formulas import entrywise
from mfkit.support.options import Part


class Loss(Part, ABC):
    """A smooth cost for each entry. A subclass needs only `value`, written with autograd.numpy.

    The methods take two arrays of one shape, the data and the product of the factors, and work
    entry by entry.

    Attributes
    ----------
    bound : float, optional
        An upper bound on the second derivative. Without one, a line search guards each step.
    reweights : bool
        `curvature` is worth a Gram matrix for each column, although there is a `bound`.
    domain : (float, float)
        The closed interval in which the data must lie.
    positive : bool
        The loss is defined only where the product of the factors is nonnegative.
    slope_at_zero : float, optional
        ``value(0, x) == slope_at_zero * x``, so the zeros of sparse data need no visit.
    powers : (float, float), optional
        For multiplicative updates: the loss lies below a sum of these two powers of the prediction,
        one from each of the `derivative_parts`. A power of 0 stands for a logarithm.
    broadcast_parameters : tuple of str
        The names of attributes that may be arrays which broadcast against the data, such as a
        threshold for each row. The methods are then called on a copy of the loss in which each
        such array has been cut to the shape of `observed`.
    """

    bound: float | None = None
    reweights: bool = False
    domain: tuple[float, float] = (-math.inf, math.inf)
    positive: bool = False
    slope_at_zero: float | None = None
    broadcast_parameters: ClassVar[tuple[str, ...]] = ()

    @property
    def powers(self) -> tuple[float, float] | None:
        return None

    @abstractmethod
    def value(self, observed: Array, predicted: Array) -> Array:
        """Return the cost of each entry."""

    def derivative(self, observed: Array, predicted: Array) -> Array:
        """Return the derivative of `value` in `predicted`, as a new array."""
        return entrywise(self.value, observed, predicted, order=1)

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        """Return the derivative of `derivative`."""
        return entrywise(self.value, observed, predicted, order=2)

    def curvature(self, observed: Array, predicted: Array) -> Array:
        """Return the curvature of a parabola that touches the loss; given a `bound`, from above."""
        if self.bound is not None:
            return np.full_like(predicted, self.bound)
        # Where the loss is all but linear, as a robust one is far out, Newton's step has no
        # end. So no entry may aim further off than the size of the numbers at hand.
        reach = max(np.abs(observed).max(initial=0), np.abs(predicted).max(initial=0)) or 1.0
        least = np.abs(self.derivative(observed, predicted)) / reach
        bend: Array = np.maximum(np.abs(self.second_derivative(observed, predicted)), least)
        return bend

    def derivative_parts(self, observed: Array, predicted: Array) -> tuple[Array, Array]:
        """Return two nonnegative arrays whose difference is `derivative`."""
        slope = self.derivative(observed, predicted)
        return np.maximum(slope, 0), np.maximum(-slope, 0)

    def expected(self, predicted: Array) -> Array:
        """Return the data that the product of the factors stands for."""
        return predicted

    def totals(
        self, observed: Array, predicted: Array, weights: Array | None
    ) -> tuple[float, float]:
        """Return the weighted sum of `value`, and the squared error of entries with a weight."""
        costs = entrywise(self.value, observed, predicted)
        errors = self.expected(predicted) - observed
        if weights is not None:
            costs, errors = costs * weights, errors * (weights > 0)
        return float(costs.sum(dtype=np.float64)), inner(errors, errors)

    def array_parameters(self) -> dict[str, Any]:
        """Return those of the `broadcast_parameters` that are arrays and not numbers."""
        values = {name: getattr(self, name) for name in self.broadcast_parameters}
        return {k: v for k, v in values.items() if not isinstance(v, float) and np.ndim(v)}

    def cut(self, part_of: Callable[[Any], Array]) -> "Loss":
        """Return this loss for some entries, given the function that cuts an array to them."""
        if not (arrays := self.array_parameters()):
            return self
        loss = copy.copy(self)
        vars(loss).update({name: part_of(array) for name, array in arrays.items()})
        return loss


@dataclass(frozen=True)
class _Function(Loss):
    function: Callable[[Any, Any], Any]

    def value(self, observed: Array, predicted: Array) -> Array:
        costs: Array = self.function(observed, predicted)
        return costs

    def __repr__(self) -> str:
        return f"the loss {getattr(self.function, '__name__', self.function)!r}"


def as_loss(given: Loss | str | Callable[[Any, Any], Any]) -> Loss:
    """Return the loss that `given` is, names or computes, after trying it on a few entries."""
    if callable(given) and not isinstance(given, Loss | type):
        given = _Function(given)
    if given == "squared":
        given = registry.built_in("losses", given)
    loss: Loss = registry.resolve("losses", given, Loss, "loss")
    observed = np.clip(np.ones((2, 3)), *loss.domain)
    sample = loss.cut(lambda array: np.resize(np.asarray(array, float), observed.shape))
    for method in (sample.value, sample.derivative):
        output = call_part(loss, method, observed, observed / 3 + 0.2)
        if np.shape(output) != observed.shape or not np.isfinite(output).all():
            raise PartError(f"{loss!r} must give one finite number for each entry: {output!r}.")
    return loss
