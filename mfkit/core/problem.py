"""The problem interface: what is minimised, with no word on how."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from mfkit.core.arrays import Array
from mfkit.core.block import Block
from mfkit.core.model import Model
from mfkit.core.options import Part
from mfkit.core.point import Point

if TYPE_CHECKING:
    from mfkit.core.result import Result


class Evaluation(NamedTuple):
    """How good a point is. Objectives closer than `resolution` differ only by rounding."""

    objective: float
    relative_error: float
    resolution: float = 0.0


class Problem(Part, ABC):
    """Minimise a smooth function of the blocks plus a regularizer on each.

    A problem does not change once built, so several solves may share it.

    Attributes
    ----------
    blocks : tuple of Block
    default_start : str
        The registered initializer that `solve` uses when it is given no `init`.
    """

    blocks: tuple[Block, ...]
    default_start: str = "random"

    @abstractmethod
    def model(self, point: Point, index: int) -> Model:
        """Return the smooth part as a function of block `index`, the others held at `point`."""

    @abstractmethod
    def measure(self, point: Point) -> Evaluation:
        """Evaluate the smooth part alone."""

    @abstractmethod
    def pack(self, point: Point) -> tuple[Array, ...]:
        """Return a copy of `point` as users see it: a named tuple of factors."""

    @abstractmethod
    def unpack(self, factors: Any) -> Sequence[Array]:
        """Check a user's factors, and return a copy of them as the values of the blocks."""

    def penalty(self, point: Point, index: int) -> float:
        """Return the value of the regularizer of one block."""
        block = self.blocks[index]
        return point.remember(index, block, lambda: block.penalty(point[index]))

    def evaluate(self, point: Point) -> Evaluation:
        """Evaluate the whole objective."""
        smooth = point.remember(None, self, lambda: self.measure(point))
        penalty = sum(self.penalty(point, index) for index in range(len(self.blocks)))
        return smooth._replace(objective=smooth.objective + penalty)

    def start(self, values: Iterable[Array], random: np.random.Generator) -> Point:
        """Return the feasible point from which a solve that was given `values` begins."""
        point = Point(values)
        for index, block in enumerate(self.blocks):
            if self.penalty(point, index) == np.inf:
                point = point.replace(index, block.project(point[index].copy()))
        return point

    def finish(self, result: "Result", start: Point, best: Point) -> "Result":
        """Warn of anything suspect in `result`, and add what this kind of problem reports."""
        return result

    def with_blocks(self, blocks: Iterable[Block]) -> Self:
        """Return this problem with other regularizers; the data is shared."""
        problem = copy.copy(self)
        problem.blocks = tuple(blocks)
        return problem
