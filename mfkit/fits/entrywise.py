"""Any loss on any data, evaluated tile by tile."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core import (
    Array,
    Evaluation,
    Listed,
    Loss,
    MatrixNorm,
    Model,
    Point,
    QuadraticModel,
    inner,
)
from mfkit.core.models.counts import Counts
from mfkit.core.models.maps import Mixing
from mfkit.core.models.model import Improve, Mapped
from mfkit.data import Data
from mfkit.data.base import Job
from mfkit.data.intake.checks import check_label_order
from mfkit.data.intake.tables import as_broadcast_table
from mfkit.data.stores.choice import weights_at
from mfkit.data.tiles import as_2d
from mfkit.fits import jobs
from mfkit.fits.base import Fit, product_cross
from mfkit.support.arrays import column_inner
from mfkit.support.errors import call_part
from mfkit.support.locks import cached_property

# One shared Gram matrix may replace each line's own only if the lines are much alike. For that, the
# mean curvature must be at least this share of the largest, and every line must have at least this
# share of its entries known.
_ALIKE_SHARE = 0.4
# Every line must also have this many known entries for each component.
_ENTRIES_PER_COMPONENT = 10
# The shared curvature is at least this share of the largest. Minimising a quadratic with over half
# of a majorizer's curvature still lowers the loss.
_LEAST_SHARE = 0.55


class EntrywiseFit(Fit):
    """The general fit, for any loss, gaps and weights. It visits the data tile by tile.

    Some losses, such as Kullback-Leibler, are ``slope · prediction`` where the data is zero. On
    complete data, that linear part is summed over all entries in closed form, and the tiles add
    only the rest. So the unstored zeros of sparse data need no visit.

    Attributes
    ----------
    visited : Data
        The entries that the tiles cover: all known ones, or only the stored ones in that case.
    slope : float
        The slope of the linear part, or 0 if none is split off.
    """

    follows_loss = True

    def __init__(self, data: Data, loss: Loss) -> None:
        super().__init__(data, loss)
        check_parameters(loss, data)
        self.shares_gram = data.complete and loss.bound is not None and not loss.reweights
        self.visited, self.slope = data, 0.0
        if loss.slope_at_zero and data.complete:
            self.visited, self.slope = data.stored_entries or data, loss.slope_at_zero

    def bind(self, job: Job, *constants: float) -> Job:
        """Return a job that calls ``job(loss, *constants, tile, …)`` through `jobs.guarded`."""
        # Gaps hold zeros, where a loss may be undefined. Those losses see a known entry there.
        has_gaps = not (self.data.complete or self.data.lists_entries)
        filler = self.data.extremes[1] if has_gaps and not self.loss.takes_masks else None
        return partial(jobs.guarded, job, self.loss, constants, filler)

    def gather(
        self, side: int, job: Job, own: Sequence[Array], other: Sequence[Array]
    ) -> list[Array]:
        """Run ``job(loss, slope, tile, …)`` through `Data.gather` on the visited entries."""
        return self.visited.gather(side, self.bind(job, self.slope), own, other)

    def weighted_cross(self, side: int, other: Array) -> Array:
        """Do `Data.cross` with weights. The last answer is kept: an offset's never changes."""
        asked, cross = vars(self).get(key := f"_cross_{side}", (None, None))
        if asked is None or not np.array_equal(asked, other):
            (cross,) = self.gather(side, jobs.value_sums, [], [other])
            vars(self)[key] = other, cross
        return np.asarray(cross)

    @property
    def is_of_counts(self) -> bool:
        """Whether the block models offer `counts`."""
        known = self.loss.slope_at_zero == 1 or hasattr(self.loss, "dispersion")
        return jobs.has_count_kernels(self.loss) and known and self.data.local

    def _counts(self, side: int) -> tuple[Any, ...]:
        """Return one side's nonzero counts, in CSR, with their weights and dispersions."""
        if (key := f"_counts_{side}") not in vars(self):
            values = getattr(self.data, "transposed", None) if side else None
            if values is None:
                values = scipy.sparse.csr_array(self.data.matrix.T if side else self.data.matrix)
            arrays = self.data.as_given()[1], getattr(self.loss, "dispersion", None)
            at_entries = (None if x is None else _at_entries(x, values, side) for x in arrays)
            vars(self)[key] = values, *at_entries
        return tuple(vars(self)[key])

    @cached_property
    def _fewest_known(self) -> list[int]:
        """For each side, the fewest known entries of any line that is not empty."""
        counts = (self.data.known_counts(side) for side in (0, 1))
        return [int(each.min(where=each > 0, initial=each.max())) for each in counts]

    def shared_curvature(self, point: Point, side: int) -> float | None:
        """Return one curvature to use for all entries, or None if they differ too much.

        The entries are judged by a small sample of the data.
        """
        data, rank = self.data, len(point[0])
        needed = max(_ENTRIES_PER_COMPONENT * rank, _ALIKE_SHARE * data.shape[1 - side])
        if data.lists_entries or self.loss.positive or self._fewest_known[side] < needed:
            return None
        tile, (rows, columns) = data.sample
        predicted = tile.predict(point[0][:, rows], point[1][:, columns])
        loss = self.loss.cut(tile.cut)
        # If a loss does not reweight, its `curvature` is just its bound. The second derivative then
        # shows how far below the bound the entries are.
        method = loss.curvature if loss.reweights or self.bound is None else loss.second_derivative
        with np.errstate(all="ignore"):
            curvatures = np.nan_to_num(
                tile.weighted(call_part(loss, method, tile.values, predicted))
            )
        top = self.bound or float(curvatures.max())
        share = float(curvatures.mean()) / top if top > 0 else 0.0
        if share < _ALIKE_SHARE and not self.shares_gram:
            return None
        return top * min(max(1.1 * share, _LEAST_SHARE), 1.0)

    def model(self, point: Point, index: int) -> Model:
        return EntrywiseModel(self, point, index)

    def _measure(self, point: Point) -> Evaluation:
        left, right = point.values
        if not self.slope:
            job = self.bind(jobs.loss_totals)
            return self.evaluation(*self.data.total(job, left, right))
        job = self.bind(jobs.stored_totals, self.slope)
        loss, error = self.visited.total(job, left, right)
        loss += self.slope * inner(left.sum(axis=1, dtype=float), right.sum(axis=1, dtype=float))
        return self.evaluation(loss, max(error + inner(point.gram(0), point.gram(1)), 0.0))

    def overlap(self, point: Point) -> tuple[float, float]:
        if self.data.complete:
            with_data = inner(self.data.cross(0, point[1]), point[0])
            return with_data, inner(point.gram(0), point.gram(1))
        with_data, with_itself = self.data.total(jobs.overlap, *point.values)
        return with_data, with_itself

    def slack_cross(self, anchor: Point, point: Point, index: int, curvature: float) -> Array:
        others = [anchor[1 - index], point[1 - index]]
        (slope,) = self.gather(index, jobs.gradient, [anchor[index]], others)
        cross: Array = curvature * product_cross(anchor, point, index) - slope
        return cross

    def slack_norm(self, anchor: Point, curvature: float) -> float:
        (change,) = self.data.total(self.bind(jobs.slack_change, curvature), *anchor.values)
        return math.sqrt(max(inner(anchor.gram(0), anchor.gram(1)) + change, 0))


