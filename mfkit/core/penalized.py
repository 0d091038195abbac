"""A block's model with the block's smooth penalty added to it."""

from dataclasses import dataclass
from functools import cached_property, partial

from mfkit.core.block import Block
from mfkit.core.model import Improve, MatrixNorm, Model, QuadraticModel
from mfkit.support.arrays import Array
from mfkit.support.derivatives import largest_curvature
from mfkit.support.errors import call_part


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
