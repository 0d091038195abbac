"""Least squares under weights for rows or for columns, with a few entries that depart from them."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from mfkit.core import (
    Array,
    Evaluation,
    Listed,
    MatrixNorm,
    Model,
    Point,
    QuadraticModel,
    epsilon,
    inner,
)
from mfkit.core.model import Improve
from mfkit.data import Data, Tile
from mfkit.data.base import EVEN_SHARE
from mfkit.fits.entrywise import EntrywiseFit
from mfkit.losses import Squared


def is_mostly_even(data: Data) -> bool:
    """Say whether `MostlyEvenFit` suits `data`. A line that is mostly gaps would cancel in it."""
    lowered = data.evenness.lowered if data.evenness else None
    if lowered is None or lowered[0].sum() > (1 - EVEN_SHARE) * math.prod(data.shape):
        return False
    return all(2 * lowered[s].max() <= data.shape[1 - s] for s in (0, 1))


class MostlyEvenFit(EntrywiseFit):
    """The usual weights enter through Gram matrices, and only the exceptions are visited.

    So the cost is that of plain least squares plus one of sparse data.
    """

    def __init__(self, data: Data) -> None:
        super().__init__(data, Squared())
        assert data.evenness is not None
        self.evenness = data.evenness
        usual, departing = self.evenness[:2]
        #: The weights of the rows and of the columns. At least one is a single 1.
        self.lines = (
            [usual[:, 0], np.ones(1, data.dtype)]
            if usual.shape[1] == 1
            else [np.ones(1, data.dtype), usual[0]]
        )
        self.correction = EntrywiseFit(departing, Squared()) if departing else None

    def even(self, point: Point, index: int, weights: Array) -> QuadraticModel:
        """Return the least squares of one block with `weights` on the lines of the other side."""
        other, uniform = 1 - index, len(weights) == 1

        def compute() -> QuadraticModel:
            y = point[other] if uniform else point[other] * weights
            return QuadraticModel(
                point.gram(other) if uniform else y @ point[other].T, self.data.cross(index, y)
            )

        model = point.remember(other, (self, index, uniform or id(weights)), compute)
        scale = weights[0] if uniform else 1
        return model if scale == 1 else QuadraticModel(scale * model.gram, scale * model.cross)

    def _even_overlap(self, point: Point, lines: list[Array]) -> tuple[float, float]:
        """`overlap` under the weights `lines`, from a product that a sweep also needs."""
        made = point.remembers(0, (self, 1, len(lines[0]) == 1 or id(lines[0])))
        index = 1 if made or (len(lines[1]) > 1 and lines is not self.lines) else 0
        model, x = self.even(point, index, lines[1 - index]), point[index]
        weighted = x * lines[index]
        return inner(model.cross, weighted), inner(model.gram, weighted @ x.T)

    @functools.cached_property
    def _known(self) -> list[Array]:
        """`lines`, with 1 for every weight that is not zero."""
        return [np.ones(1, x.dtype) if x.all() else (x > 0).astype(x.dtype) for x in self.lines]

    @functools.cached_property
    def _weighted_norm(self) -> float:
        rows, columns = self.lines
        if len(rows) == len(columns) == 1:
            return float(rows[0]) * self.data.squared_norm
        side, weights = (0, rows) if len(rows) > 1 else (1, columns)
        return sum(self.data.visit_chunks(functools.partial(_weighted_squares, side, weights)))

    def _listed_totals(self, point: Point) -> tuple[float, ...]:
        if self.correction is None:
            return 0.0, 0.0, 0.0, 0.0
        return self.correction.data.total(
            functools.partial(_totals, self.evenness.usual), *point.values
        )

    def overlap(self, point: Point) -> tuple[float, float]:
        with_data, with_itself = self._even_overlap(point, self.lines)
        more = self._listed_totals(point)
        return with_data + more[2], with_itself + more[3]

    def _measure(self, point: Point) -> Evaluation:
        eps, (squares, hidden, *_) = epsilon(self.data.dtype), self._listed_totals(point)
        with_data, with_itself = self._even_overlap(point, self.lines)
        squares += self._weighted_norm - 2 * with_data + with_itself
        # Terms of either sign may cancel within the model, so their sizes set the rounding error.
        sizes = inner(point.gram(0).diagonal(), point.gram(1).diagonal())
        scale = max(self._weighted_norm, float(self.evenness.usual.mean()) * sizes)
        with_data, with_itself = self._even_overlap(point, self._known)
        error = self.data.squared_norm - 2 * with_data + with_itself - hidden
        if min(squares / (scale or 1.0), error / (sizes or 1.0)) < eps ** (2 / 3):
            return super()._measure(point)
        return Evaluation(
            squares / 2, math.sqrt(error / (self.data.squared_norm or 1.0)), eps * scale / 4
        )

    def model(self, point: Point, index: int) -> Model:
        even, scales = self.even(point, index, self.lines[1 - index]), self.lines[index]
        if len(scales) == 1 and scales[0] != 1:
            even = QuadraticModel(scales[0] * even.gram, scales[0] * even.cross)
        if len(scales) == 1 and self.correction is None:
            return even
        correction = self.correction.model(point, index) if self.correction else None
        return _MostlyEvenModel(
            self, point, index, even, scales if len(scales) > 1 else None, correction
        )


def _weighted_squares(side: int, weights: Array, chunk: Data) -> float:
    """Return the sum of a chunk's squares, with `weights` on the lines of `side`."""
    matrix, weights = chunk.matrix, weights[chunk.span[side]]
    if scipy.sparse.issparse(matrix):
        return inner(np.ravel(matrix.power(2).sum(axis=1 - side, dtype=float)), weights)
    return inner(np.einsum(matrix, [0, 1], matrix, [0, 1], [side], dtype=float), weights)


