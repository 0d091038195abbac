"""The parts of a model: it is a sum of products, and a product is a chain of operands."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np
import scipy.sparse

from mfkit.core import Array, Point
from mfkit.data import Data, as_data
from mfkit.data.labels import NO_LABELS, Labels
from mfkit.support.arrays import multiply
from mfkit.support.errors import UnsupportedError
from mfkit.support.locks import cached_property

# Up to this size a Gram matrix is cheap to form and to decompose.
SMALL = 300


@dataclass(frozen=True, eq=False)
class Known:
    """A constant ndarray or SciPy sparse array.

    `broadcasts` marks a vector of ones that was inserted to repeat a row or a column in a sum.
    """

    matrix: Any
    labels: Labels = NO_LABELS
    broadcasts: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def sparse(self) -> bool:
        return bool(scipy.sparse.issparse(self.matrix))

    @cached_property
    def T(self) -> "Known":
        return Known(self.matrix.T, Labels(*self.labels[::-1]), self.broadcasts)

    @cached_property
    def _data(self) -> Data:
        return as_data(self.matrix, 0)

    def after(self, x: Array) -> Array:
        """Return ``x @ self``."""
        if self.sparse:
            return self._data.cross(1, x).astype(x.dtype, copy=False)
        return multiply(x, self.matrix)

    @cached_property
    def norm(self) -> float:
        """The spectral norm or, for a large matrix, a little more."""
        wide = self.matrix if self.shape[0] <= self.shape[1] else self.matrix.T
        wide = wide.astype(np.float64, copy=False)
        if wide.shape[0] <= SMALL:
            gram = wide @ wide.T
            return math.sqrt(
                max(np.linalg.eigvalsh(gram.toarray() if self.sparse else gram)[-1], 0)
            )
        x, size = np.random.default_rng(0).standard_normal(wide.shape[0]), 0.0
        for _ in range(50):  # power iteration, which approaches from below
            size = float(np.linalg.norm(x := wide @ (x @ wide / (size or 1.0))))
        return 1.03 * math.sqrt(size)

    def __reduce__(self) -> tuple[Any, ...]:
        return Known, (self.matrix, self.labels, self.broadcasts)


@dataclass(frozen=True, eq=False)
class Diagonal:
    """The diagonal matrix that scales the rows of what follows it, or the columns before it."""

    entries: Array
    labels: Sequence[Any] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    @property
    def T(self) -> "Diagonal":
        return self

    def after(self, x: Array) -> Array:
        """Return ``x @ self``."""
        return np.asarray(x * self.entries)

    @property
    def norm(self) -> float:
        return float(np.abs(self.entries).max())


@dataclass(frozen=True, eq=False)
class Unknown:
    """A factor or its transpose. `key` is the `Factor` or, within a problem, its block's index."""

    key: Any
    shape: tuple[int, int]
    transposed: bool = False

    @property
    def T(self) -> "Unknown":
        return Unknown(self.key, self.shape[::-1], not self.transposed)


