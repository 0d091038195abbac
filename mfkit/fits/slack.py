"""A data term replaced, for one step, by least squares against a frozen target."""

from functools import cached_property

from mfkit.core import Array, Evaluation, Model, Point, QuadraticModel, UnsupportedError
from mfkit.fits.base import Fit


class SlackFit(Fit):
    """Models of ``curvature/2 · ‖slack − product‖²``, with the evaluations of the `exact` fit.

    The slack is the product at `anchor` moved against the loss's gradient: A-NAUM's Z, and the W
    of a ReLU decomposition. It is never stored.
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
        if index not in self._at_anchor:  # a line search asks for it again
            self._at_anchor[index] = self._model(point, index)
        return self._at_anchor[index]

    def _model(self, point: Point, index: int) -> Model:
        cross = self.exact.slack_cross(self.anchor, point, index, self._curvature)
        return QuadraticModel(self._curvature * point.gram(1 - index), cross)

    def _measure(self, point: Point) -> Evaluation:
        return self.exact.measure(point)

    # Remembered under this fit, an evaluation would keep every earlier anchor alive.
    measure = _measure

    def overlap(self, point: Point) -> tuple[float, float]:
        return self.exact.overlap(point)

    def slack_cross(self, anchor: Point, point: Point, index: int, curvature: float) -> Array:
        return self.exact.slack_cross(anchor, point, index, curvature)

    def slack_norm(self, anchor: Point, curvature: float) -> float:
        return self.exact.slack_norm(anchor, curvature)
