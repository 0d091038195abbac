"""Any loss on any data, evaluated tile by tile.

The jobs at the end of this module hold no data, so they can run wherever a tile is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mfkit.core import Array, Evaluation, Loss, MatrixNorm, Model, Point, QuadraticModel, inner
from mfkit.core.model import Improve
from mfkit.data import Data, Tile
from mfkit.data.base import Job
from mfkit.fits.base import Fit, product_cross
from mfkit.losses import Squared
from mfkit.support.errors import call_part

# Where the loss is flat or concave, Newton's method keeps this share of the safe curvature.
_LEAST_CURVATURE = 1e-4


class EntrywiseFit(Fit):
    """A loss other than the squared one, or data with gaps or weights.

    Attributes
    ----------
    visited : Data
        The entries that are visited: all known ones, or only the stored ones of sparse data where
        the loss is linear at zero.
    slope : float
        In that case the linear loss, which is summed over all entries in closed form; else 0.
    """

    def __init__(self, data: Data, loss: Loss) -> None:
        super().__init__(data, loss)
        check_parameters(loss, data.shape)
        self.shares_gram = data.complete and loss.bound is not None and not loss.reweights
        self.visited, self.slope = data, 0.0
        if loss.slope_at_zero and data.stored_entries:
            self.visited, self.slope = data.stored_entries, loss.slope_at_zero

    def bind(self, job: Job, *constants: float) -> Job:
        """Return the job that calls ``job(loss, *constants, tile, …)``."""
        has_gaps = not (self.data.complete or self.data.lists_entries)
        filler = self.data.extremes[1] if has_gaps and type(self.loss) is not Squared else None
        return partial(_guarded, job, self.loss, constants, filler)

    def gather(
        self, side: int, job: Job, own: Sequence[Array], other: Sequence[Array]
    ) -> list[Array]:
        """Return the ``(rank, length)`` arrays that ``job(loss, slope, tile, …)`` sums."""
        bound = self.bind(job, self.slope)
        strips = self.visited.map_strips(side, bound, own, other, lambda sums, strip: sums)
        return [np.concatenate(parts, axis=1) for parts in zip(*strips, strict=True)]

    def model(self, point: Point, index: int) -> Model:
        return _EntrywiseModel(self, point, index)

    def _measure(self, point: Point) -> Evaluation:
        left, right = point.values
        if not self.slope:
            job = self.bind(loss_totals)
            return self.evaluation(*self.data.total(job, left, right))
        job = self.bind(_stored_totals, self.slope)
        loss, error = self.visited.total(job, left, right)
        loss += self.slope * inner(left.sum(axis=1, dtype=float), right.sum(axis=1, dtype=float))
        return self.evaluation(loss, max(error + inner(point.gram(0), point.gram(1)), 0.0))

    def overlap(self, point: Point) -> tuple[float, float]:
        if self.data.complete:
            with_data = inner(self.data.cross(0, point[1]), point[0])
            return with_data, inner(point.gram(0), point.gram(1))
        with_data, with_itself = self.data.total(_overlap, *point.values)
        return with_data, with_itself

    def slack_cross(self, anchor: Point, point: Point, index: int, curvature: float) -> Array:
        others = [anchor[1 - index], point[1 - index]]
        (slope,) = self.gather(index, _gradient, [anchor[index]], others)
        cross: Array = curvature * product_cross(anchor, point, index) - slope
        return cross

    def slack_norm(self, anchor: Point, curvature: float) -> float:
        (change,) = self.data.total(self.bind(_slack_change, curvature), *anchor.values)
        return math.sqrt(max(inner(anchor.gram(0), anchor.gram(1)) + change, 0))


@dataclass(eq=False)
class _EntrywiseModel(Model):
    fit: EntrywiseFit
    point: Point
    side: int
    newton: bool = False
    _lipschitz: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.other = self.point[1 - self.side]

    @property
    def _linear(self) -> Any:
        """The gradient of the part of the loss that is summed in closed form."""
        return self.fit.slope and self.fit.slope * self.other.sum(axis=1, keepdims=True)

    def value(self, x: Array) -> float:
        point = self.point if x is self.point[self.side] else self.point.replace(self.side, x)
        return self.fit.measure(point).objective

    def column_values(self, x: Array) -> Array:
        (values,) = self.fit.gather(self.side, _line_costs, [x], [self.other])
        return np.asarray(values[0] + np.sum(self._linear * x, axis=0, dtype=np.float64))

    def for_newton(self) -> Model:
        return _EntrywiseModel(self.fit, self.point, self.side, newton=True)

    @property
    def _shares_gram(self) -> bool:
        return self.fit.shares_gram and not self.newton

    def gradient(self, x: Array) -> Array:
        (gradient,) = self.fit.gather(self.side, _gradient, [x], [self.other])
        gradient += self._linear
        return gradient.astype(x.dtype, copy=False)

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        falling, *rising = self.fit.gather(self.side, _gradient_parts, [x], [self.other])
        return rising[0] if rising else np.broadcast_to(self._linear, x.shape), falling

    def hessian_product(self, x: Array, direction: Array) -> Array:
        # Tiles work in the data's precision, where a direction of any length could overflow.
        size = float(np.abs(direction).max()) or 1.0
        (product,) = self.fit.gather(self.side, _hessian, [x, direction / size], [self.other])
        return np.asarray(size * product.astype(direction.dtype, copy=False))

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        if kind not in self._lipschitz:
            fit, x = self.fit, self.point[self.side]
            if fit.data.complete and fit.bound is not None:
                bound = QuadraticModel(self._shared_gram(), x).lipschitz(kind)
            else:
                job = fit.bind(_steepest_grams)
                bound = max(fit.visited.map_strips(self.side, job, [x], [self.other], _norm))
            self._lipschitz[kind] = bound
        return self._lipschitz[kind]

    def _shared_gram(self) -> Array:
        return (self.fit.bound or 0.0) * self.point.gram(1 - self.side)

    def _map_quadratics(self, x: Array, use: Any) -> list[Any]:
        """Return ``use(quadratic, columns)`` for each strip."""
        fit, linear = self.fit, self._linear

        def finish(sums: tuple[Array, ...], strip: slice) -> Any:
            grams, last = sums
            if type(fit.loss) is Squared:
                return use(QuadraticModel(grams, last), strip)
            return use(QuadraticModel.touching(grams, x[:, strip], last + linear), strip)

        job = fit.bind(_quadratic, fit.slope, self.newton)
        return fit.visited.map_strips(self.side, job, [x], [self.other], finish)

    def quadratic(self, x: Array) -> QuadraticModel:
        if self._shares_gram:
            return QuadraticModel.touching(self._shared_gram(), x, self.gradient(x))
        strips = self._map_quadratics(x, lambda quadratic, strip: quadratic)
        grams, crosses = [s.gram for s in strips], [s.cross for s in strips]
        return QuadraticModel(np.concatenate(grams), np.concatenate(crosses, axis=1))

    def simplified(self, x: Array) -> Model:
        # A Gram matrix for each column pays only while they take less room than the entries.
        small = x.size * len(x) <= self.fit.visited.known_counts(0).sum()
        return self.quadratic(x) if self.fit.shares_gram or small else self

    def by_columns(self, x: Array, improve: Improve) -> Array:
        if self._shares_gram:
            return super().by_columns(x, improve)
        return np.concatenate(self._map_quadratics(x, improve), axis=1)


def check_parameters(loss: Loss, shape: tuple[int, int]) -> None:
    """Refuse a parameter of `loss` that does not broadcast against data of this shape."""
    for name, array in loss.array_parameters().items():
        spans = zip(np.shape(array)[::-1], shape[::-1], strict=False)
        if np.ndim(array) > 2 or not all(own in (1, size) for own, size in spans):
            raise ValueError(
                f"{name} of {type(loss).__name__} has shape {np.shape(array)}, which does not "
                f"broadcast against the data's {shape}. One value for each row has shape "
                f"{(shape[0], 1)}."
            )


def _guarded(
    job: Job,
    loss: Loss,
    constants: tuple[float, ...],
    filler: float | None,
    tile: Tile,
    *parts: Array,
) -> tuple[Any, ...]:
    if filler is not None and tile.weights is not None:
        # The zeros that stand for gaps may lie outside the loss's domain, and 0 · NaN is NaN.
        tile.values = np.where(tile.weights > 0, tile.values, filler)
    return call_part(loss, job, loss.cut(tile.cut), *constants, tile, *parts)


def _norm(sums: tuple[Array, ...], strip: slice) -> float:
    return QuadraticModel(sums[0], np.empty(0)).lipschitz()


def loss_totals(loss: Loss, tile: Tile, x: Array, y: Array) -> tuple[float, float]:
    """Return the loss and the squared error of a tile."""
    return loss.totals(tile.values, tile.predict(x, y), tile.weights)


def _stored_totals(loss: Loss, slope: float, tile: Tile, x: Array, y: Array) -> tuple[float, float]:
    """Return what the stored entries add to the totals that all-zero data would have."""
    predicted = tile.predict(x, y)
    cost, error = loss.totals(tile.values, predicted, None)
    return cost - slope * float(predicted.sum(dtype=float)), error - inner(predicted, predicted)


def _line_costs(loss: Loss, slope: float, tile: Tile, x: Array, y: Array) -> tuple[Array]:
    predicted = tile.predict(x, y)
    costs = loss.value(tile.values, predicted)
    return (tile.line_sums(costs - slope * predicted if slope else costs),)


def _overlap(tile: Tile, x: Array, y: Array) -> tuple[float, float]:
    predicted = tile.predict(x, y)
    weighted = tile.weighted(predicted)
    return inner(weighted, tile.values), inner(weighted, predicted)


def _slack_change(loss: Loss, curvature: float, tile: Tile, x: Array, y: Array) -> tuple[float]:
    predicted = tile.predict(x, y)
    slope = tile.weighted(loss.derivative(tile.values, predicted))
    return (inner(slope, slope) / curvature**2 - 2 * inner(slope, predicted) / curvature,)


def _gradient(loss: Loss, slope: float, tile: Tile, x: Array, *ys: Array) -> tuple[Array]:
    """Take the derivative at the first of `ys`, and its product with the last."""
    entries = loss.derivative(tile.values, tile.predict(x, ys[0]))
    return (tile.pull(entries - slope if slope else entries, ys[-1]),)


def _gradient_parts(loss: Loss, slope: float, tile: Tile, x: Array, y: Array) -> tuple[Array, ...]:
    rising, falling = loss.derivative_parts(tile.values, tile.predict(x, y))
    return tuple(tile.pull(part, y) for part in ([falling] if slope else [falling, rising]))


def _hessian(
    loss: Loss, slope: float, tile: Tile, x: Array, direction: Array, y: Array
) -> tuple[Array]:
    entries = tile.predict(direction, y)
    if type(loss) is not Squared:
        entries *= loss.second_derivative(tile.values, tile.predict(x, y))
    return (tile.pull(entries, y),)


def _quadratic(
    loss: Loss, slope: float, newton: bool, tile: Tile, x: Array, y: Array
) -> tuple[Array, Array]:
    """Return the Gram matrices, and the gradient or, for the squared loss, the cross term."""
    if type(loss) is Squared:
        return tile.grams(None, y), tile.pull(tile.values, y)
    predicted = tile.predict(x, y)
    curvature = loss.curvature(tile.values, predicted)
    if newton:
        second = loss.second_derivative(tile.values, predicted)
        curvature = np.maximum(second, _LEAST_CURVATURE * curvature)
    grams = tile.grams(curvature, y)
    return grams, tile.pull(loss.derivative(tile.values, predicted) - slope, y)


def _steepest_grams(loss: Loss, tile: Tile, x: Array, y: Array) -> tuple[Array]:
    if loss.bound is not None:
        return (loss.bound * tile.grams(None, y),)
    return (tile.grams(loss.curvature(tile.values, tile.predict(x, y)), y),)
