"""The chain rule: from the block model of a side to that of a block in which it is linear."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfkit.core import Array, MatrixNorm, Model, Point, QuadraticModel, TwoSidedModel
from mfkit.core.models.model import Improve
from mfkit.problems.terms.layout import Dependence, Side
from mfkit.problems.terms.operands import (
    Diagonal,
    Known,
    Occurrence,
    Operator,
    chain_product,
    operator_at,
    sandwich,
)
from mfkit.support.arrays import multiply


def block_model(base: Model, side: Side, point: Point, index: int, *, narrow: bool) -> Model:
    """Return `base`, a function of `side`, as a function of the block `index`.

    `narrow` says that the side has few rows, so that a Gram matrix over them can be formed. It is
    false only for a layout's `full` side.
    """
    if side.is_one_block:
        return base
    dependence, x = side.dependence(index), point[index]
    if narrow and dependence.is_columnwise:
        oriented = x.T if dependence.first.transposed else x
        mixing = _mixing(side, dependence, point, oriented)
        offset = None if dependence.is_sole else side.value(point) - mixing.forward(oriented)
        model = _mixed(base, mixing, offset)
        return model.transposed() if dependence.first.transposed else model
    linear = _LinearMap(
        side.shape, [_placed(rows, each, point) for rows, each in dependence.places]
    )
    if narrow and dependence.is_middle and isinstance(base, QuadraticModel) and base.shared:
        return _two_sided(base, side, dependence, linear.places[0], point, x)
    offset = None if dependence.is_sole else side.value(point) - linear.forward(x)
    return _Composed(base, linear, offset)


class _Mixing(NamedTuple):
    """The map ``x → (matrix @ x) · scales``. None stands for the identity, or for scales of 1."""

    matrix: Array | None
    scales: Array | None

    def forward(self, x: Array) -> Array:
        x = x if self.matrix is None else multiply(self.matrix, x)
        return x if self.scales is None else x * self.scales

    def backward(self, y: Array) -> Array:
        y = y if self.matrix is None else multiply(self.matrix.T, y)
        return y if self.scales is None else y * self.scales

    @property
    def norm(self) -> float:
        size = 1.0 if self.matrix is None else Known(self.matrix).norm
        return size if self.scales is None else size * Diagonal(self.scales).norm

    def quadratic(self, model: QuadraticModel, offset: Array | None, at: slice) -> QuadraticModel:
        """Return ``x → model(forward(x) + offset)`` as a quadratic, for the columns `at`."""
        part = self if self.scales is None else self._replace(scales=self.scales[at])
        cross = model.cross if offset is None else -model.gradient(offset[:, at])
        gram = model.gram if self.matrix is None else self.matrix.T @ model.gram @ self.matrix
        if part.scales is not None:
            gram = gram * (part.scales**2)[:, None, None]
        return QuadraticModel(gram, part.backward(cross))


def _mixing(side: Side, dependence: Dependence, point: Point, x: Array) -> _Mixing:
    diagonals = [each.entries for each in dependence.first.after if isinstance(each, Diagonal)]
    scales = functools.reduce(np.multiply, diagonals) if diagonals else None
    if len(dependence.places) == len(side.pieces) == 1 and dependence.first[:2] == (1, ()):
        return _Mixing(None, scales)
    matrix = np.zeros((side.shape[0], len(x)), x.dtype)
    for rows, each in dependence.places:
        before = [operator_at(operand, point) for operand in each.before]
        matrix[rows] += each.coefficient * (chain_product(before) if before else np.eye(len(x)))
    return _Mixing(matrix, scales)


def _mixed(base: Model, mixing: _Mixing, offset: Array | None) -> Model:
    if isinstance(base, QuadraticModel):
        return mixing.quadratic(base, offset, slice(None))
    return _Mixed(base, mixing, offset)


class _Place(NamedTuple):
    """An `Occurrence` at a point, and the rows of the side that it adds to."""

    rows: slice
    coefficient: float
    before: list[Operator]
    transposed: bool
    after: list[Operator]


def _placed(rows: slice, each: Occurrence, point: Point) -> _Place:
    before, after = ([operator_at(x, point) for x in chain] for chain in (each.before, each.after))
    return _Place(rows, each.coefficient, before, each.transposed, after)


class _LinearMap(NamedTuple):
    """The linear map from a block to what it adds to a side. `backward` is its adjoint."""

    shape: tuple[int, int]
    places: list[_Place]

    def forward(self, x: Array) -> Array:
        total = np.zeros(self.shape, x.dtype)
        for rows, coefficient, before, transposed, after in self.places:
            total[rows] += coefficient * sandwich(before, x.T if transposed else x, after)
        return total

    def backward(self, y: Array) -> Array:
        parts = []
        for rows, coefficient, before, transposed, after in self.places:
            part = sandwich([x.T for x in before[::-1]], y[rows], [x.T for x in after[::-1]])
            parts.append(coefficient * (part.T if transposed else part))
        return np.ascontiguousarray(functools.reduce(np.add, parts))

    @property
    def norm(self) -> float:
        """An upper bound on the norm of the map."""
        return sum(
            abs(each.coefficient) * math.prod(x.norm for x in (*each.before, *each.after))
            for each in self.places
        )


def _two_sided(
    base: QuadraticModel,
    side: Side,
    dependence: Dependence,
    place: _Place,
    point: Point,
    block: Array,
) -> Model:
    """Return the exact model of a middle factor, which needs no product with the data."""
    rows, coefficient, before, transposed, after = place
    x = block.T if transposed else block
    left = coefficient * (chain_product(before) if before else np.eye(len(x), dtype=x.dtype))
    right = chain_product(after)
    cross = base.cross[rows] @ right.T
    grams = left.T @ base.gram[rows, rows] @ left, right @ right.T
    if dependence.is_sole:
        model = TwoSidedModel(*grams, left.T @ cross)
    else:
        slope = base.gram[rows] @ (side.value(point) @ right.T) - cross
        model = TwoSidedModel(*grams, grams[0] @ x @ grams[1] - left.T @ slope)
    return model.transposed() if transposed else model


@dataclass(eq=False)
class _Composed(Model):
    """``x → base(linear(x) + offset)``."""

    base: Model
    linear: _LinearMap | _Mixing
    offset: Array | None

    def _side(self, x: Array) -> Array:
        side = self.linear.forward(x)
        return side if self.offset is None else side + self.offset

    def value(self, x: Array) -> float:
        return self.base.value(self._side(x))

    def change(self, start: Array, end: Array) -> float:
        return self.base.change(self._side(start), self._side(end))

    def gradient(self, x: Array) -> Array:
        return self.linear.backward(self.base.gradient(self._side(x)))

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        rising, falling = self.base.gradient_parts(self._side(x))
        return self.linear.backward(rising), self.linear.backward(falling)

    def hessian_product(self, x: Array, direction: Array) -> Array:
        product = self.base.hessian_product(self._side(x), self.linear.forward(direction))
        return self.linear.backward(product)

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return self.base.lipschitz(kind) * self.linear.norm**2

    def simplified(self, x: Array) -> Model:
        return _Composed(self.base.simplified(self._side(x)), self.linear, self.offset)


@dataclass(eq=False)
class _Mixed(_Composed):
    """A `_Composed` whose map treats each column alone, so that it still has Gram matrices."""

    linear: _Mixing

    def quadratic(self, x: Array) -> QuadraticModel:
        return self.linear.quadratic(self.base.quadratic(self._side(x)), self.offset, slice(None))

    def by_columns(self, x: Array, improve: Improve) -> Array:
        return self.base.by_columns(
            self._side(x),
            lambda strip, at: improve(self.linear.quadratic(strip, self.offset, at), at),
        )

    def approximated(self, x: Array) -> QuadraticModel | None:
        base = self.base.approximated(self._side(x)) if self.linear.scales is None else None
        return base and self.linear.quadratic(base, self.offset, slice(None))

    def simplified(self, x: Array) -> Model:
        return _mixed(self.base.simplified(self._side(x)), self.linear, self.offset)
