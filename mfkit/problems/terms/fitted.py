"""A term within a problem: its value at a point, and its block models."""

import copy
import dataclasses
import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import (
    Array,
    Evaluation,
    MatrixNorm,
    Model,
    Point,
    QuadraticModel,
    Trait,
    epsilon,
    norm,
)
from mfkit.core.loss import Loss
from mfkit.core.models.model import summed
from mfkit.data.base import Data
from mfkit.data.batches import cut_lines, lines_of
from mfkit.data.positions import checked_positions
from mfkit.data.tiles import Tile
from mfkit.fits import Fit, LeastSquares, OperatorFit, SlackFit, fit_for
from mfkit.fits.shifted import ShiftedLoss, WholeLoss, WholeModel
from mfkit.problems.terms.block_models import block_model
from mfkit.problems.terms.layout import Layout, Side
from mfkit.problems.terms.operands import Known
from mfkit.support.errors import UnsupportedError
from mfkit.support.locks import cached_property

# One multiply-add of a sparse product takes about as long as this many of a dense one.
_SPARSE_COST = 8


@dataclass(eq=False)
class FittedTerm:
    """``weight · fit(left.T @ right + full)``, with the three sides that `layout` gives.

    `has_data` is false for a penalty, whose data is zero. Messages call the model `formula`.
    """

    fit: Fit
    layout: Layout
    weight: float = 1.0
    has_data: bool = True
    formula: str = ""
    name: Hashable = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each axis of the data."""
        return self.fit.data.shape

    @property
    def labels(self) -> Sequence[Any]:
        """The labels of each axis of the data."""
        return self.fit.data.labels

    @property
    def is_linearizable(self) -> bool:
        """Whether `side_gradients` and `gauss_newton` hold for this term."""
        return self.fit.follows_loss

    def linear_sides(self) -> list[tuple["FittedTerm", int, Side]]:
        """Return each side that has unknowns and is a sum of matrix products, with its number."""
        return [(self, at, side) for at, side in self.layout.sides.items() if side.indices]

    def known_counts(self, side: int) -> Array:
        """Count the known entries at each place along an axis."""
        return self.fit.data.known_counts(side)

    def diagnose(self, point: Point) -> None:
        """Warn of a failure that this kind of term is known for."""

    @cached_property
    def _whole(self) -> WholeLoss:
        return WholeLoss(self.fit.data, self.fit.loss)

    @cached_property
    def _known_shift(self) -> Any:
        """The full side, where it is constant. It stays sparse if it is a sum of sparse arrays."""
        (bracket,) = self.layout.sides[2].pieces
        parts = [(each.coefficient, x) for each in bracket.monomials() for x in each.operands]
        sparse = [c * x.matrix for c, x in parts if isinstance(x, Known) and x.sparse]
        if len(sparse) == len(parts) == len(list(bracket.monomials())):
            return sum(sparse[1:], sparse[0]).tocsr()
        return self.layout.sides[2].value(Point([]))

    def fit_at(self, point: Point) -> Fit:
        """Return the fit of ``left.T @ right``. Its loss adds the full side to each prediction."""
        if (full := self.layout.full) is None:
            return self.fit
        shift = full.value(point) if full.indices else self._known_shift
        return fit_for(self.fit.data, ShiftedLoss(self.fit.loss, shift))

    def measure(self, point: Point) -> Evaluation:
        """Evaluate the loss, without `weight`."""
        if self.layout.is_pair and len(point.values) == 2:
            return self.fit.measure(point)
        indices = list(self.layout.sides_of)
        return point.remember_for(indices, self.layout, lambda: self._measure(point))

    def _measure(self, point: Point) -> Evaluation:
        if self.layout.left is None:
            return self.fit.evaluation(*self._whole.totals(self.layout.sides[2].value(point)))
        return self.fit_at(point).measure(self.layout.pair(point))

    def expected(self, point: Point, at: Any = None) -> Array:
        """Return the data that the loss expects: all of it, or the entries at some positions."""
        return expected(self.fit.loss, self.layout.entries(point, at), self.fit.data.shape, at)

    def _check_has_entries(self) -> None:
        if isinstance(self.fit, OperatorFit):
            raise UnsupportedError("an operator's measurements are no entries to hide or resample.")

    def with_data(self, data: Data) -> "FittedTerm":
        """Return this term on other data of the same shape."""
        self._check_has_entries()
        # A layout is the key under which a point remembers the term's value, so it is copied too.
        return dataclasses.replace(
            self, fit=fit_for(data, self.fit.loss), layout=copy.copy(self.layout)
        )

    def is_scored_like(self, other: "FittedTerm") -> bool:
        """Say whether two terms have the same data, entry weights and loss."""

        def fingerprint(fit: Fit) -> list[float]:
            random, shape = np.random.default_rng(0), fit.data.shape
            probe = Point(
                random.uniform(0.5, 1, (1, size)).astype(fit.data.dtype) for size in shape
            )
            return [*shape, *fit.overlap(probe), fit.measure(probe).objective]

        return bool(np.allclose(fingerprint(self.fit), fingerprint(other.fit), 1e-9, 0))

    def taken(self, side: int, positions: Array) -> "FittedTerm":
        """Return this term on some of its rows (side 0) or columns (side 1), which may repeat."""
        self._check_has_entries()
        summands = [
            x.T.taken(positions).T if side else x.taken(positions) for x in self.layout.summands
        ]
        loss = self.fit.loss.cut(functools.partial(cut_lines, side, positions))
        fit = fit_for(lines_of(self.fit.data, side, positions), loss)
        return dataclasses.replace(self, fit=fit, layout=Layout.of(summands))

    def line_weights(self, side: int) -> Array:
        """Return the mean weight of the known entries in each row or column, times `weight`."""
        data = self.fit.data
        if data.complete:
            return np.full(data.shape[side], self.weight)
        blank = [np.zeros((1, size), data.dtype) for size in data.shape]
        (sums,) = data.gather(side, _line_weights, [blank[side]], [blank[1 - side]])
        return np.asarray(self.weight * sums[0] / np.maximum(data.known_counts(side), 1))

    def model(self, point: Point, index: int) -> Model:
        """Return the loss, without `weight`, as a function of the block `index`."""
        if self.layout.is_repeated(index):
            return _Repeated(self, point, index)
        return self.linear_model(point, index, self.layout.sides_of[index][0])

    def linear_model(self, point: Point, index: int, number: int) -> Model:
        """Return the loss as a function of the block `index` within the side `number` alone."""
        side = self.layout.sides[number]
        if number < 2:
            base = self.fit_at(point).model(self.layout.pair(point), number)
        else:
            pair = self.layout.pair(point) if self.layout.left else None
            base = WholeModel(self._whole, pair[0].T @ pair[1] if pair else 0.0, side.value(point))
        return block_model(base, side, point, index, narrow=number < 2)

    def entry_curvatures(self, point: Point) -> Array:
        """Return the weighted second derivative of each entry's loss, raised to at least 0."""
        whole = self._whole
        return np.maximum(whole.weighted(whole.loss.second_derivative, self.layout.value(point)), 0)

    def side_gradients(self, point: Point) -> Sequence[Array]:
        """Return the gradient by each side, accurately even if components cancel each other."""
        if self.layout.full and self.layout.full.indices:
            whole = self._whole
            return self._to_sides(
                point, whole.weighted(whole.loss.derivative, self.layout.value(point))
            )
        pair, fit, gradients = self.layout.pair(point), self.fit_at(point), []
        for side in (0, 1):
            basis, mixing = np.linalg.qr(pair[1 - side].T)
            own, other = mixing @ pair[side], np.ascontiguousarray(basis.T)
            model = fit.model(Point([other, own] if side else [own, other]), side)
            gradients.append(mixing.T @ model.gradient(own))
        return gradients

    def _to_sides(self, point: Point, entries: Array) -> Sequence[Array]:
        """Apply the chain rule, from the entries of the prediction to each side."""
        if self.layout.left is None:
            return [entries] * 3
        left, right = self.layout.pair(point).values
        return right @ entries.T, left @ entries, entries

    def gauss_newton(self, point: Point, moves: Mapping[int, Array]) -> Sequence[Array]:
        """Return the Gauss-Newton matrix of the sides times their `moves`, side by side."""
        if not (self.layout.full and self.layout.full.indices):
            return self.fit_at(point).gauss_newton(
                self.layout.pair(point), Point([moves[0], moves[1]])
            )
        curvatures = point.remember(
            None, (self, "curvatures"), lambda: self.entry_curvatures(point)
        )
        change = moves[2]
        if self.layout.left:
            left, right = self.layout.pair(point).values
            change = change + moves[0].T @ right + left.T @ moves[1]
        return self._to_sides(point, curvatures * change)

    def block_traits(self, index: int) -> frozenset[Trait]:
        """Say which kind of Gram matrices the block model of the block `index` has."""
        numbers, repeated = self.layout.sides_of[index], self.layout.is_repeated(index)
        ways = [self.layout.sides[number].dependence(index) for number in numbers]
        turned = {way.first.transposed for way in ways}
        if 2 in numbers:
            return frozenset()
        if all(way.is_columnwise for way in ways) and (turned == {False} or not repeated):
            shared = self.fit.shares_gram and not any(way.first.after for way in ways)
            grams = Trait.SHARED_GRAM if shared else Trait.COLUMN_GRAMS
            return frozenset([grams] + [Trait.TRANSPOSED] * turned.pop())
        exact = isinstance(self.fit, LeastSquares | SlackFit) and self.layout.full is None
        return frozenset([Trait.TWO_GRAMS] * (exact and not repeated and ways[0].is_middle))

    def product_cost(self, rank: int) -> float:
        """Return the multiply-adds of one product with the data.

        It counts nonzeros whatever the storage, so that sparse and dense data take the same steps.
        """
        return rank * min(math.prod(self.fit.data.shape), _SPARSE_COST * self.fit.data.nonzeros)

    def with_slack(self, point: Point, alpha: float) -> "FittedTerm":
        """Return this term with block models that fit the slack, which is frozen at `point`."""
        exact = self.fit.exact if isinstance(self.fit, SlackFit) else self.fit
        anchor = self.layout.pair(point) if point.values else point
        return dataclasses.replace(self, fit=SlackFit(exact, anchor, alpha))


