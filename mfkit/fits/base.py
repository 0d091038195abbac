"""The interface of a data term."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from mfkit.core import Array, Evaluation, Loss, Model, Point, epsilon
from mfkit.data import Data


class Fit(ABC):
    """``Σ weight · loss(data, left.T @ right)``, for a point with the blocks left (0), right (1).

    Attributes
    ----------
    shares_gram : bool
        A model's quadratic has one Gram matrix for all columns.
    """

    shares_gram = True

    def __init__(self, data: Data, loss: Loss) -> None:
        self.data, self.loss = data, loss

    @property
    def bound(self) -> float | None:
        """An upper bound on the curvature in the product of the factors, if there is one."""
        return self.loss.bound and self.loss.bound * self.data.largest_weight

    @property
    def target_norm(self) -> float | None:
        """Where this is ``bound/2 · ‖target − product‖²``, the norm of the target."""
        return None

    @abstractmethod
    def model(self, point: Point, index: int) -> Model:
        """Return the data term as a function of one block."""

    @abstractmethod
    def _measure(self, point: Point) -> Evaluation: ...

    def measure(self, point: Point) -> Evaluation:
        """Evaluate the data term."""
        return point.remember(None, self, lambda: self._measure(point))

    @abstractmethod
    def overlap(self, point: Point) -> tuple[float, float]:
        """Return ``⟨data, product⟩`` and ``‖product‖²``, both weighted."""

    @abstractmethod
    def slack_cross(self, anchor: Point, point: Point, index: int, curvature: float) -> Array:
        """Return `curvature` times the cross term that the slack has with a block of `point`.

        The slack is the product at `anchor`, less the loss's gradient there over `curvature`.
        """

    @abstractmethod
    def slack_norm(self, anchor: Point, curvature: float) -> float:
        """Return the norm of that slack."""

    def component_model(self, values: Sequence[Array], index: int, component: int) -> Model:
        """Return the data term as a function of one component of one block."""
        return self.model(Point(values), index).restricted(values[index], np.array([component]))

    def evaluation(self, loss: float, squared_error: float) -> Evaluation:
        """Return the evaluation for sums that were taken entry by entry."""
        total, eps = self.data.squared_norm, epsilon(self.data.dtype)
        floor = (8 * eps) ** 2 * total * (self.bound or 0.0) + eps * abs(loss)
        return Evaluation(loss, math.sqrt(squared_error / (total or 1.0)), floor)


def product_cross(anchor: Point, point: Point, index: int) -> Array:
    """Return the cross term that the product at `anchor` has with a block of `point`."""
    cross: Array = (point[1 - index] @ anchor[1 - index].T) @ anchor[index]
    return cross