def _totals(usual: Array, tile: Tile, x: Array, y: Array) -> tuple[float, ...]:
    """Return the exceptions' change of the squares, the gaps' squares, and `overlap`'s change."""
    predicted, weights = tile.predict(x, y), tile.weighted(None)
    errors, weighted = predicted - tile.values, weights * predicted
    gaps = weights == -(usual[0, 0] if usual.size == 1 else tile.cut(usual))
    hidden = errors[gaps & (weights < 0)]
    return (
        inner(weights * errors, errors),
        inner(hidden, hidden),
        inner(weighted, tile.values),
        inner(weighted, predicted),
    )


@dataclass(eq=False)
class _MostlyEvenModel(Model):
    """`even` with each column's share times `scales`, plus `correction`."""

    fit: MostlyEvenFit
    point: Point
    side: int
    even: QuadraticModel
    scales: Array | None
    correction: Model | None

    def _total(self, of_even: Array, method: str, *arguments: Array) -> Array:
        total = of_even if self.scales is None else of_even * self.scales
        return total + getattr(self.correction, method)(*arguments) if self.correction else total

    def column_values(self, x: Array) -> Array:
        return self._total(self.even.column_values(x), "column_values", x)

    def value(self, x: Array) -> float:
        return float(self.column_values(x).sum())

    def change(self, start: Array, end: Array) -> float:
        return inner(self.gradient((start + end) / 2), end - start)

    def gradient(self, x: Array) -> Array:
        return self._total(self.even.gradient(x), "gradient", x)

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return self._total(self.even.hessian_product(x, direction), "hessian_product", x, direction)

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        if self.correction and not self._raises:
            return self._steepest_column
        scale = 1.0 if self.scales is None else float(self.scales.max())
        more = self.correction.lipschitz(kind) if self.correction else 0.0
        return scale * self.even.lipschitz(kind) + more

    @functools.cached_property
    def _steepest_column(self) -> float:
        """The bound that other stores of gaps give, so that a step is the same on all of them."""
        x, bounds = self.point[self.side], []

        def note(strip: QuadraticModel, at: slice) -> Array:
            bounds.append(strip.lipschitz())
            return x[:, at]

        self.by_columns(x, note)
        return max(bounds)

    @property
    def _raises(self) -> bool:
        return self.fit.evenness.most > 0

    def _with_even(self, strip: QuadraticModel | None, at: slice) -> QuadraticModel:
        gram, cross = self.even.gram, self.even.cross[:, at]
        if self.scales is not None:
            gram, cross = gram * self.scales[at, None, None], cross * self.scales[at]
        return (
            QuadraticModel(gram + strip.gram, cross + strip.cross)
            if strip
            else QuadraticModel(gram, cross)
        )

    def quadratic(self, x: Array) -> QuadraticModel:
        return self._with_even(
            self.correction.quadratic(x) if self.correction else None, slice(None)
        )

    def by_columns(self, x: Array, improve: Improve) -> Array:
        if self.correction:
            return self.correction.by_columns(
                x, lambda strip, at: improve(self._with_even(strip, at), at)
            )
        width = max(2**18 // len(x) ** 2, 1)
        strips = (slice(at, at + width) for at in range(0, x.shape[1], width))
        return np.concatenate([improve(self._with_even(None, at), at) for at in strips], axis=1)

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        if self.fit.evenness.least < 0:  # lowered weights would make the parts negative
            return EntrywiseFit.model(self.fit, self.point, self.side).gradient_parts(x)
        scales = 1 if self.scales is None else self.scales
        rising, falling = (scales * part for part in self.even.gradient_parts(x))
        more = self.correction.gradient_parts(x) if self.correction else (0, 0)
        return rising + more[0], falling + more[1]

    def approximated(self, x: Array) -> QuadraticModel | None:
        few = self.fit.data.shape[1 - self.side] < 10 * len(x)
        if self.scales is not None or self._raises or few:
            return None
        assert self.correction is not None
        return QuadraticModel(self.even.gram, self.even.cross - self.correction.gradient(x))

    def up_to_column_scales(self) -> Model:
        return self if self.correction else self.even

    def listed(self, x: Array) -> Listed | None:
        listed = (
            self.correction.listed(x)
            if self.correction and self.fit.evenness.usual.size == 1
            else None
        )
        return listed and listed._replace(
            shared=float(self.fit.evenness.usual[0, 0]), cross=self.even.cross
        )
