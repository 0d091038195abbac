"""Starting the products of any model from a method that splits one table into two factors."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfkit.core.block import Block
from mfkit.core.point import Point
from mfkit.core.problem import Problem
from mfkit.data.tiles import Tile
from mfkit.problems.terms.axes import Components, Place
from mfkit.problems.terms.block_models import linear_map
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.layout import Layout, Side, pair_layout
from mfkit.problems.terms.operands import Product
from mfkit.problems.terms.start import onto_simplices
from mfkit.problems.views import Bilinear
from mfkit.support.arrays import Array


class _Product(NamedTuple):
    """A product of unknowns, cut in two. `earlier` is what its term predicts without it."""

    term: FittedTerm
    halves: tuple[Side, ...]
    earlier: Point | None = None

    def cross(self, side: int, other: Array) -> Array:
        """Do `Data.cross` for what `earlier` leaves of the data, without forming that."""
        fit, earlier = self.term.fit, self.earlier
        if earlier is None or not fit.bound:
            return fit.data.cross(side, other)
        # Components that are zero on this side change no prediction, and their gradient is this.
        own = np.pad(earlier[side], ((0, len(other)), (0, 0)))
        pair = [own, np.vstack([earlier[1 - side], other], dtype=own.dtype)][:: 1 - 2 * side]
        return np.asarray(fit.model(Point(pair), side).gradient(own)[-len(other) :] / -fit.bound)

    def line_squares(self, side: int) -> Array:
        data = self.term.fit.data
        pair = self.earlier or Point(np.zeros((1, size), data.dtype) for size in data.shape)
        visited = data if self.earlier else data.stored_entries or data
        return visited.gather(side, _squares, [pair[side]], [pair[1 - side]])[0].ravel()


def _squares(tile: Tile, own: Array, other: Array) -> tuple[Array]:
    return (tile.line_sums((tile.values - tile.predict(own, other)) ** 2),)


class Joined:
    """The tables of products that share one half, joined along their other side.

    It has what `leading_singular_triples` reads of a `Data`. `shared` is the side of that half in
    the first table, and `sides` has it for each. `blocks` lists the blocks on either side.
    """

    def __init__(
        self, problem: Problem, products: Sequence[_Product], sides: Sequence[int]
    ) -> None:
        self._parts, self.shared = list(zip(products, sides, strict=True)), sides[0]
        datas = [product.term.fit.data for product in products]
        widths = [product.halves[1 - side].shape[1] for product, side in self._parts]
        self._cuts = np.cumsum(widths)[:-1]
        self.rank, length = products[0].halves[self.shared].shape
        self.shape = (sum(widths), length) if self.shared else (length, sum(widths))
        self.dtype, self.squared_norm = datas[0].dtype, sum(data.squared_norm for data in datas)
        self.known_share = float(np.average([data.known_share for data in datas], weights=widths))
        self.positive = any(product.term.fit.loss.positive for product in products)
        self.blocks: list[list[Block]] = [[], []]
        for product, side in self._parts:
            for at, half in ((self.shared, side), (1 - self.shared, 1 - side)):
                self.blocks[at] += [problem.blocks[i] for i in product.halves[half].indices]
        self.nonnegative = any(block.nonnegative for side in self.blocks for block in side)

    @property
    def mean(self) -> float:
        return float(np.mean([product.term.fit.data.mean for product, _ in self._parts]))

    def cut(self, x: Array) -> list[Array]:
        """Return each table's part of a block along the joined side."""
        return [np.ascontiguousarray(part) for part in np.split(x, self._cuts, axis=1)]

    def cross(self, side: int, other: Array) -> Array:
        if len(self._parts) == 1:  # joining would copy arrays of the factors' size
            return self._parts[0][0].cross(side, other)
        if side != self.shared:
            return np.hstack([product.cross(1 - own, other) for product, own in self._parts])
        parts = zip(self._parts, self.cut(other), strict=True)
        return np.asarray(sum(product.cross(own, part) for (product, own), part in parts))

    def line_squares(self, side: int) -> Array:
        """Return the squared norm of each row or column."""
        parts = [product.line_squares(side ^ own ^ self.shared) for product, own in self._parts]
        return np.asarray(sum(parts)) if side == self.shared else np.hstack(parts)

    def coefficients(self, side: int, other: Array) -> Array:
        """Return the block of one side that fits best, given that of the other."""
        return np.asarray(
            np.linalg.pinv(other @ other.T) @ self.cross(side, other.astype(self.dtype))
        )


