"""The chain rule: from the block model of a side to that of a block in which it is linear."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mfkit.core import Array, Model, Point, QuadraticModel, TwoSidedModel
from mfkit.core.models.maps import Mixing
from mfkit.core.models.model import mapped
from mfkit.problems.terms.layout import Dependence, Side
from mfkit.problems.terms.operands import (
    Diagonal,
    KhatriRao,
    Occurrence,
    Operator,
    chain_product,
    operator_at,
    sandwich,
)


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
        model = mapped(base, mixing, offset)
        return model.transposed() if dependence.first.transposed else model
    linear = linear_map(side, point, index)
    if narrow and dependence.is_middle and isinstance(base, QuadraticModel) and base.shared:
        return _two_sided(base, side, dependence, linear.places[0], point, x)
    offset = None if dependence.is_sole else side.value(point) - linear.forward(x)
    return mapped(base, linear, offset)


def linear_map(side: Side, point: Point, index: int) -> Any:
    """Return the derivative of `side` by the block `index`, at `point`."""
    if isinstance(first := side.pieces[0].operands[0], KhatriRao):
        return _KhatriRaoMap(first, [point[i] for i in side.indices], side.indices.index(index))
    places = side.dependence(index).places
    return _LinearMap(side.shape, [_placed(rows, each, point) for rows, each in places])


def _mixing(side: Side, dependence: Dependence, point: Point, x: Array) -> Mixing:
    diagonals = [each.entries for each in dependence.first.after if isinstance(each, Diagonal)]
    scales = functools.reduce(np.multiply, diagonals) if diagonals else None
    if len(dependence.places) == len(side.pieces) == 1 and dependence.first[:2] == (1, ()):
        return Mixing(None, scales)
    matrix = np.zeros((side.shape[0], len(x)), x.dtype)
    for rows, each in dependence.places:
        before = [operator_at(operand, point) for operand in each.before]
        matrix[rows] += each.coefficient * (chain_product(before) if before else np.eye(len(x)))
    return Mixing(matrix, scales)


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


class _KhatriRaoMap(NamedTuple):
    """The linear map from one factor to a Khatri-Rao product."""

    product: KhatriRao
    blocks: list[Array]
    axis: int

    def forward(self, x: Array) -> Array:
        return self.product.of([*self.blocks[: self.axis], x, *self.blocks[self.axis + 1 :]])

    def backward(self, y: Array) -> Array:
        return self.product.contracted(y, self.blocks, self.axis)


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