@dataclass(eq=False)
class EntrywiseModel(Model):
    """The block model of an `EntrywiseFit`, for the block of one `side`.

    With `newton`, its quadratics use the loss's second derivative, and need not be majorizers.
    """

    fit: EntrywiseFit
    point: Point
    side: int
    newton: bool = False
    _lipschitz: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.other = self.point[1 - self.side]

    @property
    def _linear(self) -> Any:
        """The gradient of the loss's linear part, as a column; 0 if none is split off."""
        return self.fit.slope and self.fit.slope * self.other.sum(axis=1, keepdims=True)

    def value(self, x: Array) -> float:
        point = self.point if x is self.point[self.side] else self.point.replace(self.side, x)
        return self.fit.measure(point).objective

    def column_values(self, x: Array) -> Array:
        (values,) = self.fit.gather(self.side, jobs.line_losses, [x], [self.other])
        return np.asarray(values[0] + np.sum(self._linear * x, axis=0, dtype=np.float64))

    def approximated(self, x: Array) -> QuadraticModel | None:
        if curvature := self.fit.shared_curvature(self.point, self.side):
            return QuadraticModel.touching(
                curvature * self.point.gram(1 - self.side), x, self.gradient(x)
            )
        return self.quadratic(x) if self._shares_gram else None

    def listed(self, x: Array) -> Listed | None:
        data: Any = self.fit.data
        if not (data.lists_entries and self.fit.loss.is_squared):
            return None
        values, weights = data.by_side(self.side)
        return Listed(values, weights, self.other, x, np.arange(len(x)))

    def counts(self, x: Array) -> Counts | None:
        fit = self.fit
        if not fit.is_of_counts:
            return None
        values, weights, dispersions = fit._counts(self.side)
        if fit.slope:
            rising = np.broadcast_to(self._linear, x.shape)
        elif dispersions is None:
            (rising,) = fit.gather(self.side, jobs.weight_sums, [], [self.other])
        else:
            rising = self._gradient_of_zeros(x)
        return Counts(values, self.other, rising, weights, dispersions)

    def _gradient_of_zeros(self, x: Array) -> Array:
        return self.fit.gather(self.side, jobs.gradient_of_zeros, [x], [self.other])[0]

    def for_newton(self) -> Model:
        return EntrywiseModel(self.fit, self.point, self.side, newton=True)

    @property
    def _shares_gram(self) -> bool:
        return self.fit.shares_gram and not self.newton

    def gradient(self, x: Array) -> Array:
        (gradient,) = self.fit.gather(self.side, jobs.gradient, [x], [self.other])
        gradient += self._linear
        return gradient.astype(x.dtype, copy=False)

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        falling, *rising = self.fit.gather(self.side, jobs.gradient_parts, [x], [self.other])
        return rising[0] if rising else np.broadcast_to(self._linear, x.shape), falling

    def hessian_product(self, x: Array, direction: Array) -> Array:
        # Tiles compute in the data's dtype, where a long direction could overflow. So scale it.
        size = float(np.abs(direction).max()) or 1.0
        (product,) = self.fit.gather(self.side, jobs.hessian, [x, direction / size], [self.other])
        return np.asarray(size * product.astype(direction.dtype, copy=False))

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        if kind not in self._lipschitz:
            fit, x = self.fit, self.point[self.side]
            if fit.data.complete and fit.bound is not None:
                bound = QuadraticModel(self._shared_gram(), x).lipschitz(kind)
            else:
                job = fit.bind(jobs.bounding_grams)
                bound = max(
                    fit.visited.map_strips(self.side, job, [x], [self.other], _largest_gram_norm)
                )
            self._lipschitz[kind] = bound
        return self._lipschitz[kind]

    def _shared_gram(self) -> Array:
        return (self.fit.bound or 0.0) * self.point.gram(1 - self.side)

    def _map_quadratics(self, x: Array, use: Any) -> list[Any]:
        """Build the quadratic of each strip of columns, and list ``use(quadratic, strip)``."""
        fit, linear = self.fit, self._linear

        def finish(sums: tuple[Array, ...], strip: slice) -> Any:
            grams, vectors = sums  # cross terms for the squared loss, and otherwise gradients
            if fit.loss.is_squared:
                return use(QuadraticModel(grams, vectors), strip)
            return use(QuadraticModel.touching(grams, x[:, strip], vectors + linear), strip)

        job = fit.bind(jobs.quadratic, fit.slope, self.newton)
        return fit.visited.map_strips(self.side, job, [x], [self.other], finish)

    def quadratic(self, x: Array) -> QuadraticModel:
        if self._shares_gram:
            return QuadraticModel.touching(self._shared_gram(), x, self.gradient(x))
        strips = self._map_quadratics(x, lambda quadratic, strip: quadratic)
        grams, crosses = [s.gram for s in strips], [s.cross for s in strips]
        return QuadraticModel(np.concatenate(grams), np.concatenate(crosses, axis=1))

    def simplified(self, x: Array) -> Model:
        # A Gram matrix for each column is cheaper only if together they are smaller than the data.
        small = x.size * len(x) <= self.fit.visited.known_counts(0).sum()
        return self.quadratic(x) if self.fit.shares_gram or small else self

    def by_columns(self, x: Array, improve: Improve) -> Array:
        if self._shares_gram:
            return super().by_columns(x, improve)
        return np.concatenate(self._map_quadratics(x, improve), axis=1)

    def _through(self, mixing: Mixing, offset: Array | None) -> Model:
        few = mixing.matrix is not None and 2 * mixing.matrix.shape[1] <= len(mixing.matrix)
        narrow = few and mixing.scales is None and not self._shares_gram
        return (_NarrowModel if narrow else Mapped)(self, mixing, offset)


