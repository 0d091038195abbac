"""What an update sees: the smooth part of the objective as a function of one block."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from mfkit.core.arrays import Array, inner, norm
from mfkit.core.threads import map_shards, split

MatrixNorm: TypeAlias = Literal["spectral", "frobenius"]


class Model(ABC):
    """A smooth function of one ``(rank, length)`` block, the others being fixed."""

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

    @abstractmethod
    def quadratic(self, x: Array) -> "QuadraticModel":
        """Return a quadratic that touches this function at `x` and lies above it elsewhere."""

    @abstractmethod
    def pulled(self, weight: float, anchor: Array) -> "Model":
        """Return this function plus ``weight/2 · ‖x − anchor‖²``."""

    def change(self, start: Array, end: Array) -> float:
        """Return ``value(end) - value(start)``, without cancellation where that is possible."""
        return self.value(end) - self.value(start)


@dataclass(frozen=True, eq=False)
class QuadraticModel(Model):
    """``½⟨x, gram @ x⟩ − ⟨cross, x⟩``; `gram` is ``(rank, rank)``, `cross` ``(rank, length)``."""

    gram: Array
    cross: Array

    def value(self, x: Array) -> float:
        return inner(x, self.hessian_product(x, x)) / 2 - inner(x, self.cross)

    def change(self, start: Array, end: Array) -> float:
        return inner(self.gradient((start + end) / 2), end - start)

    def gradient(self, x: Array) -> Array:
        gradient = self.hessian_product(x, x)
        gradient -= self.cross
        return gradient

    def hessian_product(self, x: Array, direction: Array) -> Array:
        product = np.empty(direction.shape, np.result_type(self.gram, direction))
        map_shards(
            lambda a, b: np.matmul(self.gram, direction[:, a:b], out=product[:, a:b]),
            split(direction.shape[1], 2 * len(self.gram) * direction.size),
        )
        return product

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        if kind == "frobenius":
            return norm(self.gram)
        return max(float(np.linalg.eigvalsh(self.gram.astype(np.float64))[-1]), 0.0)

    def quadratic(self, x: Array) -> "QuadraticModel":
        return self

    def pulled(self, weight: float, anchor: Array) -> "QuadraticModel":
        if weight == 0:
            return self
        gram = self.gram + weight * np.eye(len(self.gram), dtype=self.gram.dtype)
        return QuadraticModel(gram, self.cross + weight * anchor)
