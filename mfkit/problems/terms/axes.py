"""Which axes of a model run over the same things: its samples, its features, its components."""

import collections
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfkit.data.labels import compare_labels
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.operands import Diagonal, Known, Operand, Product, Unknown
from mfkit.problems.terms.tensor_term import TensorTerm
from mfkit.support.arrays import Array
from mfkit.support.locks import cached_property


class Place(NamedTuple):
    """One axis of the block `index`, or the part `at` of that axis."""

    index: int  # type: ignore[assignment]
    axis: int = 0
    at: slice = slice(None)

    def of(self, values: Any) -> Array:
        """Return a view of this part of the blocks' `values`, with this axis as its rows."""
        x: Array = values[self.index]
        return (x.T if self.axis else x)[self.at]


class TermAxis(NamedTuple):
    """The rows (side 0) or the columns (side 1) of the term at `position`."""

    position: int
    side: int
    of_term: bool = True  # which tells it from a block's axis


class Components(NamedTuple):
    """An index that a product of factors sums over, in every term that shares those factors.

    Each product multiplies one place from each of the `sides`, of which ``U @ U.T`` has only one.
    The components are `free` if no known array and no data lies along them, so that they can be
    reordered, and their scales moved from side to side. `penalties` lists for each side the axes of
    terms without data that run along them, as the rows of ``Term(0, H @ D)`` do.
    """

    sides: list[list[Place]]
    free: bool = True
    penalties: tuple[Sequence[TermAxis], ...] = ((), ())

    @property
    def places(self) -> list[Place]:
        return list({place[:2]: place for side in self.sides for place in side}.values())

    def alive(self, values: Any) -> list[Array]:
        """For each side, say of each component whether it has an entry that is not zero."""
        return [np.any([x.of(values).any(axis=1) for x in side], axis=0) for side in self.sides]


