"""Least squares with a weight for each row or each column, and a few entries that differ."""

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
from mfkit.core.models.maps import Mixing
from mfkit.core.models.model import Mapped, Summed
from mfkit.data import Data, Tile
from mfkit.data.base import EVEN_SHARE
from mfkit.fits.entrywise import EntrywiseFit
from mfkit.losses import Squared
from mfkit.support.locks import cached_property


def is_mostly_even(data: Data) -> bool:
    """Say whether `MostlyEvenFit` suits `data`.

    It subtracts each gap from a sum over the whole line. That loses precision if over half of a
    line is gaps, and is slow if there are many.
    """
    lowered = data.weight_rule.lowered if data.weight_rule else None
    if lowered is None or lowered[0].sum() > (1 - EVEN_SHARE) * math.prod(data.shape):
        return False
    return all(2 * lowered[s].max() <= data.shape[1 - s] for s in (0, 1))


class MostlyEvenFit(EntrywiseFit):
    """The squared loss for data that has a `WeightRule`.

    The loss is computed with the usual weights through Gram matrices, and then corrected at each
    exception. So it costs as much as plain least squares, plus a pass over the exceptions.
    """

    follows_loss = True

    def __init__(self, data: Data) -> None:
        super().__init__(data, Squared())
        assert data.weight_rule is not None
        self.weight_rule = data.weight_rule
        usual, corrections = self.weight_rule[:2]
        #: The usual weights of the rows and of the columns. At least one is just ``[1]``.
        self.lines = (
            [usual[:, 0], np.ones(1, data.dtype)]
            if usual.shape[1] == 1
            else [np.ones(1, data.dtype), usual[0]]
        )
        self.correction = EntrywiseFit(corrections, Squared()) if corrections else None

    def usual_model(self, point: Point, index: int, weighted: bool = True) -> QuadraticModel:
        """Return a block model without exceptions, and without weights on the block's own lines."""
        other, weights = 1 - index, self._lines(weighted)[1 - index]
        uniform = len(weights) == 1

        def compute() -> QuadraticModel:
            y = point[other] if uniform else point[other] * weights
            return QuadraticModel(
                point.gram(other) if uniform else y @ point[other].T, self.data.cross(index, y)
            )

        model = point.remember(other, (self, index, uniform or weighted, uniform), compute)
        scale = weights[0] if uniform else 1
        return model if scale == 1 else QuadraticModel(scale * model.gram, scale * model.cross)

    def _usual_overlap(self, point: Point, weighted: bool = True) -> tuple[float, float]:
        """Return `overlap` without exceptions, from a product that a sweep needs too."""
        lines = self._lines(weighted)
        uniform = len(lines[0]) == 1
        made = point.remembers(0, (self, 1, uniform or weighted, uniform))
        index = 1 if made or (len(lines[1]) > 1 and not weighted) else 0
        model, x = self.usual_model(point, index, weighted), point[index]
        scaled = x * lines[index]
        return inner(model.cross, scaled), inner(model.gram, scaled @ x.T)

    def _lines(self, weighted: bool) -> list[Array]:
        return self.lines if weighted else self._known

    @cached_property
    def _known(self) -> list[Array]:
        """`lines` with each nonzero weight set to 1, for the unweighted relative error."""
        return [np.ones(1, x.dtype) if x.all() else (x > 0).astype(x.dtype) for x in self.lines]

    @cached_property
    def _weighted_norm(self) -> float:
        """The sum of the data's squares under the usual weights."""
        rows, columns = self.lines
        if len(rows) == len(columns) == 1:
            return float(rows[0]) * self.data.squared_norm
        side, weights = (0, rows) if len(rows) > 1 else (1, columns)
        return sum(self.data.visit_chunks(functools.partial(_weighted_squares, side, weights)))

    def _correction_totals(self, point: Point) -> tuple[float, ...]:
        if self.correction is None:
            return 0.0, 0.0, 0.0, 0.0
        return self.correction.data.total(
            functools.partial(_totals, self.weight_rule.usual), *point.values
        )

    def overlap(self, point: Point) -> tuple[float, float]:
        with_data, with_itself = self._usual_overlap(point)
        more = self._correction_totals(point)
        return with_data + more[2], with_itself + more[3]

    def _measure(self, point: Point) -> Evaluation:
        eps, (squares, hidden, *_) = epsilon(self.data.dtype), self._correction_totals(point)
        with_data, with_itself = self._usual_overlap(point)
        squares += self._weighted_norm - 2 * with_data + with_itself
        # As in `LeastSquares`, components that cancel each other raise the rounding error.
        sizes = inner(point.gram(0).diagonal(), point.gram(1).diagonal())
        scale = max(self._weighted_norm, float(self.weight_rule.usual.mean()) * sizes)
        with_data, with_itself = self._usual_overlap(point, weighted=False)
        error = self.data.squared_norm - 2 * with_data + with_itself - hidden
        if min(squares / (scale or 1.0), error / (sizes or 1.0)) < eps ** (2 / 3):
            return super()._measure(point)
        return Evaluation(
            squares / 2, math.sqrt(error / (self.data.squared_norm or 1.0)), eps * scale / 4
        )

    def model(self, point: Point, index: int) -> Model:
        usual, scales = self.usual_model(point, index), self.lines[index]
        if len(scales) == 1 and scales[0] != 1:
            usual = QuadraticModel(scales[0] * usual.gram, scales[0] * usual.cross)
        if len(scales) == 1 and self.correction is None:
            return usual
        parts: list[tuple[float, Model]] = [(1.0, usual)]
        if len(scales) > 1:  # a column's loss times s is this quadratic at the column times √s
            roots = np.sqrt(scales)
            parts = [
                (1.0, Mapped(QuadraticModel(usual.gram, roots * usual.cross), Mixing(None, roots)))
            ]
        if self.correction:
            parts.append((1.0, self.correction.model(point, index)))
        return _MostlyEvenModel(parts, self, point, index, usual)


