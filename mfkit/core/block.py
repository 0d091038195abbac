"""A block: one matrix of unknowns, and the guarded way to its regularizer."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfkit.core import registry
from mfkit.core.arrays import Array, inner
from mfkit.core.closed_form import ClosedForm
from mfkit.core.errors import PartError, call_part
from mfkit.core.regularizer import Free, Regularizer


@dataclass(frozen=True, eq=False)
class Block:
    """One matrix of unknowns, held as ``(rank, length)``.

    Solvers call the regularizer through the methods here, which name it if it misbehaves.
    A `fixed` block keeps its start.
    """

    name: str
    shape: tuple[int, int]
    regularizer: Regularizer = field(default_factory=Free)
    fixed: bool = False

    @property
    def closed_form(self) -> ClosedForm | None:
        """The regularizer as compiled kernels take it, if they do."""
        return self.regularizer.closed_form(self.shape[1])

    def penalty(self, x: Array) -> float:
        """Return the regularizer's value at `x`."""
        value = call_part(self.regularizer, self.regularizer.value, x)
        if np.ndim(value) != 0 or value is None or (math.isnan(value) and _finite(x)):
            raise PartError(
                f"the value of {self.regularizer!r} on block {self.name!r} is {value!r}, "
                "not one number."
            )
        return float(value)

    def prox(self, x: Array, step: float) -> Array:
        """Return the regularizer's prox at `x`, which the caller must not need afterwards."""
        return self._through(self.regularizer.prox, x, step)

    def descend(self, x: Array, gradient: Array, curvature: float) -> Array:
        """Return the proximal gradient step from `x` of length ``1 / curvature``."""
        # The curvature is zero where the other factor has vanished; then so is the gradient.
        step = 1 / max(curvature, float(np.finfo(x.dtype).tiny) * 1e4)
        return self.prox(x - step * gradient, step)

    def project(self, x: Array) -> Array:
        """Return the feasible point nearest to `x`, which the caller must not need afterwards."""
        return self._through(self.regularizer.project, x)

    def _through(self, method: Any, x: Array, *arguments: float) -> Array:
        if not _finite(x):  # the run has diverged, through no fault of the regularizer
            return x
        return self.checked(self.regularizer, call_part(self.regularizer, method, x, *arguments), x)

    def checked(self, part: object, output: Any, like: Array) -> Array:
        """Return what `part` computed, with the dtype of `like`; or name the part at fault."""
        if np.shape(output) != like.shape:
            raise PartError(
                f"{part!r} returned shape {np.shape(output)} on block {self.name!r}, "
                f"where {like.shape} was expected."
            )
        array = np.ascontiguousarray(output, dtype=like.dtype)
        if not _finite(array):
            raise PartError(f"{part!r} returned NaN or infinity on block {self.name!r}.")
        return array


def _finite(x: Array) -> bool:
    return math.isfinite(inner(x, x))


def as_regularizer(name: str, given: Regularizer | str | None) -> Regularizer:
    """Return the regularizer that the argument `name` stands for."""
    return Free() if given is None else registry.resolve("regularizers", given, Regularizer, name)
