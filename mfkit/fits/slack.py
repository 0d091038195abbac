"""A fit whose block models are least squares against a slack."""

import numpy as np

from mfkit.core import Array, Evaluation, Model, Point, QuadraticModel, UnsupportedError
from mfkit.fits.base import Fit
from mfkit.support.locks import cached_property


class SlackFit(Fit):
    """A stand-in for another fit, whose block models fit a frozen slack by least squares.

    The block models are those of ``curvature/2 · ‖slack − product‖²``, with
    ``curvature = alpha · exact.bound``. The slack is the product at `anchor` after one gradient
    step of length 1/curvature on the loss. It is Z in A-NAUM, and W in a ReLU decomposition. It is
    never stored. `measure` still returns the exact loss.

    Parameters
    ----------
    exact : Fit
        The true fit. Its loss must have a bounded second derivative.
    anchor : Point
        The point at which the slack is set.
    alpha : float
        The curvature as a multiple of the loss's bound. From 1 up, the least squares is a majorizer
        of the loss, up to a constant.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.core import Point
    >>> from mfkit.data import as_data
    >>> from mfkit.fits import SlackFit, fit_for
    >>> from mfkit.losses import Squared
    >>> exact = fit_for(as_data([[1, 2], [3, None]], rank=1), Squared())
    >>> point = Point([np.ones((1, 2)), np.ones((1, 2))])
    >>> SlackFit(exact, point, 1.0).model(point, 0).cross.tolist()  # the prediction fills the gap
    [[3.0, 4.0]]
    """

    def __init__(self, exact: Fit, anchor: Point, alpha: float) -> None:
        if exact.bound is None:
            raise UnsupportedError(f"a slack needs bounded curvature, which {exact.loss!r} lacks.")
        super().__init__(exact.data, exact.loss)
        self.exact, self.anchor, self._curvature = exact, anchor, alpha * exact.bound
        self._at_anchor: dict[int, Model] = {}

    @property
    def bound(self) -> float:
        return self._curvature

    @cached_property
    def target_norm(self) -> float:
        return self.exact.slack_norm(self.anchor, self._curvature)

    def model(self, point: Point, index: int) -> Model:
        if point[1 - index] is not self.anchor[1 - index]:
            return self._model(point, index)
        if index not in self._at_anchor:  # keep it, since a line search may redo the sweep
            self._at_anchor[index] = self._model(point, index)
        return self._at_anchor[index]

    def _model(self, point: Point, index: int) -> Model:
        cross = self.exact.slack_cross(self.anchor, point, index, self._curvature)
        gram = self._curvature * point.gram(1 - index)
        if self._curvature < 0:  # add a proximal term under which the model is strictly convex
            weight = -2 * np.linalg.eigvalsh(gram)[0]
            gram = gram + weight * np.eye(len(gram), dtype=gram.dtype)
            cross = cross + weight * self.anchor[index]
        return QuadraticModel(gram, cross)

    def _measure(self, point: Point) -> Evaluation:
        return self.exact.measure(point)

    # Bypass `Fit.measure`. It would store the answer in the point with this fit as the key, and so
    # each point would keep the anchor before it alive.
    measure = _measure

    def overlap(self, point: Point) -> tuple[float, float]:
        return self.exact.overlap(point)

    def slack_cross(self, anchor: Point, point: Point, index: int, curvature: float) -> Array:
        return self.exact.slack_cross(anchor, point, index, curvature)

    def slack_norm(self, anchor: Point, curvature: float) -> float:
        return self.exact.slack_norm(anchor, curvature)
