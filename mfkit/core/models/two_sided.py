"""The block model of a middle factor, such as S in ``U @ S @ V.T``."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mfkit.core.models.model import MatrixNorm, Model, QuadraticModel
from mfkit.support.arrays import Array, inner


@dataclass(frozen=True, eq=False)
class TwoSidedModel(Model):
    """A block model with a Gram matrix on each side of the block.

    It is ``½⟨x, left @ x @ right⟩ + proximal_weight/2 · ‖x‖² − ⟨cross, x⟩``.

    Parameters
    ----------
    left : ndarray of shape (rank, rank)
        The Gram matrix of the factor on the block's left.
    right : ndarray of shape (length, length)
        The Gram matrix of the factor on its right.
    cross : ndarray of shape (rank, length)
        The cross term.
    proximal_weight : float, default=0.0
        The total weight of any proximal terms, whose anchors are part of `cross`.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.core import TwoSidedModel
    >>> TwoSidedModel(2 * np.eye(2), 3 * np.eye(4), np.ones((2, 4))).lipschitz()
    6.0
    """

    left: Array
    right: Array
    cross: Array
    proximal_weight: float = 0.0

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
        return np.asarray(self.left @ direction @ self.right + self.proximal_weight * direction)

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return _norm(self.left, kind) * _norm(self.right, kind) + self.proximal_weight

    def quadratic(self, x: Array) -> QuadraticModel:
        ridge = self.proximal_weight * np.eye(len(x), dtype=x.dtype)
        gram = _norm(self.right, "spectral") * self.left + ridge
        return QuadraticModel.touching(gram, x, self.gradient(x))

    def with_proximal_term(self, weight: float, anchor: Array) -> "TwoSidedModel":
        return dataclasses.replace(
            self, cross=self.cross + weight * anchor, proximal_weight=self.proximal_weight + weight
        )

    def transposed(self) -> "TwoSidedModel":
        return TwoSidedModel(self.right, self.left, self.cross.T.copy(), self.proximal_weight)


def _norm(gram: Array, kind: MatrixNorm) -> float:
    return QuadraticModel(gram, gram).lipschitz(kind)