@dataclass(frozen=True, eq=False)
class Bracket:
    """A sum that is cheaper to add up than to multiply out, as in ``H @ (W + V)``."""

    summands: tuple["Product", ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.summands[0].shape

    @property
    def T(self) -> "Bracket":
        return Bracket(tuple(summand.T for summand in self.summands))


@dataclass(frozen=True, eq=False)
class KhatriRao:
    """The other factors of a `CP`, as one matrix with a column for each of their combinations.

    `fibres` lists the positions of the only combinations that have data, or is None for all. With
    `remainder`, one more column is the sum of all those that are left out.
    """

    factors: tuple[Unknown, ...]
    fibres: tuple[Array, ...] | None = None
    remainder: bool = False

    @property
    def sizes(self) -> list[int]:
        return [factor.shape[0] for factor in self.factors]

    @property
    def shape(self) -> tuple[int, int]:
        count = math.prod(self.sizes) if self.fibres is None else len(self.fibres[0])
        return self.factors[0].shape[1], count + self.remainder

    @property
    def T(self) -> NoReturn:
        raise UnsupportedError("this needs the transpose of a model, which a CP does not have.")

    def of(self, blocks: Sequence[Array]) -> Array:
        """Return this matrix, given the factors as blocks of shape (rank, size)."""
        if self.fibres is None:
            return functools.reduce(
                lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), blocks
            )
        product = np.ones(self.shape, blocks[0].dtype)
        for block, positions in zip(blocks, self.fibres, strict=True):
            for own, component in zip(product, block, strict=True):
                own[: len(positions)] *= component[positions]
        if self.remainder:
            whole = np.prod([block.sum(axis=1, dtype=float) for block in blocks], axis=0)
            product[:, -1] = np.maximum(whole - product[:, :-1].sum(axis=1, dtype=float), 0)
        return product

    def contracted(self, y: Array, blocks: Sequence[Array], axis: int) -> Array:
        """Return the adjoint of `of` in one factor, applied to `y`. It needs all combinations."""
        rank, sizes = len(y), self.sizes
        if blocks[axis + 1 :]:
            y = (
                y.reshape(rank, math.prod(sizes[: axis + 1]), -1)
                @ self.of(blocks[axis + 1 :])[:, :, None]
            )
        if axis:
            y = self.of(blocks[:axis])[:, None] @ y.reshape(rank, -1, sizes[axis])
        return np.ascontiguousarray(y.reshape(rank, sizes[axis]))


Operand: TypeAlias = Known | Diagonal | Unknown | Bracket | KhatriRao
Operator: TypeAlias = Known | Diagonal


class Occurrence(NamedTuple):
    """One place of a block x in a product: ``coefficient · before @ x @ after``, or with x.T."""

    coefficient: float
    before: tuple[Operand, ...]
    transposed: bool
    after: tuple[Operand, ...]