def from_products(
    problem: Any, split: Callable[[Joined], Sequence[Array]], random: np.random.Generator
) -> tuple[Any, ...]:
    """Return factors in which `split` has given each product what the earlier ones leave."""
    if pair := problem.view(Bilinear):
        terms = [FittedTerm(pair.fit, pair_layout(problem.blocks[0].shape[0], pair.fit.data.shape))]
        values = [np.zeros(block.shape, pair.fit.data.dtype) for block in problem.blocks]
    else:
        matrices = (term for term in problem.terms if len(term.shape) == 2)
        terms = [term for term in matrices if term.has_data and term.fit.data.known_share]
        values = list(problem.unpack(problem.random_factors(random)))
    waiting, settled = _split_summands(terms)
    started: set[int] = set()
    while waiting:
        chosen = max((_sharing(waiting, side) for side in (0, 1)), key=len)
        products = []
        for (product, _), _ in chosen:
            summands = settled[product.term]
            earlier = Layout.of(summands).pair(Point(values)) if summands else None
            products.append(product._replace(earlier=earlier))
        table = Joined(problem, products, [side for _, side in chosen])
        shared = products[0].halves[table.shared]
        if started.issuperset(shared.indices) and shared.is_one_block:
            joined = table.coefficients(1 - table.shared, shared.value(Point(values)))
        else:
            found = split(table)
            joined = found[1 - table.shared]
            _assign(shared, found[table.shared], values)
        for ((product, monomial), side), part in zip(chosen, table.cut(joined), strict=True):
            _assign(product.halves[1 - side], part, values)
            started.update(monomial.unknowns())
            settled[product.term].append(monomial)
        taken = {id(entry) for entry, _ in chosen}
        waiting = [entry for entry in waiting if id(entry) not in taken]
    groups = getattr(problem, "components", [Components([[Place(0)], [Place(1)]])])
    return tuple(problem.pack(Point(onto_simplices(problem, groups, values))))


def _split_summands(
    terms: Sequence[FittedTerm],
) -> tuple[list[tuple[_Product, Product]], dict[FittedTerm, list[Product]]]:
    """Return the products of unknowns, and each term's other summands, such as its offsets."""
    products = []
    others: dict[FittedTerm, list[Product]] = {term: [] for term in terms}
    for term in terms:
        for monomial in term.layout.monomials:
            halves = tuple(Layout.of([monomial]).sides.values())
            if len(halves) < 2:
                continue
            if all(half.indices for half in halves):
                products.append((_Product(term, halves), monomial))
            else:
                others[term].append(monomial)
    return products, others


def _sharing(waiting: Sequence[tuple[_Product, Product]], side: int) -> list[tuple[Any, int]]:
    """Return the first product of each term that has one half of the very first, with its side."""
    first = waiting[0][0]
    wanted, found = first.halves[side], {first.term: (waiting[0], side)}
    for entry in waiting:
        for at, half in enumerate(entry[0].halves):
            if (half.indices, half.shape) == (wanted.indices, wanted.shape):
                found.setdefault(entry[0].term, (entry, at))
    return list(found.values())


def _assign(half: Side, target: Array, values: list[Array]) -> None:
    """Change the largest block of `half` so that the half comes closest to `target`."""
    index = max(half.indices, key=lambda index: values[index].size)
    x, target = values[index], np.asarray(target, values[index].dtype)
    if half.is_one_block:
        values[index] = np.ascontiguousarray(target)
        return
    from scipy.sparse.linalg import LinearOperator, lsqr  # slow to import

    point = Point(values)
    linear = linear_map(half, point, index)
    operator = LinearOperator(
        (target.size, x.size),
        lambda step: linear.forward(step.reshape(x.shape).astype(x.dtype)).ravel(),
        lambda rest: linear.backward(rest.reshape(target.shape).astype(x.dtype)).ravel(),
        dtype=x.dtype,
    )
    step = lsqr(operator, (target - half.value(point)).ravel(), iter_lim=50)[0]
    values[index] = x + step.reshape(x.shape).astype(x.dtype)
