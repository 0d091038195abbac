"""A term's model as ``left.T @ right + full``, and the way in which each block enters those."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core import Array, Point
from mfkit.data.positions import checked_positions, predict
from mfkit.problems.terms.operands import (
    SMALL,
    Bracket,
    Diagonal,
    KhatriRao,
    Known,
    Occurrence,
    Product,
    Unknown,
)
from mfkit.support.locks import cached_property


class Side:
    """A matrix that is a stack of products, one below the other.

    Attributes
    ----------
    indices : tuple of int
        The blocks that it depends on.
    is_one_block : bool
        The side is a single block, neither scaled nor transposed, as in plain NMF.
    """

    def __init__(self, pieces: Sequence[Product]) -> None:
        self.pieces = tuple(pieces)
        self.indices = tuple(dict.fromkeys(key for piece in pieces for key in piece.unknowns()))
        edges = itertools.accumulate((piece.shape[0] for piece in pieces), initial=0)
        self.rows = [slice(*pair) for pair in itertools.pairwise(edges)]
        self.shape = self.rows[-1].stop, pieces[0].shape[1]
        first = pieces[0].operands[0]
        single = len(pieces) == len(pieces[0].operands) == 1 and pieces[0].coefficient == 1
        self.is_one_block = single and isinstance(first, Unknown) and not first.transposed
        self._constant: Point | None = None
        self._dependences: dict[int, Dependence] = {}

    def place(self, point: Point) -> tuple[Point, int]:
        """Return a point and an index such that ``point[index]`` is this side's value.

        That point is cached, so what a fit remembers on it lasts until one of the blocks changes.
        """
        if self.is_one_block:
            return point, self.indices[0]
        if getattr(self.pieces[0].operands[0], "fibres", None) is not None:
            return self._evaluate(point), 0  # too large for every point to keep: a column an entry
        if self.indices:
            return point.remember_for(self.indices, self, lambda: self._evaluate(point)), 0
        self._constant = self._constant or self._evaluate(point)
        return self._constant, 0

    def value(self, point: Point) -> Array:
        """Return this side at `point`."""
        holder, index = self.place(point)
        return holder[index]

    def _evaluate(self, point: Point) -> Point:
        values = [piece.value(point) for piece in self.pieces]
        holder = Point([np.ascontiguousarray(np.concatenate(values) if values[1:] else values[0])])
        if isinstance(self.pieces[0].operands[0], KhatriRao):  # this counts absent fibres too
            holder.remember(0, "gram", lambda: math.prod(map(point.gram, self.indices)))
        return holder

    def dependence(self, index: int) -> "Dependence":
        """Return how this side depends on the block `index`."""
        if index not in self._dependences:
            pairs = zip(self.rows, self.pieces, strict=True)
            places = [(rows, each) for rows, piece in pairs for each in piece.occurrences(index)]
            counts = {piece.degree(index, pick) for piece in self.pieces for pick in (min, max)}
            self._dependences[index] = Dependence(places, counts == {1}, max(counts) > 1)
        return self._dependences[index]

    @cached_property
    def unknown_rows(self) -> Array:
        """Whether each row depends on some block."""
        return np.concatenate([[bool(piece.unknowns())] * piece.shape[0] for piece in self.pieces])


@dataclass(frozen=True, eq=False)
class Dependence:
    """How a side depends on one block.

    Attributes
    ----------
    places : list of (slice, Occurrence)
        Each occurrence of the block, with the rows of the side that it adds to.
    is_sole : bool
        Every product of the side has the block exactly once, so the side is zero if the block is.
    repeated : bool
        Some product has the block more than once, so the side is not linear in it.
    """

    places: list[tuple[slice, Occurrence]]
    is_sole: bool
    repeated: bool

    @property
    def first(self) -> Occurrence:
        return self.places[0][1]

    @cached_property
    def is_columnwise(self) -> bool:
        """Whether each column of the side depends on the same column of the block, and no other."""
        alike = all(each[2:] == self.first[2:] for _, each in self.places)
        return alike and all(isinstance(operand, Diagonal) for operand in self.first.after)

    @property
    def is_middle(self) -> bool:
        """Whether the block occurs once, before a matrix of few rows, as S in ``U @ S @ V.T``."""
        return (
            len(self.places) == 1
            and not self.is_columnwise
            and self.first.after[0].shape[0] <= SMALL
        )


@dataclass(frozen=True, eq=False)
class Layout:
    """A model as ``left.T @ right + full``.

    Each product of the model is cut in two where its inner size is smallest. `left` stacks the
    transposed first halves, and `right` the second halves. `full` is the sum of what cannot be cut,
    such as a factor with the data's shape. It is None if there is no such summand, and the other
    two are None if there is no other. `summands` are the products as they were written.
    """

    left: Side | None
    right: Side | None
    full: Side | None
    summands: tuple[Product, ...]

    @classmethod
    def of(cls, summands: Sequence[Product]) -> "Layout":
        """Lay out a sum of products whose unknowns are blocks."""
        cuts = {summand: narrowest_cut(summand) for summand in summands}
        lefts = [Product(x.coefficient, x.operands[:at]).T for x, at in cuts.items() if at]
        rights = [Product(1.0, x.operands[at:]) for x, at in cuts.items() if at]
        uncut = tuple(x for x, at in cuts.items() if not at)
        return cls(
            Side(lefts) if lefts else None,
            Side(rights) if rights else None,
            Side([Product(1.0, (Bracket(uncut),))]) if uncut else None,
            tuple(summands),
        )

    @cached_property
    def sides(self) -> dict[int, Side]:
        """Those that are present, by number: 0 is the left one, 1 the right, and 2 `full`."""
        return {at: side for at, side in enumerate([self.left, self.right, self.full]) if side}

    @cached_property
    def sides_of(self) -> dict[int, list[int]]:
        """For each block of the model, the numbers of the sides that it enters."""
        indices = dict.fromkeys(index for side in self.sides.values() for index in side.indices)
        return {i: [at for at, side in self.sides.items() if i in side.indices] for i in indices}

    @cached_property
    def monomials(self) -> list[Product]:
        """Products without brackets, as `Product.monomials` yields them."""
        return [monomial for summand in self.summands for monomial in summand.monomials()]

    @cached_property
    def is_pair(self) -> bool:
        """Whether the left side is block 0, the right side is block 1, and that is all."""
        return [x.is_one_block and x.indices for x in self.sides.values()] == [(0,), (1,)]

    def degree(self, index: int | None, pick: Callable[[Iterable[int]], int] = max) -> int:
        """Return `Product.degree` for the whole model."""
        return pick(summand.degree(index, pick) for summand in self.summands)

    def is_repeated(self, index: int) -> bool:
        """Say whether the block `index` is in several sides, or twice in one product."""
        first, *others = self.sides_of[index]
        return bool(others) or self.sides[first].dependence(index).repeated

    def pair(self, point: Point) -> Point:
        """Return the point of the left and the right side, as a `Fit` takes it."""
        if self.is_pair and len(point.values) == 2:
            return point
        return Point.joined([self.sides[0].place(point), self.sides[1].place(point)])

    def value(self, point: Point) -> Array:
        """Return the model's whole prediction."""
        parts = [self.full.value(point)] if self.full else []
        if self.left and self.right:
            parts.append(self.left.value(point).T @ self.right.value(point))
        return np.asarray(functools.reduce(np.add, parts))

    def entries(self, point: Point, at: Any) -> Array:
        """Return a copy of `value`, or only its entries at some rows and columns."""
        if at is None:
            return np.array(self.value(point), copy=None if self.left else True)
        rows, columns = checked_positions(at, (shape := self.summands[0].shape))
        i, j, total = rows.ravel(), columns.ravel(), np.zeros(rows.size, point[0].dtype)
        if self.left and self.right:
            total += predict((self.left.value(point).T, self.right.value(point)), i, j)
        if self.full:  # it is formed for a strip of rows at a time
            needed, height = np.unique(i), max(2**22 // max(shape), 1)
            for strip in np.split(needed, range(height, len(needed), height)) if len(i) else ():
                own = np.isin(i, strip)
                picks = Known(scipy.sparse.eye_array(shape[0], format="csr")[strip])
                for each in self.full.pieces[0].operands[0].summands:  # type: ignore[union-attr]
                    values = Product(each.coefficient, (picks, *each.operands)).value(point)
                    total[own] += values[np.searchsorted(strip, i[own]), j[own]]
        return total.reshape(rows.shape)


def narrowest_cut(product: Product) -> int:
    """Return where to cut a product in two, or 0 if it is better left whole."""
    joints, (m, n) = product.joints(), product.shape
    if not joints:
        return 0
    # Of equally narrow places, take the one that leaves less to multiply along the longer side.
    at = min(joints, key=lambda at: (joints[at], at if m >= n else -at))
    halves = Product(1.0, product.operands[:at]), Product(1.0, product.operands[at:])
    known = [x for half in halves if not half.unknowns() for x in half.operands]
    sparse = any(isinstance(x, Known) and x.sparse for x in known)
    return 0 if known and joints[at] > max(min(m, n), 0 if sparse else SMALL) else at


def block(index: int, shape: tuple[int, int]) -> Product:
    """Return the product that is one block and nothing else."""
    return Product(1.0, (Unknown(index, shape),))


@functools.lru_cache
def pair_layout(rank: int, shape: tuple[int, int]) -> Layout:
    """Return the layout of a left block times a right one."""
    return Layout.of(
        [Product(1.0, (Unknown(0, (shape[0], rank), True), Unknown(1, (rank, shape[1]))))]
    )
