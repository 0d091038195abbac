"""What an update sees: the smooth part of the objective as a function of one block."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from mfkit.support.arrays import Array, add_multiple, inner, multiply, norm
from mfkit.support.errors import UnsupportedError

MatrixNorm: TypeAlias = Literal["spectral", "frobenius"]
#: Given the quadratic of some columns, and which they are, returns their new values.
Improve: TypeAlias = Callable[["QuadraticModel", slice], Array]


class Listed(NamedTuple):
    """``½⟨x, gram @ x⟩ − ⟨cross, x⟩ + Σ ½ weight · (value − ⟨x_j, other_i⟩)²``.

    The sum is over the entries (j, i) of the CSR array `values`, with `weights` laid out like them
    or None for ones. `gram` is ``shared · other @ other.T``, and `cross` is None for zero. The
    components `free` of `whole` are the unknowns.
    """

    values: Any
    weights: Array | None
    other: Array
    whole: Array
    free: Array
    shared: float = 0.0
    cross: Array | None = None


class Model(ABC):
    """A smooth function of one ``(rank, length)`` block, the others being fixed.

    Where the problem does not `majorize`, `lipschitz` and `quadratic` hold only near the block's
    current value, and a line search guards the step.

    Attributes
    ----------
    pull : float
        The total weight of the terms that `pulled` has added.
    """

    pull: float = 0.0

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return the function's value, up to a constant."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """Return the gradient at `x`, as a new array."""

    @abstractmethod
    def hessian_product(self, x: Array, direction: Array) -> Array:
        """Return the Hessian at `x` times `direction`, as a new array."""

    @abstractmethod
    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        """Return a Lipschitz constant of the gradient, from this norm of the Gram matrix."""

    def quadratic(self, x: Array) -> "QuadraticModel":
        """Return a quadratic that touches this function at `x` and lies above it elsewhere."""
        gram = self.lipschitz() * np.eye(len(x), dtype=x.dtype)
        return QuadraticModel.touching(gram, x, self.gradient(x))

    def simplified(self, x: Array) -> "Model":
        """Return a model that touches this one from above at `x`, and is cheaper to evaluate."""
        return self

    def by_columns(self, x: Array, improve: Improve) -> Array:
        """Apply `improve` to `quadratic`, in strips of columns if that saves memory."""
        return improve(self.quadratic(x), slice(None))

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        """Return two nonnegative arrays whose difference is the gradient at a nonnegative `x`."""
        return self.quadratic(x).gradient_parts(x)

    def column_values(self, x: Array) -> Array:
        """Return each column's share of `value`, where the problem has independent columns."""
        raise UnsupportedError(f"{type(self).__name__} is not a sum over the block's columns.")

    def approximated(self, x: Array) -> "QuadraticModel | None":
        """Return a quadratic with the gradient at `x` and one Gram matrix, if one is near enough.

        It need not lie above this function, but where the problem `majorizes`, its minimum over a
        convex set is no higher than `x` is.
        """
        return None

    def up_to_column_scales(self) -> "Model":
        """Return this function with each column's share times any positive number, if simpler."""
        return self

    def listed(self, x: Array) -> "Listed | None":
        """Return this function as least squares over listed entries, if that is what it is."""
        return None

    def for_newton(self) -> "Model":
        """Return this function with quadratics that follow its curvature, and need not majorize."""
        return self

    def change(self, start: Array, end: Array) -> float:
        """Return ``value(end) - value(start)``, without cancellation where that is possible."""
        return self.value(end) - self.value(start)

    def pulled(self, weight: float, anchor: Array) -> "Model":
        """Return this function plus ``weight/2 · ‖x − anchor‖²``."""
        return Pulled(self, weight, anchor) if weight else self

    def transposed(self) -> "Model":
        """Return this function of the transposed block."""
        return Transposed(self)

    def restricted(self, whole: Array, free: Array) -> "Model":
        """Return this function of the components `free`, the others being those of `whole`."""
        return Restricted(self, whole, free)