def _weighted_squares(side: int, weights: Array, chunk: Data) -> float:
    """Return the sum of a chunk's squares, with `weights` on the lines of `side`."""
    matrix, weights = chunk.matrix, weights[chunk.span[side]]
    if scipy.sparse.issparse(matrix):
        return inner(np.ravel(matrix.power(2).sum(axis=1 - side, dtype=float)), weights)
    return inner(np.einsum(matrix, [0, 1], matrix, [0, 1], [side], dtype=float), weights)


def _totals(usual: Array, tile: Tile, x: Array, y: Array) -> tuple[float, ...]:
    """Return four sums over a tile of exceptions, whose weights are the corrections.

    They are the correction to the weighted squared error, the squared error at the gaps, and the
    corrections to the two numbers of `overlap`.
    """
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
class _MostlyEvenModel(Summed):
    """The loss under the usual weights, plus any correction, whose weights may be negative.

    `usual` is the first part without the weights of the block's own lines.
    """

    fit: MostlyEvenFit
    point: Point
    side: int
    usual: QuadraticModel

    def change(self, start: Array, end: Array) -> float:
        return inner(self.gradient((start + end) / 2), end - start)

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        only_lowers = self.fit.correction and self.fit.weight_rule.most <= 0
        return self._largest_column_bound if only_lowers else super().lipschitz(kind)

    @cached_property
    def _largest_column_bound(self) -> float:
        """The Lipschitz constant as `EntrywiseFit` finds it, so that storage changes no step."""
        x, bounds = self.point[self.side], []

        def note(strip: QuadraticModel, at: slice) -> Array:
            bounds.append(strip.lipschitz())
            return x[:, at]

        self.by_columns(x, note)
        return max(bounds)

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        if self.fit.weight_rule.least < 0:  # a negative correction could make a part negative
            return EntrywiseFit.model(self.fit, self.point, self.side).gradient_parts(x)
        return super().gradient_parts(x)

    def simplified(self, x: Array) -> Model:
        return self

    for_newton = Model.for_newton
    transposed = Model.transposed

    def approximated(self, x: Array) -> QuadraticModel | None:
        # With only lowered weights, the usual Gram matrix lies above each column's own. It is close
        # to them if the lines are long compared with the rank.
        few = self.fit.data.shape[1 - self.side] < 10 * len(x)
        if self.parts[0][1] is not self.usual or self.fit.weight_rule.most > 0 or few:
            return None
        return QuadraticModel(self.usual.gram, self.usual.cross - self.parts[1][1].gradient(x))

    def up_to_column_scales(self) -> Model:
        return self if self.fit.correction else self.usual

    def listed(self, x: Array) -> Listed | None:
        usual = self.fit.weight_rule.usual
        listed = self.parts[-1][1].listed(x) if usual.size == 1 else None
        return listed and listed._replace(shared=float(usual[0, 0]), cross=self.usual.cross)