class _NarrowModel(Mapped):
    """The model of a few components of a side, such as an offset. It forms only their Grams."""

    base: EntrywiseModel

    def by_columns(self, x: Array, improve: Improve) -> Array:
        base, fit = self.base, self.base.fit
        others = [self.linear.backward(base.other), base.other]
        if fit.loss.is_squared and len(x) == 1:  # two plain products, and no predictions
            (rows,) = fit.gather(base.side, jobs.weight_sums, [], [base.other * others[0]])
            cross = fit.weighted_cross(base.side, others[0])
            if self.offset is not None:
                cross = cross - column_inner(rows, self.offset).astype(x.dtype)
            return improve(
                QuadraticModel(self.linear.backward(rows).T[:, None], cross), slice(None)
            )
        linear = fit.slope and self.linear.backward(base._linear)

        def finish(sums: tuple[Array, ...], at: slice) -> Array:
            return improve(QuadraticModel.touching(sums[0], x[:, at], sums[1] + linear), at)

        job = fit.bind(jobs.quadratic, fit.slope, base.newton)
        strips = fit.visited.map_strips(base.side, job, [self._image(x)], others, finish)
        return np.concatenate(strips, axis=1)


def check_parameters(loss: Loss, data: Data) -> None:
    """Refuse a parameter of `loss` whose shape or order of labels does not suit `data`."""
    shape = data.shape
    for name, array in loss.array_parameters().items():
        spans = zip(np.shape(array)[::-1], shape[::-1], strict=False)
        if np.ndim(array) > 2 or not all(own in (1, size) for own, size in spans):
            raise ValueError(
                f"{name} of {type(loss).__name__} has shape {np.shape(array)}, which does not "
                f"broadcast against the data's {shape}. One value for each row has shape "
                f"{(shape[0], 1)}."
            )
        # A loss that converts its parameter to an ndarray keeps the labels in `_<name>_labels`.
        labels = getattr(loss, f"_{name}_labels", None) or as_broadcast_table(name, array).labels
        check_label_order(f"{name} of {type(loss).__name__}", labels, data.labels, (0, 1))


def _at_entries(array: Any, values: Any, side: int) -> Array:
    """Return weights or a loss's parameter at the entries of a CSR array of one side's lines."""
    where, shape = (x[:: 1 - 2 * side] for x in (values.tocoo().coords, values.shape))
    return weights_at(array if hasattr(array, "stored") else as_2d(array), shape, where).astype(
        values.dtype
    )


def _largest_gram_norm(sums: tuple[Array, ...], strip: slice) -> float:
    return QuadraticModel(sums[0], np.empty(0)).lipschitz()
