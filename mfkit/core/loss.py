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
from mfkit.support.jit.formulas import entrywise
from mfkit.support.options import Part, withdraw_shortcuts

#: The methods that say what a loss is.
FORMULA = "value", "derivative", "second_derivative", "curvature", "derivative_parts", "expected"


class Loss(Part, ABC):
    """The base of losses: a smooth cost of predicting one entry wrongly.

    A subclass needs only `value`, written with autograd.numpy. Its derivatives are then found
    automatically. All methods work entry by entry. `mfkit.testing.check_loss` tests a subclass.

    Attributes
    ----------
    bound : float or None
        An upper bound on the second derivative. Without one, a line search guards each step.
    reweights : bool
        Whether `curvature` is so far below `bound` that solvers should use it, although it costs a
        Gram matrix for each column.
    domain : (float, float)
        The closed interval in which the data must lie.
    positive : bool
        Whether the loss is defined only for nonnegative predictions.
    slope_at_zero : float or None
        The number s for which ``value(0, x) == s * x``, if there is one. Solvers can then skip the
        zeros of sparse data.
    broadcast_parameters : tuple of str
        The names of attributes that may be arrays which broadcast against the data, such as a
        threshold for each row. The methods are then called on a copy of the loss in which each such
        array has been cut to the shape of `observed`.
    is_squared : bool
        Whether the loss is exactly ``½(observed − predicted)²``. Solvers then work with Gram
        matrices, and do not call its methods.
    takes_masks : bool
        Whether `totals` and `weighted_derivative` take booleans as weights, and the loss is finite
        at the zeros that stand in the data's gaps. That saves two passes over incomplete data.

    Notes
    -----
    `is_squared`, `takes_masks` and `weighted_derivative` are shortcuts for a formula. A subclass
    that overrides the formula does not inherit them.

    Examples
    --------
    >>> import autograd.numpy as anp, mfkit
    >>> class LogCosh(mfkit.Loss):
    ...     bound = 1.0
    ...
    ...     def value(self, observed, predicted):
    ...         return anp.log(anp.cosh(predicted - observed))
    >>> LogCosh().derivative(anp.zeros(2), anp.array([0.0, 9.0])).round(3)
    array([0., 1.])
    """

    bound: float | None = None
    reweights: bool = False
    domain: tuple[float, float] = (-math.inf, math.inf)
    positive: bool = False
    slope_at_zero: float | None = None
    broadcast_parameters: ClassVar[tuple[str, ...]] = ()
    is_squared: bool = False
    takes_masks: bool = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        withdraw_shortcuts(cls, Loss, FORMULA, ["is_squared", "takes_masks", "weighted_derivative"])

    @property
    def powers(self) -> tuple[float, float] | None:
        """The exponents that multiplicative updates need, or None if those do not apply.

        With ``(p, q)`` and p < q, the loss has a majorizer of the form ``a·x^q − b·x^p`` in the
        prediction x, whose two derivatives are the `derivative_parts`. An exponent of 0 stands for
        a logarithm.
        """
        return None

    @abstractmethod
    def value(self, observed: Array, predicted: Array) -> Array:
        """Return the cost of each entry.

        Parameters
        ----------
        observed, predicted : ndarray
            Entries of the data, and their predictions, in one shape.
        """

    def derivative(self, observed: Array, predicted: Array) -> Array:
        """Return the derivative of `value` with respect to `predicted`, as a new array.

        Parameters
        ----------
        observed, predicted : ndarray
            Entries of the data, and their predictions, in one shape.
        """
        return entrywise(self.value, observed, predicted, order=1)

    def weighted_derivative(
        self, observed: Array, predicted: Array, weights: Array | None
    ) -> Array:
        """Return `derivative` times the weights. A compiled kernel may do both in one pass.

        Parameters
        ----------
        observed, predicted : ndarray
            The data and its predictions, of one shape and dtype. `predicted` may be overwritten.
        weights : ndarray or None
            The weight of each entry. None means ones.
        """
        slope = self.derivative(observed, predicted).astype(predicted.dtype, copy=False)
        return slope if weights is None else slope * weights

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        """Return the second derivative of `value` with respect to `predicted`.

        Parameters
        ----------
        observed, predicted : ndarray
            Entries of the data, and their predictions, in one shape.
        """
        return entrywise(self.value, observed, predicted, order=2)

    def curvature(self, observed: Array, predicted: Array) -> Array:
        """Return the curvature of the parabola that stands in for each entry's loss.

        The parabola has the loss's value and slope at `predicted`. If the loss has a `bound`, the
        parabola must be a majorizer.

        Parameters
        ----------
        observed, predicted : ndarray
            Entries of the data, and their predictions, in one shape.
        """
        if self.bound is not None:
            return np.full_like(predicted, self.bound)
        # Where the loss is nearly linear, as a robust one is for large errors, Newton's step
        # derivative / curvature is huge. Limit it to the largest observed or predicted value.
        longest_step = max(np.abs(observed).max(initial=0), np.abs(predicted).max(initial=0)) or 1.0
        least = np.abs(self.derivative(observed, predicted)) / longest_step
        curvature: Array = np.maximum(np.abs(self.second_derivative(observed, predicted)), least)
        return curvature

    def derivative_parts(self, observed: Array, predicted: Array) -> tuple[Array, Array]:
        """Split `derivative` into ``rising - falling``, and return those two arrays.

        Both must be nonnegative where the data and the predictions are.

        Parameters
        ----------
        observed, predicted : ndarray
            Entries of the data, and their predictions, in one shape.
        """
        slope = self.derivative(observed, predicted)
        return np.maximum(slope, 0), np.maximum(-slope, 0)

    def expected(self, predicted: Array) -> Array:
        """Return the predictions in the units of the data, such as probabilities for log-odds.

        Parameters
        ----------
        predicted : ndarray
            Entries of the product of the factors.
        """
        return predicted

    def totals(
        self, observed: Array, predicted: Array, weights: Array | None
    ) -> tuple[float, float]:
        """Sum the loss and the squared error over some entries.

        Parameters
        ----------
        observed, predicted : ndarray
            Entries of the data, and their predictions, in one shape.
        weights : ndarray or None
            The weight of each entry. None means ones.

        Returns
        -------
        loss : float
            The weighted sum of `value`.
        squared_error : float
            The unweighted sum of ``(expected − observed)²`` over the entries of positive weight.
        """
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
        """Return this loss with each of its `array_parameters` cut down to some of the entries.

        Parameters
        ----------
        part_of : callable
            Takes an array that broadcasts against the data, and returns those entries of it.
        """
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
