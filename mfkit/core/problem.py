"""The problem interface: what is minimised, with no word on how."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from mfkit.core.block import Block
from mfkit.core.discovery.matching import Trait
from mfkit.core.discovery.roles import Role
from mfkit.core.model import Model
from mfkit.core.penalized import Penalized
from mfkit.core.point import Point
from mfkit.support.arrays import Array
from mfkit.support.errors import UnsupportedError
from mfkit.support.options import Part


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
    default_start : Role or str
        The role or name of the initializer that `solve` uses when it is given no `init`.
    has_models : bool
        `loss_model` works, so that updates can be alternated. Else the problem needs its own loops.
    """

    blocks: tuple[Block, ...]
    default_start: Role | str = Role.RANDOM_START
    has_models: bool = True

    @property
    def traits(self) -> frozenset[Trait]:
        """What this problem offers to parts. A subclass adds to ``super().traits``."""
        has_slack = type(self).with_slack is not Problem.with_slack
        return frozenset([Trait.BLOCK_MODELS] * self.has_models + [Trait.SLACK] * has_slack)

    def block_traits(self, index: int) -> frozenset[Trait]:
        """Say what structure the model of one block has. The defaults choose updates by it."""
        return frozenset()

    def model_cost(self, index: int) -> float:
        """Return about how many multiply-adds it takes to build the model of one block."""
        return 0.0

    def loss_model(self, point: Point, index: int) -> Model:
        """Return the loss as a function of block `index`, the others held at `point`."""
        raise UnsupportedError(f"{type(self).__name__} has no model of a single block.")

    def random_factors(self, random: np.random.Generator) -> Any:
        """Return what the start "random" means for this problem."""
        draws = (block.regularizer.draw(block.shape, random) for block in self.blocks)
        return self.pack(Point(draws))

    def completed(self, factors: Any, random: np.random.Generator) -> Any:
        """Return a start's factors with those drawn that it may leave out, and does."""
        return factors

    @abstractmethod
    def measure(self, point: Point) -> Evaluation:
        """Evaluate the loss alone. A point is measured often, so use `Point.remember`."""

    @abstractmethod
    def pack(self, point: Point) -> tuple[Any, ...]:
        """Return a copy of `point` as users see it: a named tuple of factors."""

    @abstractmethod
    def unpack(self, factors: Any) -> Sequence[Array]:
        """Check a user's factors, and return a copy of them as the values of the blocks."""

    def factor_labels(self) -> dict[str, Any] | None:
        """Return the labels of the factors' rows and columns, as `Result.labels` holds them."""
        return None

    def as_point(self, factors: Any) -> Point:
        """Return a user's factors as a point, as they are."""
        return Point(self.unpack(factors))

    @property
    def majorizes(self) -> bool:
        """Whether the quadratic of each model lies above it everywhere, so that steps descend."""
        return all(b.smooth is None or b.smooth.lipschitz is not None for b in self.blocks)

    @property
    def unit(self) -> float:
        """The curvature that a paper's constant 1 stands for; infinite where none is natural."""
        return np.inf

    def model(self, point: Point, index: int) -> Model:
        """Return the smooth part of the objective as a function of a block's free components."""
        return self.seen_by_updates(self.loss_model(point, index), point, index)

    def seen_by_updates(self, model: Model, point: Point, index: int) -> Model:
        """Return a `model` of a block's loss on the free components, with any smooth penalty."""
        block = self.blocks[index]
        if block.pinned:
            model = model.restricted(point[index], block.free)
        return Penalized(model, block, block.take(point[index])) if block.smooth else model

    def with_slack(self, point: Point, alpha: float = 1.0) -> Self:
        """Return this problem with models that fit a target, which is frozen at `point`.

        The objective stays the true one. `alpha` scales the curvature; at 1 the models majorize.
        """
        raise UnsupportedError(f"{type(self).__name__} has no slack variable.")

    def restored(self, point: Point) -> Point:
        """Return `point` made to meet, at no change of the loss, any constraint between blocks."""
        return point

    def gathered(self, point: Point) -> Point:
        """Return `point` with all its values in this process."""
        return point

    def fall(self, point: Point, index: int, model: Model, z: Array) -> float:
        """Return how far the objective falls if a block with this `model` moves to `z`."""
        block = self.blocks[index]
        x = block.take(point[index])
        return block.penalty(x) - block.penalty(z) - model.change(x, z)

    def prepare(self, solver: Any) -> Any:
        """Return the `OuterLoop` that the driver runs when `solver` is asked for."""
        return solver

    def penalty(self, point: Point, index: int) -> float:
        """Return the value of the regularizer of one block."""
        block = self.blocks[index]
        return point.remember(index, block, lambda: block.total_penalty(point[index]))

    def evaluate(self, point: Point) -> Evaluation:
        """Evaluate the whole objective."""
        objective, relative_error, resolution = self.measure(point)
        for index in range(len(self.blocks)):
            objective += self.penalty(point, index)
        return Evaluation(objective, relative_error, resolution)

    def start(self, values: Iterable[Array], random: np.random.Generator) -> Point:
        """Return the feasible point from which a solve that was given `values` begins."""
        point = Point(b.fill(b.take(x)) for b, x in zip(self.blocks, values, strict=True))
        for index, block in enumerate(self.blocks):
            if self.penalty(point, index) == np.inf:
                feasible = block.project(block.take(point[index]).copy())
                point = point.replace(index, block.fill(feasible))
        return point

    def finish(self, result: Any, start: Point, best: Point) -> Any:
        """Warn of anything suspect in a `Result`, and return it with what this problem adds."""
        return result

    def __copy__(self) -> Self:
        problem = object.__new__(type(self))
        vars(problem).update(vars(self))
        return problem

    def with_blocks(self, blocks: Iterable[Block]) -> Self:
        """Return this problem with other regularizers; the data is shared."""
        problem = copy.copy(self)
        problem.blocks = tuple(blocks)
        return problem
