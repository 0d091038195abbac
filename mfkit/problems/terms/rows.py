"""The rows of a model, such as its samples: what runs along them, and the model on some of them."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

import numpy as np

from mfkit.core.block import Block
from mfkit.core.discovery.matching import Trait
from mfkit.core.point import Point
from mfkit.problems.terms.axes import Place, TermAxis, placed
from mfkit.problems.terms.operands import Unknown
from mfkit.problems.terms.problem import TermsProblem
from mfkit.support.arrays import Array

_Problem = TypeVar("_Problem", bound=TermsProblem)


class Rows:
    """The axes of blocks (`places`) and of terms (`lines`) that run along the given terms' axes."""

    def __init__(self, problem: TermsProblem, axes: Iterable[TermAxis]) -> None:
        groups = dict.fromkeys(map(problem.axes.group, axes))
        members = [axis for group in groups for axis in problem.axes.members[group]]
        self._problem = problem
        self.lines = [axis for axis in members if isinstance(axis, TermAxis)]
        self.places = [Place(*axis) for axis in members if not isinstance(axis, TermAxis)]

    @classmethod
    def each(cls, problem: TermsProblem) -> list["Rows"]:
        """Return the first table's rows, and those of each other table that has rows of its own."""
        group, tables = problem.axes.group, problem._tables.values()
        columns = {group(TermAxis(at, 1)) for at in tables}
        taken: set[Hashable] = set()
        found: list[Rows] = []
        for at in tables:
            own = group(TermAxis(at, 0))
            if not found or not (own in columns or taken & {own, group(TermAxis(at, 1))}):
                taken.add(own)
                found.append(cls(problem, [TermAxis(at, 0)]))
        return found

    @property
    def count(self) -> int:
        """How many rows there are."""
        position, side, _ = self.lines[0]
        return self._problem.terms[position].shape[side]

    def taken(self, point: Point, positions: Array) -> Point:
        """Return a point on the rows at some positions."""
        return point.replace_many({i: point[i].take(positions, axis) for i, axis, _ in self.places})

    def tie(self, *, by_regularizers: bool = True) -> str:
        """Name a regularizer or a term that ties the rows together, or return "" if none does."""
        problem, own = self._problem, {(place.index, place.axis) for place in self.places}
        if Trait.COUPLING in problem.traits:
            return "the symmetry"
        for index, axis in own if by_regularizers else ():
            block = problem.blocks[index]
            if not block.fixed and not block.whole_regularizer.restricted(axis, np.zeros(1, int)):
                return f"{block.whole_regularizer!r} on {block.name!r}"
        for position in {position for index, _ in own for position in problem._positions[index]}:
            term = problem.terms[position]
            inner = (
                (x.key, end ^ x.transposed) in own and not isinstance(axis, TermAxis)
                for monomial in term.layout.monomials
                for x, axes in placed(monomial, position)
                for end, axis in enumerate(axes if isinstance(x, Unknown) else ())
                if isinstance(x, Unknown)
            )
            if any(inner) or {TermAxis(position, 0), TermAxis(position, 1)} <= set(self.lines):
                return f"the term {term.formula}"
        return ""


def resampled(problem: _Problem, draws: Iterable[tuple[Rows, Array]]) -> _Problem:
    """Return a problem on the rows at some positions."""
    terms, blocks = list(problem.terms), list(problem.blocks)
    for rows, positions in draws:
        for position, side, _ in rows.lines:
            terms[position] = terms[position].taken(side, positions)
        for index, axis, _ in rows.places:
            blocks[index] = block_of_lines(blocks[index], axis, positions)
    return problem._with_terms(terms, blocks)


def block_of_lines(block: Block, axis: int, positions: Array) -> Block:
    """Return the block of some components (axis 0) or embeddings (axis 1)."""
    if axis:
        shape = (block.shape[0], len(positions))
        pinned = {k: x[positions] for k, x in block.pinned.items()}
    else:
        shape = len(positions), block.shape[1]
        pinned = {at: block.pinned[k] for at, k in enumerate(positions) if k in block.pinned}
    own = block.whole_regularizer
    return Block(block.name, shape, own.restricted(axis, positions) or own, pinned=pinned)