@dataclass(frozen=True, eq=False)
class Product:
    """A number times a chain of matrices."""

    coefficient: float
    operands: tuple[Operand, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.operands[0].shape[0], self.operands[-1].shape[1]

    @property
    def T(self) -> "Product":
        return Product(self.coefficient, tuple(operand.T for operand in self.operands[::-1]))

    def joints(self) -> dict[int, int]:
        """Return the size that is summed over at each place where the chain can be cut in two."""
        full = [i for i, operand in enumerate(self.operands) if not isinstance(operand, Diagonal)]
        return {i: self.operands[i].shape[0] for i in full[1:]}

    def monomials(self) -> Iterator["Product"]:
        """Yield products without brackets, in which every summand of every bracket occurs.

        The first takes the first summand of each bracket, and each of the others departs from that
        in one bracket. To multiply several brackets out would take exponential time.
        """
        choices = [
            [each for summand in operand.summands for each in summand.monomials()]
            if isinstance(operand, Bracket)
            else [Product(1.0, (operand,))]
            for operand in self.operands
        ]
        firsts = [own[0] for own in choices]
        others = (
            [*firsts[:at], other, *firsts[at + 1 :]]
            for at, own in enumerate(choices)
            for other in own[1:]
        )
        for chosen in (firsts, *others):
            coefficient = self.coefficient * math.prod(each.coefficient for each in chosen)
            yield Product(coefficient, tuple(x for each in chosen for x in each.operands))

    def degree(self, index: int | None, pick: Callable[[Iterable[int]], int] = max) -> int:
        """Return the highest power of a block, or with ``pick=min`` the lowest. None counts all."""
        return sum(
            pick(summand.degree(index, pick) for summand in operand.summands)
            if isinstance(operand, Bracket)
            else sum(index in (None, key) for key in _keys(operand))
            for operand in self.operands
        )

    def unknowns(self) -> list[Any]:
        """Return the key of each unknown, in order of appearance and with repeats."""
        found: list[Any] = []
        for operand in self.operands:
            if isinstance(operand, Bracket):
                found += [key for summand in operand.summands for key in summand.unknowns()]
            else:
                found += _keys(operand)
        return found

    def occurrences(self, index: int) -> Iterator[Occurrence]:
        """Yield each place of the block `index`."""
        for at, operand in enumerate(self.operands):
            inner: list[Occurrence] = []
            if isinstance(operand, Bracket):
                inner = [each for s in operand.summands for each in s.occurrences(index)]
            elif isinstance(operand, Unknown) and operand.key == index:
                inner = [Occurrence(1.0, (), operand.transposed, ())]
            for coefficient, before, transposed, after in inner:
                before, after = self.operands[:at] + before, after + self.operands[at + 1 :]
                yield Occurrence(self.coefficient * coefficient, before, transposed, after)

    def mapped(self, change: Callable[[Operand], Operand]) -> "Product":
        """Return this product with `change` applied to each matrix, those in brackets too."""

        def changed(operand: Operand) -> Operand:
            if isinstance(operand, Bracket):
                return Bracket(tuple(summand.mapped(change) for summand in operand.summands))
            if isinstance(operand, KhatriRao):
                factors: Any = tuple(map(change, operand.factors))
                return dataclasses.replace(operand, factors=factors)
            return change(operand)

        return dataclasses.replace(self, operands=tuple(map(changed, self.operands)))

    def taken(self, rows: Array) -> "Product":
        """Return some rows of this product. An unknown that runs along them must get just those."""
        first, *rest = self.operands
        if isinstance(first, Diagonal):
            rest = list(Product(1.0, tuple(rest)).taken(rows).operands) if rest else rest
            first = Diagonal(first.entries[rows])
        elif isinstance(first, Known):
            first = Known(first.matrix[rows], broadcasts=first.broadcasts)
        elif isinstance(first, Unknown):
            first = dataclasses.replace(first, shape=(len(rows), first.shape[1]))
        elif isinstance(first, Bracket):
            first = Bracket(tuple(summand.taken(rows) for summand in first.summands))
        return Product(self.coefficient, (first, *rest))

    def value(self, point: Point) -> Array:
        """Return the product at `point`, as an array that nothing may write to."""
        product = chain_product([operator_at(operand, point) for operand in self.operands])
        return product if self.coefficient == 1 else self.coefficient * product


def _keys(operand: Operand) -> list[Any]:
    if isinstance(operand, KhatriRao):
        return [factor.key for factor in operand.factors]
    return [operand.key] if isinstance(operand, Unknown) else []


def operator_at(operand: Operand, point: Point) -> Operator:
    """Return the matrix that `operand` is at `point`."""
    if isinstance(operand, Unknown):
        return Known(point[operand.key].T if operand.transposed else point[operand.key])
    if isinstance(operand, KhatriRao):
        return Known(operand.of([point[key] for key in _keys(operand)]))
    if isinstance(operand, Bracket):
        return Known(functools.reduce(np.add, (each.value(point) for each in operand.summands)))
    return operand


def chain_product(operators: Sequence[Operator]) -> Array:
    """Multiply a chain from its narrowest dense matrix outwards, to form nothing large."""
    known = {at: x for at, x in enumerate(operators) if isinstance(x, Known)}
    if not known:
        return np.diag(np.prod([x.entries for x in operators if isinstance(x, Diagonal)], axis=0))
    start = min(known, key=lambda at: (known[at].sparse, min(known[at].shape)))
    x = known[start].matrix.toarray() if known[start].sparse else known[start].matrix
    return sandwich(operators[:start], x, operators[start + 1 :])


def sandwich(before: Sequence[Operator], x: Array, after: Sequence[Operator]) -> Array:
    """Return `x` with the chain `before` on its left and the chain `after` on its right."""
    for operator in after:
        x = operator.after(x)
    for operator in before[::-1]:
        x = operator.T.after(x.T).T
    return x