class Axes:
    """The groups of axes that a product sums over, a sum adds along, or a factor carries on.

    An axis is a pair of a block's index and 0 or 1, or else a `TermAxis`. Each axis is entered
    twice, with the parities 0 and 1. Two axes that meet in a product are joined with opposite
    parities, and so the parity tells the sides of a product apart.
    """

    def __init__(self, terms: Sequence[FittedTerm]) -> None:
        self._terms = terms
        self._parents: dict[Hashable, Hashable] = {}
        #: The known arrays along each axis, with their labels there and their term.
        self.known: list[tuple[Hashable, Any, FittedTerm]] = []
        #: The axes over which a term with data sums the product of two unknowns.
        self._summed: list[Hashable] = []
        #: For each such sum, the axes of the blocks that meet in it.
        self._products: list[list[tuple[int, int]]] = []
        self._of_blocks: dict[tuple[int, int], None] = {}
        for position, term in enumerate(terms):
            if isinstance(term, TensorTerm):
                self._enter_tensor(position, term)
            for monomial in () if isinstance(term, TensorTerm) else term.layout.monomials:
                self._enter(position, term, monomial)

    def _enter_tensor(self, position: int, term: TensorTerm) -> None:
        self._summed.append(components := object())
        self._products.append([(index, 0) for index in term.indices])
        for side, index in enumerate(term.indices):
            self._link((index, 0), components, 0)
            self._link((index, 1), TermAxis(position, side), 0)

    def _link(self, own: tuple[int, int], axis: Hashable, end: int) -> None:
        self._of_blocks[own] = None
        for parity in (0, 1):
            self._parents[self._root((own, parity))] = self._root((axis, parity ^ end))

    def _enter(self, position: int, term: FittedTerm, monomial: Product) -> None:
        previous = None
        for operand, axes in placed(monomial, position):
            if isinstance(operand, Unknown):
                for end, axis in enumerate(axes):
                    self._link((operand.key, end ^ operand.transposed), axis, end)
                if isinstance(previous, Unknown) and term.has_data:
                    self._summed.append(axes[0])
                    self._products.append(
                        [
                            (previous.key, 1 ^ previous.transposed),
                            (operand.key, 0 ^ operand.transposed),
                        ]
                    )
            elif isinstance(operand, Known):
                self.known += [(axes[end], operand.labels[end], term) for end in (0, 1)]
            elif isinstance(operand, Diagonal):
                self.known.append((axes[0], operand.labels, term))
                continue
            previous = operand

    def _root(self, node: Hashable) -> Hashable:
        parents = self._parents
        while (parent := parents.setdefault(node, node)) != node:
            parents[node] = node = parents[parent]
        return node

    def group(self, axis: Hashable) -> Hashable:
        """Return a key that `axis` shares with all axes that run over the same things."""
        return frozenset(self._root((axis, parity)) for parity in (0, 1))

    @cached_property
    def members(self) -> dict[Hashable, list[Any]]:
        """For each group, the axes of its blocks in order, and then those of its terms."""
        of_terms = (
            TermAxis(at, side)
            for at, term in enumerate(self._terms)
            for side in range(len(term.shape))
        )
        members = collections.defaultdict(list)
        for axis in (*sorted(self._of_blocks), *of_terms):
            members[self.group(axis)].append(axis)
        return members

    def components(self) -> Iterator[Components]:
        """Yield each set of components, in the order of the terms."""
        known = {self.group(axis) for axis, _, _ in self.known}
        tensors = [each for each in self._products if each[2:]]
        for group in dict.fromkeys(map(self.group, self._summed)):
            members, free = self.members[group], group not in known
            if any(each[2:] and each[0] in members for each in tensors):
                products = [each for each in self._products if each[0] in members]
                of_factors = [x for x in members if not isinstance(x, TermAxis)]
                yield _of_tensors(products, of_factors, free and len(of_factors) == len(members))
                continue
            sides, penalties = ([], []), ([], [])  # type: ignore[var-annotated]
            for axis in members:
                if not isinstance(axis, TermAxis):
                    sides[self._root((axis, 0)) != self._root((members[0], 0))].append(Place(*axis))
                elif self._terms[axis.position].has_data:
                    free = False
                else:
                    node = axis, axis.side
                    penalties[self._root(node) != self._root((members[0], 0))].append(axis)
            yield Components([side for side in sides if side], free, penalties)

    def labels(self, names: Sequence[str]) -> dict[Hashable, Sequence[Any]]:
        """Return the data's labels by group. Compare all labels within each, and name the block."""
        mentions: list[tuple[Hashable, Any, str]] = [
            (TermAxis(position, side), labels, _title(term))
            for position, term in enumerate(self._terms)
            for side, labels in enumerate(term.labels)
        ]
        found = {
            self.group(axis): labels for axis, labels, _ in mentions[::-1] if labels is not None
        }
        mentions += [(axis, x, f"a known array in {term.formula}") for axis, x, term in self.known]
        firsts: dict[Hashable, tuple[Any, str]] = {}
        for axis, labels, owner in (each for each in mentions if each[1] is not None):
            first, other = firsts.setdefault(group := self.group(axis), (labels, owner))
            along = [names[x[0]] for x in self.members[group][:1] if not isinstance(x, TermAxis)]
            what = f"the labels of {along[0]!r}" if along else "its labels"
            compare_labels(
                owner, what, labels, "an earlier one" if other == owner else other, first
            )
        return found


def _title(term: Any) -> str:
    """Return what messages call a term's data."""
    return f"the data of {term.formula if term.name is None else repr(term.name)}"


def _of_tensors(
    products: list[list[tuple[int, int]]], members: list[Any], free: bool
) -> Components:
    """Return components with a side for each axis of the largest tensor.

    Every product must take part in each side once. So a table's factor, whose partner is on one
    side, is on all of the others.
    """
    waiting = sorted(products, key=len, reverse=True)
    every = set(range(len(waiting[0])))
    sides_of = {axis: {side} for side, axis in enumerate(waiting[0])}
    while ready := next((x for x in waiting if sides_of.keys() & x), None):
        waiting.remove(ready)
        left = sorted(every.difference(*(sides_of.get(axis, ()) for axis in ready)))
        new = [axis for axis in ready if axis not in sides_of]
        sides_of |= {
            x: set(left[at : at + 1] if x != new[-1] else left[at:]) for at, x in enumerate(new)
        }
        free &= sorted(side for axis in ready for side in sides_of[axis]) == sorted(every)
    free &= all(sides_of.get(axis) for axis in members)
    sides = [[Place(*axis) for axis, own in sides_of.items() if side in own] for side in every]
    return Components(sides, free, ((),) * len(sides))


def placed(monomial: Product, position: int) -> Iterator[tuple[Operand, tuple[Hashable, Hashable]]]:
    """Yield each matrix of a product, with the axes along which its rows and its columns lie."""
    inner = (object() for _ in monomial.joints())
    axes: list[Hashable] = [TermAxis(position, 0), *inner, TermAxis(position, 1)]
    at = 0
    for operand in monomial.operands:
        start, at = at, at + (not isinstance(operand, Diagonal))
        yield operand, (axes[start], axes[at])
