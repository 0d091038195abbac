"""Block models that are built on another one, by adding a term or by changing the unknowns."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mfkit.core.block import Block
from mfkit.core.models.listed import Listed
from mfkit.core.models.model import DEFAULT_RESULTS, Improve, MatrixNorm, Model, QuadraticModel
from mfkit.support.arrays import Array, column_inner, inner
from mfkit.support.derivatives import largest_curvature
from mfkit.support.errors import call_part


@dataclass(eq=False)
class WithProximalTerm(Model):
    """`base` plus ``weight/2 · ‖x − anchor‖²``."""

    base: Model
    weight: float
    anchor: Array

    def __post_init__(self) -> None:
        self.proximal_weight = self.base.proximal_weight + self.weight

    def value(self, x: Array) -> float:
        return self.base.value(x) + self.weight / 2 * inner(x - self.anchor, x - self.anchor)

    def column_values(self, x: Array) -> Array:
        distances = column_inner(x - self.anchor, x - self.anchor)
        return self.base.column_values(x) + self.weight / 2 * distances

    def approximated(self, x: Array) -> QuadraticModel | None:
        base = self.base.approximated(x)
        return base and base.with_proximal_term(self.weight, self.anchor)

    def transposed(self) -> Model:
        return self.base.transposed().with_proximal_term(self.weight, self.anchor.T.copy())

    def for_newton(self) -> Model:
        return self.base.for_newton().with_proximal_term(self.weight, self.anchor)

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
        return self.base.quadratic(x).with_proximal_term(self.weight, self.anchor)

    def simplified(self, x: Array) -> Model:
        return self.base.simplified(x).with_proximal_term(self.weight, self.anchor)

    def by_columns(self, x: Array, improve: Improve) -> Array:
        return self.base.by_columns(
            x,
            lambda strip, at: improve(
                strip.with_proximal_term(self.weight, self.anchor[:, at]), at
            ),
        )


@dataclass(eq=False)
class Restricted(Model):
    """`base` as a function of the components `free`, the others being those of `whole`."""

    base: Model
    whole: Array
    free: Array

    def __post_init__(self) -> None:
        self.proximal_weight = self.base.proximal_weight

    def _whole_with(self, x: Array, others: Array | None = None) -> Array:
        """Return the whole block: `x` in the free components, and `others` or `whole` elsewhere."""
        whole = (self.whole if others is None else others).astype(x.dtype)
        whole[self.free] = x
        return whole

    def value(self, x: Array) -> float:
        return self.base.value(self._whole_with(x))

    def column_values(self, x: Array) -> Array:
        return self.base.column_values(self._whole_with(x))

    def approximated(self, x: Array) -> QuadraticModel | None:
        base = self.base.approximated(self._whole_with(x))
        return base and base.restricted(self.whole, self.free)

    def up_to_column_scales(self) -> Model:
        return self.base.up_to_column_scales().restricted(self.whole, self.free)

    def listed(self, x: Array) -> Listed | None:
        base = self.base.listed(self._whole_with(x))
        return base and base._replace(free=self.free)

    def for_newton(self) -> Model:
        return self.base.for_newton().restricted(self.whole, self.free)

    def gradient(self, x: Array) -> Array:
        gradient: Array = self.base.gradient(self._whole_with(x))[self.free]
        return gradient

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        rising, falling = self.base.gradient_parts(self._whole_with(x))
        return rising[self.free], falling[self.free]

    def hessian_product(self, x: Array, direction: Array) -> Array:
        padded = self._whole_with(direction, np.zeros_like(self.whole))
        product: Array = self.base.hessian_product(self._whole_with(x), padded)[self.free]
        return product

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return self.base.lipschitz(kind)

    def quadratic(self, x: Array) -> QuadraticModel:
        return self.base.quadratic(self._whole_with(x)).restricted(self.whole, self.free)

    def simplified(self, x: Array) -> Model:
        return self.base.simplified(self._whole_with(x)).restricted(self.whole, self.free)

    def by_columns(self, x: Array, improve: Improve) -> Array:
        return self.base.by_columns(
            self._whole_with(x),
            lambda strip, at: improve(strip.restricted(self.whole[:, at], self.free), at),
        )


@dataclass(eq=False)
class Transposed(Model):
    """`base` as a function of the transpose of its block."""

    base: Model

    def __post_init__(self) -> None:
        self.proximal_weight = self.base.proximal_weight

    def value(self, x: Array) -> float:
        return self.base.value(x.T.copy())

    def change(self, start: Array, end: Array) -> float:
        return self.base.change(start.T.copy(), end.T.copy())

    def gradient(self, x: Array) -> Array:
        return self.base.gradient(x.T.copy()).T.copy()

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        rising, falling = self.base.gradient_parts(x.T.copy())
        return rising.T, falling.T

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return self.base.hessian_product(x.T.copy(), direction.T.copy()).T.copy()

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return self.base.lipschitz(kind)

    def simplified(self, x: Array) -> Model:
        return self.base.simplified(x.T.copy()).transposed()

    def transposed(self) -> Model:
        return self.base


@dataclass(eq=False)
class Penalized(Model):
    """`base` plus the smooth penalty of `block`, whose current value is `current`."""

    base: Model
    block: Block
    current: Array

    def __post_init__(self) -> None:
        assert self.block.smooth is not None
        self.proximal_weight, self._penalty = self.base.proximal_weight, self.block.smooth

    def _penalty_gradient(self, x: Array) -> Array:
        gradient = call_part(self._penalty, self._penalty.gradient, x)
        return self.block.checked(self._penalty, gradient, x)

    def _penalty_hessian_product(self, x: Array, direction: Array) -> Array:
        product = call_part(self._penalty, self._penalty.hessian_product, x, direction)
        return self.block.checked(self._penalty, product, direction)

    @cached_property
    def _curvature(self) -> float:
        """A bound on the penalty's Hessian or, if it states none, an estimate at `current`."""
        if self._penalty.lipschitz is not None:
            return self._penalty.lipschitz
        return largest_curvature(partial(self._penalty_hessian_product, self.current), self.current)

    def value(self, x: Array) -> float:
        return self.base.value(x) + float(self._penalty.value(x))

    def change(self, start: Array, end: Array) -> float:
        rise = self._penalty.value(end) - self._penalty.value(start)
        return self.base.change(start, end) + float(rise)

    def gradient(self, x: Array) -> Array:
        gradient: Array = self.base.gradient(x) + self._penalty_gradient(x)
        return gradient

    def hessian_product(self, x: Array, direction: Array) -> Array:
        product: Array = self.base.hessian_product(x, direction) + self._penalty_hessian_product(
            x, direction
        )
        return product

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return self.base.lipschitz(kind) + self._curvature

    def quadratic(self, x: Array) -> QuadraticModel:
        return self.base.quadratic(x).shifted(
            self._curvature, self._curvature * x - self._penalty_gradient(x)
        )

    def simplified(self, x: Array) -> Model:
        return Penalized(self.base.simplified(x), self.block, self.current)

    def by_columns(self, x: Array, improve: Improve) -> Array:
        term = self._curvature * x - self._penalty_gradient(x)
        return self.base.by_columns(
            x, lambda strip, at: improve(strip.shifted(self._curvature, term[:, at]), at)
        )


DEFAULT_RESULTS.update(
    with_proximal_term=WithProximalTerm, restricted=Restricted, transposed=Transposed
)
