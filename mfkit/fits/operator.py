"""Least squares on linear measurements of the product."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import Array, Evaluation, MatrixNorm, Model, Point, QuadraticModel, inner, norm
from mfkit.data import as_data, as_dense
from mfkit.fits.base import Fit
from mfkit.losses import Squared


class OperatorFit(Fit):
    """The loss ``½‖operator(product) − measurements‖²``, for a product of two blocks.

    The operator's rows must be orthonormal. The loss then equals ``½‖P(product) − data‖²``, where P
    projects on those rows, and `data` is the adjoint applied to the measurements. This fit forms
    the whole product.

    Parameters
    ----------
    operator : scipy.sparse.linalg.LinearOperator or matrix of shape (count, m·n)
        The linear map, which takes the product flattened row by row. It needs an adjoint.
    measurements : array-like of shape (count,)
        The measured values.
    rank : int
        The rank of the factors, to check that they fit in memory.
    even : bool, default=False
        Whether to take the mean of the loss at the product and at its transpose, so that the two
        blocks play the same part.
    shape : (int, int), default=None
        The product's shape. None means that it is square.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.core import Point
    >>> from mfkit.fits import OperatorFit
    >>> diagonal = np.eye(4)[[0, 3]]  # measures the diagonal of a 2 × 2 matrix
    >>> fit = OperatorFit(diagonal, [1.0, 3.0], rank=1)
    >>> fit.measure(Point([np.ones((1, 2)), np.ones((1, 2))])).objective
    2.0
    """

    def __init__(
        self,
        operator: Any,
        measurements: Any,
        rank: int,
        *,
        even: bool = False,
        shape: tuple[int, int] | None = None,
    ) -> None:
        self.operator, self.even = _checked(operator), even
        count, entries = self.operator.shape
        sizes = shape or (math.isqrt(entries),) * 2
        if len(sizes) != 2 or math.prod(sizes) != entries:
            product = f"a product of shape {shape}" if shape else "a square matrix"
            raise ValueError(f"operator takes {entries} entries, which are not those of {product}.")
        if np.shape(measurements) != (count,):
            raise ValueError(
                f"with this operator, data must be a vector of {count} measurements, "
                f"but its shape is {np.shape(measurements)}."
            )
        self.measurements = as_dense("data", np.reshape(measurements, (1, -1)), np.dtype(float))[0]
        target = np.reshape(self.operator.rmatvec(self.measurements), sizes)
        super().__init__(as_data(target.astype(float), rank), Squared())

    def residual(self, product: Array, *, linear: bool = False) -> tuple[float, Array]:
        """Return the loss at a product, and its gradient with respect to that product.

        Parameters
        ----------
        product : ndarray of shape (n, n)
            The prediction.
        linear : bool, default=False
            Whether to take the measurements as zero. The gradient is then the Hessian times
            `product`.

        Returns
        -------
        loss : float
            The loss.
        gradient : ndarray of shape (n, n)
            Its gradient.
        """
        loss, gradient = self._loss_and_gradient(product, linear)
        if not self.even:
            return loss, gradient
        mirrored, other = self._loss_and_gradient(product.T, linear)
        return (loss + mirrored) / 2, (gradient + other.T) / 2

    def _loss_and_gradient(self, product: Array, linear: bool) -> tuple[float, Array]:
        errors = self.operator.matvec(product.ravel()) - (0 if linear else self.measurements)
        return inner(errors, errors) / 2, self.operator.rmatvec(errors).reshape(product.shape)

    def model(self, point: Point, index: int) -> Model:
        return _OperatorModel(self, point, index)

    def _measure(self, point: Point) -> Evaluation:
        loss, _ = self.residual(point[0].T @ point[1])
        return self.evaluation(loss, 2 * loss)

    def overlap(self, point: Point) -> tuple[float, float]:
        measured = self.operator.matvec((point[0].T @ point[1]).ravel())
        return inner(measured, self.measurements), inner(measured, measured)

    def _slack(self, anchor: Point, curvature: float) -> Array:
        product: Array = anchor[0].T @ anchor[1]
        return product - self.residual(product)[1] / curvature

    def slack_cross(self, anchor: Point, point: Point, index: int, curvature: float) -> Array:
        slack = self._slack(anchor, curvature)
        cross: Array = curvature * point[1 - index] @ (slack if index else slack.T)
        return cross

    def slack_norm(self, anchor: Point, curvature: float) -> float:
        return norm(self._slack(anchor, curvature))


@dataclass(eq=False)
class _OperatorModel(Model):
    """The block model of an `OperatorFit`. Its quadratic is a majorizer, since ‖P‖ ≤ 1."""

    fit: OperatorFit
    point: Point
    side: int

    def _loss_and_gradient(self, x: Array, *, linear: bool = False) -> tuple[float, Array]:
        other = self.point[1 - self.side]
        loss, slope = self.fit.residual(other.T @ x if self.side else x.T @ other, linear=linear)
        return loss, other @ (slope if self.side else slope.T)

    def value(self, x: Array) -> float:
        return self._loss_and_gradient(x)[0]

    def gradient(self, x: Array) -> Array:
        return self._loss_and_gradient(x)[1]

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return self._loss_and_gradient(direction, linear=True)[1]

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return QuadraticModel(self.point.gram(1 - self.side), np.empty(0)).lipschitz(kind)

    def quadratic(self, x: Array) -> QuadraticModel:
        return QuadraticModel.touching(self.point.gram(1 - self.side), x, self.gradient(x))

    simplified = quadratic


def _checked(given: Any) -> Any:
    """Return a LinearOperator 𝒜, after testing its adjoint and 𝒜𝒜* = I on random vectors."""
    from scipy.sparse.linalg import aslinearoperator

    try:
        operator = aslinearoperator(given)
    except (TypeError, ValueError):
        raise TypeError(f"operator must be a SciPy LinearOperator, not {given!r}.") from None
    count, entries = operator.shape
    if np.dtype(operator.dtype).kind == "c":
        raise ValueError(f"operator must be real, but it is {operator.dtype}.")
    random = np.random.default_rng(0)
    for _ in range(3):
        x, y = random.standard_normal(entries), random.standard_normal(count)
        try:
            lifted = operator.rmatvec(y)
        except NotImplementedError:
            raise ValueError("operator needs its adjoint: give it rmatvec.") from None
        if not (miss := norm(operator.matvec(lifted) - y) / norm(y)) <= 1e-5:
            raise ValueError(
                f"operator must have orthonormal rows (𝒜𝒜* = I), but 𝒜𝒜*y differs from y by "
                f"{miss:.2g} of its norm."
            )
        if not abs(operator.matvec(x) @ y - x @ lifted) <= 1e-5 * norm(y):
            raise ValueError("the rmatvec of operator is not the adjoint of its matvec.")
    return operator
