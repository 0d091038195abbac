"""One term of a Bayesian problem: its data's scale, and the sums over it that the bound needs."""

from typing import Any

import numpy as np

from mfkit.core.point import Point
from mfkit.data.build import in_precision
from mfkit.data.tiles import Tile
from mfkit.fits import LeastSquares, jobs
from mfkit.fits.entrywise import EntrywiseFit
from mfkit.losses import Squared
from mfkit.problems.bayes.moments import uses
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.layout import Layout
from mfkit.problems.terms.operands import Known
from mfkit.support.arrays import Array, column_inner


def _log_weights(tile: Tile, *factors: Array) -> tuple[float]:
    weights = tile.weighted(None)
    return (float(np.log(weights[weights > 0]).sum()),)


class Table:
    """A term with its `layout`, the `uses` of each factor by side, and its columns' `units`."""

    def __init__(self, term: FittedTerm, layout: Layout, by_column: bool) -> None:
        self.data = data = in_precision(term.fit.data, np.dtype(float))
        self.layout, self.uses = layout, [uses(layout.sides[side]) for side in (0, 1)]
        self._general = EntrywiseFit(data, Squared())
        self.counts, blank = data.known_counts(1), [np.zeros((1, size)) for size in data.shape]
        self.log_weights = 0.0 if data.complete else data.total(_log_weights, *blank)[0]
        #: The total weight of each row, and of each column.
        self.totals = [self.weighted(side, blank[1 - side] + 1)[0] for side in (0, 1)]
        visited = EntrywiseFit(data.stored_entries or data, Squared())
        self._squares = 2 * visited.model(Point(blank), 1).column_values(blank[1])
        ones = (each.operands[0] for each in layout.summands if each.unknowns())
        centred = any(isinstance(first, Known) and first.broadcasts for first in ones)
        self.units = self._units(centred, by_column)

    def _units(self, centred: bool, by_column: bool) -> Array:
        """Return each column's variance, shrunk towards the others' as far as chance explains."""
        ones = np.ones((1, self.data.shape[0]))
        totals = np.where(self.totals[1] > 0, self.totals[1], 1)
        cross = self.data.cross if self.data.complete else self._general.weighted_cross
        sums = cross(1, ones)
        squares = self.errors(ones, sums / totals) if centred else self._squares
        freedom = np.maximum(self.counts - centred, 0)
        usable = (freedom > 0) & (squares > 1e-24 * self._squares)
        if not usable.any():
            return np.full(len(totals), self._squares.sum() / totals.sum() or 1.0)
        if not by_column:
            return np.full(len(totals), squares.sum() / totals.sum())
        logs, chance = np.log(squares[usable] / totals[usable]), 2 / freedom[usable]
        centre = np.average(logs, weights=1 / chance)
        between = max(float(np.average((logs - centre) ** 2 - 2 * chance, weights=1 / chance)), 0.0)
        units = np.maximum(np.exp(centre), 1e-12 * self._squares / totals)
        units[usable] = np.exp(centre + (logs - centre) * between / (between + 2 * chance))
        return np.asarray(units)

    def weighted(self, side: int, other: Array) -> Array:
        """Return the product of the entries' weights with an array along the other side."""
        if self.data.complete or not len(other):
            return np.repeat(other.sum(axis=1, keepdims=True), self.data.shape[side], axis=1)
        return self._general.gather(side, jobs.weight_sums, [], [other])[0]

    def slope(
        self, side: int, pair: tuple[Array, Array], rows: Array, precisions: Array, *, linear: bool
    ) -> Array:
        """Return the errors of a pair of sides, times some `rows` of the second side.

        That is a part of the gradient by the first side. If `linear`, the data counts as zero,
        which gives a product with the Hessian.
        """
        (own, other), scaled = pair, rows if side else rows * precisions
        if self.data.complete:
            slope = (scaled @ other.T) @ own - (0 if linear else self.data.cross(side, scaled))
        else:
            job: Any = _curved if linear else jobs.gradient
            (slope,) = self._general.gather(side, job, [own], [other, scaled])
        return np.asarray(slope * precisions if side else slope)

    def errors(self, left: Array, right: Array) -> Array:
        """Return each column's weighted sum of squared errors."""
        point = Point([left, right])
        if self.data.complete:
            model = LeastSquares(self.data).model(point, 1)
            errors = self._squares + 2 * model.column_values(right)
            sizes = self._squares + column_inner(right, point.gram(0).diagonal()[:, None] * right)
            if (errors >= 1e-6 * sizes).all():  # otherwise rounding has spoilt that formula
                return np.asarray(errors)
        return 2 * self._general.model(point, 1).column_values(right)


def _curved(loss: Any, slope: float, tile: Tile, direction: Array, *others: Array) -> tuple[Array]:
    return (tile.cross(tile.predict(direction, others[0]), others[-1]),)