def _line_weights(tile: Tile, *factors: Array) -> tuple[Array]:
    return (tile.line_sums(np.ones_like(tile.values)),)


def expected(loss: Loss, predicted: Array, shape: tuple[int, ...], at: Any) -> Array:
    """Apply `Loss.expected` to the predictions of a whole table, or of the entries `at`."""
    where = ... if at is None else checked_positions(at, shape)
    there = loss.cut(lambda array: np.broadcast_to(np.asarray(array), shape)[where])
    return there.expected(predicted)


@dataclass(eq=False)
class _Repeated(Model):
    """A term as a function of a block that it has in several places, as ``U @ S @ U.T`` has U.

    Its quadratic is a Gauss-Newton model. The cross products between the sides are left out, and
    the Gram matrix is multiplied by the number of sides to make up for them. That is a majorizer
    only near the current value, so a line search guards the step.
    """

    term: FittedTerm
    point: Point
    index: int

    def _moved(self, x: Array) -> Point:
        return self.point if x is self.point[self.index] else self.point.replace(self.index, x)

    def _linearized(self, x: Array) -> Model:
        point, numbers = self._moved(x), self.term.layout.sides_of[self.index]
        return summed([(1.0, self.term.linear_model(point, self.index, n)) for n in numbers])

    @property
    def _places(self) -> int:
        return len(self.term.layout.sides_of[self.index])

    def value(self, x: Array) -> float:
        return self.term.measure(self._moved(x)).objective

    def gradient(self, x: Array) -> Array:
        return self._linearized(x).gradient(x)

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        return self._linearized(x).gradient_parts(x)

    def hessian_product(self, x: Array, direction: Array) -> Array:
        step = (
            epsilon(self.point[self.index].dtype) ** (1 / 3)
            * (norm(x) or 1.0)
            / (norm(direction) or 1.0)
        )
        ahead, behind = (self.gradient(x + sign * step * direction) for sign in (1, -1))
        return np.asarray((ahead - behind) / (2 * step))

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return self._places * self._linearized(self.point[self.index]).lipschitz(kind)

    def quadratic(self, x: Array) -> QuadraticModel:
        linear = self._linearized(x).quadratic(x)
        return QuadraticModel.touching(self._places * linear.gram, x, linear.gradient(x))

    def simplified(self, x: Array) -> Model:
        return self.quadratic(x) if self.term.block_traits(self.index) else self
