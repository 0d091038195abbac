"""A block: one matrix of unknowns, and the guarded way to its regularizer."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mfkit.core.closed_form import ClosedForm
from mfkit.core.discovery import registry
from mfkit.core.regularizer import Free, Regularizer, add
from mfkit.support.arrays import Array, inner, is_number
from mfkit.support.errors import PartError, call_part


@dataclass(frozen=True, eq=False)
class Block:
    """One matrix of unknowns, held as ``(rank, length)``.

    Solvers call the regularizer through the methods here, which name it if it misbehaves.

    Attributes
    ----------
    regularizer : Regularizer
        The terms that updates reach through a prox.
    smooth : Regularizer or None
        The terms that have no prox, which become part of the block's model. They are moved here
        from `regularizer`.
    pinned : mapping of int to ndarray of shape (length,)
        The components that are known. Regularizers and updates see only the others.
    """

    name: str
    shape: tuple[int, int]
    regularizer: Regularizer = field(default_factory=Free)
    _: KW_ONLY
    smooth: Regularizer | None = None
    pinned: Mapping[int, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        terms = self.regularizer.terms
        for term in terms:
            term.check_shape((self.shape[0] - len(self.pinned), self.shape[1]))
        if any(term.linearized for term in terms):
            object.__setattr__(self, "smooth", add(t for t in terms if t.linearized))
            object.__setattr__(self, "regularizer", add(t for t in terms if not t.linearized))

    @property
    def whole_regularizer(self) -> Regularizer:
        """The regularizer as it was given: `regularizer` plus `smooth`."""
        return self.regularizer + self.smooth if self.smooth else self.regularizer

    @cached_property
    def fixed(self) -> bool:
        """Whether every component is known."""
        return len(self.pinned) == self.shape[0]

    @cached_property
    def free(self) -> Array:
        """The indices of the components that are not pinned."""
        return np.setdiff1d(np.arange(self.shape[0]), list(self.pinned))

    @cached_property
    def _unpinned(self) -> "Block":
        return dataclasses.replace(self, shape=(len(self.free), self.shape[1]), pinned={})

    @property
    def movable(self) -> "Block":
        """The block that the free components form."""
        return self._unpinned if self.pinned else self

    @property
    def transposable(self) -> bool:
        """Whether components and embeddings may trade places, since nothing tells them apart."""
        form = self.closed_form
        return form is not None and form.keep is None and not (self.pinned or self.smooth)

    @cached_property
    def transposed(self) -> "Block":
        """The block of the transposed matrix, if this one is `transposable`."""
        return dataclasses.replace(self, shape=self.shape[::-1])

    def take(self, whole: Array) -> Array:
        """Return the free components of a value of this block."""
        return whole[self.free] if self.pinned else whole

    def fill(self, x: Array) -> Array:
        """Return the value of this block whose free components are `x`."""
        if not self.pinned:
            return x
        whole = np.empty(self.shape, x.dtype)
        whole[self.free], whole[list(self.pinned)] = x, list(self.pinned.values())
        return whole

    @cached_property
    def closed_form(self) -> ClosedForm | None:
        """The regularizer as compiled kernels take it, if they do."""
        return self.regularizer.closed_form(self.shape[1])

    @cached_property
    def nonnegative(self) -> bool:
        """Whether no entry can be negative."""
        if any(component.min() < 0 for component in self.pinned.values()):
            return False
        if self.fixed or (form := self.closed_form):
            return self.fixed or bool(form and form.low >= 0)
        probe = -np.random.default_rng(0).uniform(1, 2, self.movable.shape)
        pieces = (Block(self.name, self.movable.shape, each) for each in self.regularizer.pieces)
        return any(piece.project(probe.copy()).min() >= 0 for piece in pieces)

    def penalty(self, x: Array) -> float:
        """Return the value of `regularizer` at the free components `x`."""
        return self._value(self.regularizer, x)

    def total_penalty(self, whole: Array) -> float:
        """Return the value of `regularizer` and `smooth` at a value of this block."""
        if self.fixed:
            return 0.0
        x = self.take(whole)
        return self.penalty(x) + (self._value(self.smooth, x) if self.smooth else 0.0)

    def _value(self, regularizer: Regularizer, x: Array) -> float:
        value = call_part(regularizer, regularizer.value, x)
        if not is_number(value) or (math.isnan(value) and _finite(x)):
            raise PartError(
                f"the value of {regularizer!r} on block {self.name!r} is {value!r}, not one number."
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
