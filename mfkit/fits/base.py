"""The `Fit` interface."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfkit.core import Array, Evaluation, Loss, Model, Point, epsilon
from mfkit.data import Data
from mfkit.support.options import withdraw_shortcuts


class Fit(ABC):
    """The weighted loss between some data and the product of two blocks.

    This is ``Σ weight · loss(data, left.T @ right)``, where `left` has shape (rank, m) and `right`
    has shape (rank, n). A fit evaluates it, and builds the block model of either block. It knows
    nothing of regularizers. Get one from `fit_for`.

    Parameters
    ----------
    data : Data
        The m × n data, with its weights.
    loss : Loss
        The loss of one entry.

    Attributes
    ----------
    shares_gram : bool
        Whether a block model's `quadratic` has one Gram matrix for all columns of the block.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.core import Point
    >>> from mfkit.data import as_data
    >>> from mfkit.fits import fit_for
    >>> from mfkit.losses import Squared
    >>> fit = fit_for(as_data([[1, 2], [3, 4]], rank=1), Squared())
    >>> point = Point([np.ones((1, 2)), np.ones((1, 2))])
    >>> fit.measure(point).objective
    7.0
    >>> fit.model(point, 0).gradient(point[0]).tolist()
    [[-1.0, -5.0]]
    """

    shares_gram = True
    #: Whether this is the fit that `fit_for` gives for its `data` and `loss`, or an equal one.
    follows_loss = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        withdraw_shortcuts(cls, Fit, ["model", "measure", "_measure"], ["follows_loss"])

    def __init__(self, data: Data, loss: Loss) -> None:
        self.data, self.loss = data, loss

    @property
    def bound(self) -> float | None:
        """A bound on the weighted loss's second derivative in any entry; None if it has none."""
        return self.loss.bound and self.loss.bound * self.data.largest_weight

    @property
    def target_norm(self) -> float | None:
        """‖target‖ if the block models are of ``bound/2 · ‖target − product‖²``; else None."""
        return None

    @abstractmethod
    def model(self, point: Point, index: int) -> Model:
        """Return the loss as a function of one block, while the other stays fixed.

        Parameters
        ----------
        point : Point
            The values of the left block (index 0) and the right block (index 1).
        index : {0, 1}
            Which block is the variable.

        Returns
        -------
        Model
            The block model.
        """

    @abstractmethod
    def _measure(self, point: Point) -> Evaluation: ...

    def measure(self, point: Point) -> Evaluation:
        """Evaluate the loss. The point remembers the answer, so asking again costs nothing.

        Parameters
        ----------
        point : Point
            The values of the left block (index 0) and the right block (index 1).

        Returns
        -------
        Evaluation
            The loss, the relative error of the known entries, and the loss's rounding error.
        """
        return point.remember(None, self, lambda: self._measure(point))

    @abstractmethod
    def overlap(self, point: Point) -> tuple[float, float]:
        """Return the two inner products that give the best scale of the product.

        Parameters
        ----------
        point : Point
            The values of the left block (index 0) and the right block (index 1).

        Returns
        -------
        with_data : float
            ``Σ weight · data · product``.
        with_itself : float
            ``Σ weight · product²``.
        """

    @abstractmethod
    def slack_cross(self, anchor: Point, point: Point, index: int, curvature: float) -> Array:
        """Return the cross term of ``curvature/2 · ‖slack − product‖²`` for one block.

        The slack is ``P − G / curvature``, where P is the product at `anchor`, and G is the
        gradient of the loss with respect to P.

        Parameters
        ----------
        anchor : Point
            The point at which the slack is set.
        point : Point
            The current blocks. Only the one that is not `index` is used.
        index : {0, 1}
            Which block is the variable.
        curvature : float
            The reciprocal of the length of the gradient step that gives the slack.

        Returns
        -------
        ndarray of the block's shape
            ``curvature · point[1] @ slack.T`` for index 0, and ``curvature · point[0] @ slack`` for
            index 1.
        """

    @abstractmethod
    def slack_norm(self, anchor: Point, curvature: float) -> float:
        """Return the norm of the slack that `slack_cross` describes.

        Parameters
        ----------
        anchor : Point
            The point at which the slack is set.
        curvature : float
            The reciprocal of the length of the gradient step that gives the slack.

        Returns
        -------
        float
            The Frobenius norm.
        """

    def component_model(self, values: Sequence[Array], index: int, component: int) -> Model:
        """Return the loss as a function of one component of one block.

        Parameters
        ----------
        values : sequence of two ndarrays
            The left and the right block.
        index : {0, 1}
            Which block holds the component.
        component : int
            The component's row in that block.

        Returns
        -------
        Model
            A block model whose variable has shape (1, length).
        """
        return self.model(Point(values), index).restricted(values[index], np.array([component]))

    def gauss_newton(self, point: Point, direction: Point) -> list[Array]:
        """Return the product of the Gauss-Newton matrix of both blocks with a direction.

        Parameters
        ----------
        point : Point
            The two blocks.
        direction : Point
            A move of each.

        Returns
        -------
        list of ndarray
            The product's part in each block.
        """
        products = []
        for side, own in enumerate(point.values):
            # Append the other side's move as components whose partners are zero. That changes no
            # prediction, and one block's Hessian then holds the terms that couple the sides.
            wide = np.vstack([own, 0 * own]), np.vstack([point[1 - side], direction[1 - side]])
            model = self.model(Point(wide[:: 1 - 2 * side]), side)
            product = model.hessian_product(wide[0], np.vstack([direction[side], own]))
            products.append(product[: len(own)])
        return products

    def evaluation(self, loss: float, squared_error: float) -> Evaluation:
        """Turn sums that were taken entry by entry into an `Evaluation`.

        Parameters
        ----------
        loss : float
            The weighted loss.
        squared_error : float
            The squared error of the known entries, without their weights.

        Returns
        -------
        Evaluation
            The loss, the relative error, and an estimate of the loss's rounding error.
        """
        total, eps = self.data.squared_norm, epsilon(self.data.dtype)
        floor = (8 * eps) ** 2 * total * (self.bound or 0.0) + eps * abs(loss)
        return Evaluation(loss, math.sqrt(squared_error / (total or 1.0)), floor)


def product_cross(anchor: Point, point: Point, index: int) -> Array:
    """Return block `index`'s cross term at `point`, with the product at `anchor` as the data."""
    cross: Array = (point[1 - index] @ anchor[1 - index].T) @ anchor[index]
    return cross