@dataclass(frozen=True, eq=False)
class QuadraticModel(Model):
    """``½⟨x, gram @ x⟩ − ⟨cross, x⟩``, with `cross` of shape (rank, length).

    `gram` has shape (rank, rank), or (length, rank, rank) where each column has its own.
    """

    gram: Array
    cross: Array
    pull: float = 0.0

    @classmethod
    def touching(cls, gram: Array, x: Array, gradient: Array) -> "QuadraticModel":
        """Return the quadratic with this Gram matrix that has this gradient at `x`."""
        cross = _product(gram, x)
        cross -= gradient
        return cls(gram, cross)

    @property
    def shared(self) -> bool:
        """Whether all columns have the same Gram matrix."""
        return self.gram.ndim == 2

    def value(self, x: Array) -> float:
        return inner(x, _product(self.gram, x)) / 2 - inner(x, self.cross)

    def column_values(self, x: Array) -> Array:
        return _column_inner(x, _product(self.gram, x) / 2 - self.cross)

    def change(self, start: Array, end: Array) -> float:
        return inner(self.gradient((start + end) / 2), end - start)

    def gradient(self, x: Array) -> Array:
        gradient = _product(self.gram, x)
        gradient -= self.cross
        return gradient

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        rising, falling = _product(np.maximum(self.gram, 0), x), np.maximum(self.cross, 0)
        if self.gram.min() < 0 or self.cross.min() < 0:
            rising += np.maximum(-self.cross, 0)
            falling += _product(np.maximum(-self.gram, 0), x)
        return rising, falling

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return _product(self.gram, direction)

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        if not self.shared:  # the Frobenius norm bounds both, and needs no eigenvalues
            return float(np.einsum("jkl,jkl->j", self.gram, self.gram, dtype=float).max() ** 0.5)
        if kind == "frobenius":
            return norm(self.gram)
        return max(float(np.linalg.eigvalsh(self.gram.astype(np.float64))[-1]), 0.0)

    def quadratic(self, x: Array) -> "QuadraticModel":
        return self

    def approximated(self, x: Array) -> "QuadraticModel | None":
        return self if self.shared else None

    def shifted(self, weight: float, term: Array, scale: float = 1.0) -> "QuadraticModel":
        """Return the quadratic with ``gram + weight · I`` and ``cross + scale · term``."""
        gram = self.gram + weight * np.eye(len(self.cross), dtype=self.gram.dtype)
        return QuadraticModel(gram, add_multiple(self.cross, scale, term), self.pull + weight)

    def pulled(self, weight: float, anchor: Array) -> "QuadraticModel":
        return self.shifted(weight, anchor, weight) if weight else self

    def restricted(self, whole: Array, free: Array) -> "QuadraticModel":
        held = whole.copy()
        held[free] = 0
        rows = self.gram[..., free, :]
        cross = self.cross[free] - _product(rows, held)
        return QuadraticModel(np.ascontiguousarray(rows[..., free]), cross, self.pull)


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

    def column_values(self, x: Array) -> Array:
        distances = _column_inner(x - self.anchor, x - self.anchor)
        return self.base.column_values(x) + self.weight / 2 * distances

    def approximated(self, x: Array) -> QuadraticModel | None:
        base = self.base.approximated(x)
        return base and base.pulled(self.weight, self.anchor)

    def transposed(self) -> Model:
        return self.base.transposed().pulled(self.weight, self.anchor.T.copy())

    def for_newton(self) -> Model:
        return self.base.for_newton().pulled(self.weight, self.anchor)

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

    def column_values(self, x: Array) -> Array:
        return self.base.column_values(self._within(x))

    def approximated(self, x: Array) -> QuadraticModel | None:
        base = self.base.approximated(self._within(x))
        return base and base.restricted(self.whole, self.free)

    def up_to_column_scales(self) -> Model:
        return self.base.up_to_column_scales().restricted(self.whole, self.free)

    def listed(self, x: Array) -> Listed | None:
        base = self.base.listed(self._within(x))
        return base and base._replace(free=self.free)

    def for_newton(self) -> Model:
        return self.base.for_newton().restricted(self.whole, self.free)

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


@dataclass(eq=False)
class Transposed(Model):
    """`base` as a function of the transpose of its block."""

    base: Model

    def __post_init__(self) -> None:
        self.pull = self.base.pull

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


def _column_inner(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("kj,kj->j", a, b, dtype=np.float64))


def _product(gram: Array, x: Array) -> Array:
    if gram.ndim == 3:
        return np.ascontiguousarray((gram @ x.T[:, :, None])[:, :, 0].T)
    return multiply(gram, x)
