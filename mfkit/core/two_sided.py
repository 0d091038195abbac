"""The model of a middle factor."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mfkit.core.model import MatrixNorm, Model, QuadraticModel
from mfkit.support.arrays import Array, inner


@dataclass(frozen=True, eq=False)
class TwoSidedModel(Model):
    """``½⟨x, left @ x @ right⟩ + pull/2 · ‖x‖² − ⟨cross, x⟩``, with a Gram matrix on each side."""

    left: Array
    right: Array
    cross: Array
    pull: float = 0.0

    def value(self, x: Array) -> float:
        return inner(x, self.hessian_product(x, x) / 2 - self.cross)

    def change(self, start: Array, end: Array) -> float:
        return inner(self.gradient((start + end) / 2), end - start)

    def gradient(self, x: Array) -> Array:
        return np.asarray(self.hessian_product(x, x) - self.cross)

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        curved = self.hessian_product(x, x)
        rising = np.maximum(curved, 0) + np.maximum(-self.cross, 0)
        return rising, np.maximum(-curved, 0) + np.maximum(self.cross, 0)

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return np.asarray(self.left @ direction @ self.right + self.pull * direction)

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return _norm(self.left, kind) * _norm(self.right, kind) + self.pull

    def quadratic(self, x: Array) -> QuadraticModel:
        ridge = self.pull * np.eye(len(x), dtype=x.dtype)
        gram = _norm(self.right, "spectral") * self.left + ridge
        return QuadraticModel.touching(gram, x, self.gradient(x))

    def pulled(self, weight: float, anchor: Array) -> "TwoSidedModel":
        return dataclasses.replace(
            self, cross=self.cross + weight * anchor, pull=self.pull + weight
        )

    def transposed(self) -> "TwoSidedModel":
        return TwoSidedModel(self.right, self.left, self.cross.T.copy(), self.pull)


def _norm(gram: Array, kind: MatrixNorm) -> float:
    return QuadraticModel(gram, gram).lipschitz(kind)
