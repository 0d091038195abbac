"""Models made from others: with a pull, with a smooth penalty, or with components held."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mfkit.core.arrays import Array, inner
from mfkit.core.block import Block
from mfkit.core.derivatives import largest_curvature
from mfkit.core.errors import call_part
from mfkit.core.model import Improve, MatrixNorm, Model, QuadraticModel


@dataclass(eq=False)
class Pulled(Model):
    """`base` plus ``weight/2 · ‖x − anchor‖²``."""

    base: Model
    weight: float
    anchor: Array

    def __post_init__(self) -> None:
        self.pull = self.base.pull + self.weight

    def value(self, x: Array) -> float:
        return self.base.value(x) + self.weight / 2 * inner(x - self.anchor, x - self.anchor)

    def gradient(self, x: Array) -> Array:
        gradient: Array = self.base.gradient(x) + self.weight * (x - self.anchor)
        return gradient

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        rising, falling = self.base.gradient_parts(x)
        return rising + self.weight * x, falling + self.weight * self.anchor

    def hessian_product(self, x: Array, direction: Array) -> Array:
        product: Array = self.base.hessian_product(x, direction) + self.weight * direction
        return product

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return self.base.lipschitz(kind) + self.weight

    def quadratic(self, x: Array) -> QuadraticModel:
        return self.base.quadratic(x).pulled(self.weight, self.anchor)

    def simplified(self, x: Array) -> Model:
        return self.base.simplified(x).pulled(self.weight, self.anchor)

    def by_columns(self, x: Array, improve: Improve) -> Array:
        return self.base.by_columns(
            x, lambda strip, at: improve(strip.pulled(self.weight, self.anchor[:, at]), at)
        )


@dataclass(eq=False)
class Penalized(Model):
    """`base` plus the smooth penalty of `block`, whose current value is `current`."""

    base: Model
    block: Block
    current: Array

    def __post_init__(self) -> None:
        assert self.block.smooth is not None
        self.pull, self._penalty = self.base.pull, self.block.smooth

    def _slope(self, x: Array) -> Array:
        slope = call_part(self._penalty, self._penalty.gradient, x)
        return self.block.checked(self._penalty, slope, x)

    def _bend(self, x: Array, direction: Array) -> Array:
        bend = call_part(self._penalty, self._penalty.hessian_product, x, direction)
        return self.block.checked(self._penalty, bend, direction)

    @cached_property
    def _curvature(self) -> float:
        if self._penalty.lipschitz is not None:
            return self._penalty.lipschitz
        return largest_curvature(partial(self._bend, self.current), self.current)

    def value(self, x: Array) -> float:
        return self.base.value(x) + float(self._penalty.value(x))

    def change(self, start: Array, end: Array) -> float:
        rise = self._penalty.value(end) - self._penalty.value(start)
        return self.base.change(start, end) + float(rise)

    def gradient(self, x: Array) -> Array:
        gradient: Array = self.base.gradient(x) + self._slope(x)
        return gradient

    def hessian_product(self, x: Array, direction: Array) -> Array:
        product: Array = self.base.hessian_product(x, direction) + self._bend(x, direction)
        return product

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return self.base.lipschitz(kind) + self._curvature

    def quadratic(self, x: Array) -> QuadraticModel:
        return self.base.quadratic(x).shifted(self._curvature, self._curvature * x - self._slope(x))

    def simplified(self, x: Array) -> Model:
        return Penalized(self.base.simplified(x), self.block, self.current)

    def by_columns(self, x: Array, improve: Improve) -> Array:
        term = self._curvature * x - self._slope(x)
        return self.base.by_columns(
            x, lambda strip, at: improve(strip.shifted(self._curvature, term[:, at]), at)
        )


@dataclass(eq=False)
class Restricted(Model):
    """`base` as a function of the components `free`, the others being those of `whole`."""

    base: Model
    whole: Array
    free: Array

    def __post_init__(self) -> None:
        self.pull = self.base.pull

    def _within(self, x: Array, others: Array | None = None) -> Array:
        whole = (self.whole if others is None else others).astype(x.dtype)
        whole[self.free] = x
        return whole

    def value(self, x: Array) -> float:
        return self.base.value(self._within(x))

    def gradient(self, x: Array) -> Array:
        gradient: Array = self.base.gradient(self._within(x))[self.free]
        return gradient

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        rising, falling = self.base.gradient_parts(self._within(x))
        return rising[self.free], falling[self.free]

    def hessian_product(self, x: Array, direction: Array) -> Array:
        padded = self._within(direction, np.zeros_like(self.whole))
        product: Array = self.base.hessian_product(self._within(x), padded)[self.free]
        return product

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return self.base.lipschitz(kind)

    def quadratic(self, x: Array) -> QuadraticModel:
        return self.base.quadratic(self._within(x)).restricted(self.whole, self.free)

    def simplified(self, x: Array) -> Model:
        return self.base.simplified(self._within(x)).restricted(self.whole, self.free)

    def by_columns(self, x: Array, improve: Improve) -> Array:
        return self.base.by_columns(
            self._within(x),
            lambda strip, at: improve(strip.restricted(self.whole[:, at], self.free), at),
        )
