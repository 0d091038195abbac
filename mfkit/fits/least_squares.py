"""The squared loss on complete data, computed from Gram matrices without forming the product."""

import functools
import math
import operator
from collections.abc import Sequence

from mfkit.core import Array, Evaluation, Model, Point, QuadraticModel, epsilon, inner
from mfkit.data import Data
from mfkit.fits.base import Fit, product_cross
from mfkit.fits.jobs import loss_totals
from mfkit.losses import Squared


class LeastSquares(Fit):
    """The fit ``½‖data − left.T @ right‖²``, for complete data without weights.

    Each block model costs one product with the data, and the objective reuses the last of those.
    Only near an exact fit, where that formula would lose its precision, is the error summed entry
    by entry.

    Parameters
    ----------
    data : Data
        The m × n data. It must be `complete`.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.core import Point
    >>> from mfkit.data import as_data
    >>> from mfkit.fits import LeastSquares
    >>> fit = LeastSquares(as_data([[1, 2], [3, 4]], rank=1))
    >>> model = fit.model(Point([np.ones((1, 2)), np.ones((1, 2))]), 0)
    >>> model.gram.tolist(), model.cross.tolist()
    ([[2.0]], [[3.0, 7.0]])
    """

    follows_loss = True

    def __init__(self, data: Data) -> None:
        super().__init__(data, Squared())

    @property
    def target_norm(self) -> float:
        return math.sqrt(self.data.squared_norm)

    def _cross(self, point: Point, index: int) -> Array:
        """Return a block's cross term, which the point remembers until the other block changes."""
        other = 1 - index
        return point.remember(
            other, (self.data, index), lambda: self.data.cross(index, point[other])
        )

    def model(self, point: Point, index: int) -> Model:
        return QuadraticModel(point.gram(1 - index), self._cross(point, index))

    def component_model(self, values: Sequence[Array], index: int, component: int) -> Model:
        other, row = values[1 - index], slice(component, component + 1)
        overlaps = other[row] @ other.T
        gram = overlaps[:, row].copy()
        overlaps[:, row] = 0
        return QuadraticModel(gram, self.data.cross(index, other[row]) - overlaps @ values[index])

    def gauss_newton(self, point: Point, direction: Point) -> list[Array]:
        return [
            point.gram(1 - side) @ direction[side]
            + point[1 - side] @ direction[1 - side].T @ point[side]
            for side in (0, 1)
        ]

    def overlap(self, point: Point) -> tuple[float, float]:
        return point.remember_for((0, 1), (self.data, "overlap"), lambda: self._overlap(point))

    def note(self, point: Point, with_data: float, grams: Sequence[Array]) -> None:
        """Have a point remember what a solver has computed, so that `measure` need not.

        Parameters
        ----------
        point : Point
            The left and the right block.
        with_data : float
            The inner product of the data with ``left.T @ right``.
        grams : sequence of ndarray of shape (rank, rank)
            The Gram matrix of each block.
        """
        for index, gram in enumerate(grams):
            point.remember(index, "gram", gram.view)
        point.remember_for((0, 1), (self.data, "overlap"), lambda: (with_data, inner(*grams)))

    def _overlap(self, point: Point) -> tuple[float, float]:
        # After a sweep the point still remembers the right block's cross term. Otherwise compute
        # the left block's, which the next sweep needs anyway.
        index = 1 if point.remembers(0, (self.data, 1)) else 0
        return inner(self._cross(point, index), point[index]), inner(point.gram(0), point.gram(1))

    def _measure(self, point: Point) -> Evaluation:
        total, eps = self.data.squared_norm, epsilon(self.data.dtype)
        with_data, with_itself = self.overlap(point)
        error = total - 2 * with_data + with_itself
        # Components may cancel each other in the product, so the rounding error follows the sum of
        # their squared norms, which can far exceed the data's.
        left, right = point.gram(0).diagonal().tolist(), point.gram(1).diagonal().tolist()
        scale = max(total, sum(map(operator.mul, left, right)))
        if error < eps ** (2 / 3) * scale:
            job = functools.partial(loss_totals, self.loss)
            return self.evaluation(*self.data.total(job, *point.values))
        return Evaluation(error / 2, math.sqrt(error / (total or 1.0)), eps * scale / 4)

    def slack_cross(self, anchor: Point, point: Point, index: int, curvature: float) -> Array:
        cross = self._cross(point, index)
        if curvature != 1:
            cross = cross + (curvature - 1) * product_cross(anchor, point, index)
        return cross

    def slack_norm(self, anchor: Point, curvature: float) -> float:
        (with_data, with_itself), share = self.overlap(anchor), 1 / curvature
        mixed = (1 - share) * ((1 - share) * with_itself + 2 * share * with_data)
        return math.sqrt(max(mixed + share**2 * self.data.squared_norm, 0))
