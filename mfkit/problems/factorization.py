"""Least-squares factorization with a regularizer on each factor."""

from mfkit.core.model import Model, QuadraticModel
from mfkit.core.point import Point
from mfkit.core.problem import Evaluation
from mfkit.problems.two_factor import TwoFactorProblem


class Factorization(TwoFactorProblem):
    """``data ≈ X @ Y``: minimise ``½‖data − X @ Y‖² + left(X) + right(Y)``.

    Parameters
    ----------
    data : array-like or SciPy sparse of shape (m, n)
        float32 is solved in float32, anything else in float64. Where it can be, the data is
        used without a copy, so do not change it while the problem is in use.
    rank : int
    left, right : Regularizer, optional
        For X of shape (m, rank) and Y of shape (rank, n). A side without one is free.
    """

    def model(self, point: Point, index: int) -> Model:
        return QuadraticModel(point.gram(1 - index), self.cross(point, index))

    def measure(self, point: Point) -> Evaluation:
        return self.squared_error(point)
