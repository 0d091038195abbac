"""The problem interface: what is minimised, with no word on how."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from mfkit.core.block import Block
from mfkit.core.discovery.matching import Trait, View
from mfkit.core.discovery.roles import Role
from mfkit.core.models.model import Model, summed
from mfkit.core.models.penalty import SmoothPenalty
from mfkit.core.point import Point
from mfkit.support.arrays import Array
from mfkit.support.errors import UnsupportedError
from mfkit.support.options import Part

_View = TypeVar("_View", bound=View)


class Evaluation(NamedTuple):
    """How good a point is.

    Parameters
    ----------
    objective : float
        The objective or, from `Problem.measure`, the loss alone.
    relative_error : float
        ``‖data − prediction‖ / ‖data‖``.
    resolution : float, default=0.0
        The rounding error of `objective`. A smaller difference means nothing.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.ones((2, 2)), 1)
    >>> evaluation = problem.evaluate(problem.as_point([np.zeros((2, 1)), np.zeros((1, 2))]))
    >>> print(evaluation.objective, evaluation.relative_error)
    2.0 1.0
    """

    objective: float
    relative_error: float
    resolution: float = 0.0


class Problem(Part, ABC):
    """The base of problems: minimise a smooth loss of the blocks, plus a regularizer on each.

    A subclass sets `blocks`, and defines `measure`, `pack`, `unpack` and usually `loss_model`.
    `mfkit.testing.check_problem` tests it. A problem does not change once it is built, so several
    solves may share it.

    Attributes
    ----------
    blocks : tuple of Block
        The unknowns, in the order in which a sweep updates them.
    default_start : Role or str
        The role or name of the initializer that `solve` uses when it is given no `init`.
    has_models : bool
        Whether `loss_model` is defined. If it is not, the problem needs outer loops of its own.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.ones((2, 2)), 1, right=mfkit.L1(0.5))
    >>> point = problem.as_point([np.ones((2, 1)), np.zeros((1, 2)) + 2])
    >>> print(problem.measure(point).objective, problem.evaluate(point).objective)
    2.0 4.0
    """

    blocks: tuple[Block, ...]
    default_start: Role | str = Role.RANDOM_START
    has_models: bool = True
    #: Whether the loss is exactly a sum of terms, so that solvers may work on those directly.
    _follows_terms = False

    @property
    def traits(self) -> frozenset[Trait]:
        """The problem's traits, which parts may require. A subclass adds to ``super().traits``."""
        has_slack = type(self).with_slack is not Problem.with_slack
        return frozenset([Trait.BLOCK_MODELS] * self.has_models + [Trait.SLACK] * has_slack)

    def view(self, kind: type[_View]) -> _View | None:
        """Return the view of this kind, or None if the problem does not have that structure.

        Parameters
        ----------
        kind : type
            A subclass of `View`, such as `mfkit.problems.Bilinear`.
        """
        return kind.of(self)

    def block_traits(self, index: int) -> frozenset[Trait]:
        """Return the traits of one block's model, by which "auto" chooses its update.

        Parameters
        ----------
        index : int
            The block's position in `blocks`.
        """
        return frozenset()

    def index_of(self, block: Block) -> int:
        """Return the position in `blocks` of a block, or of the one that it is a form of.

        Parameters
        ----------
        block : Block
            A block as an update gets it, which may be transposed or lack its pinned components.
        """
        blocks, places = vars(self).get("_places", (None, None))
        if blocks is not self.blocks:
            places = {each.name: at for at, each in reversed(list(enumerate(self.blocks)))}
            vars(self)["_places"] = self.blocks, places
        return int(places[block.name])

    def model_cost(self, index: int) -> float:
        """Return about how many multiply-adds it takes to build one block's model.

        Parameters
        ----------
        index : int
            The block's position in `blocks`.
        """
        return 0.0

    def power_range(self, index: int) -> tuple[float, float]:
        """Return the two powers of an entry in the majorizer that multiplicative updates use.

        A problem that states `Trait.POWER_LAW` defines this.

        Parameters
        ----------
        index : int
            The block's position in `blocks`.
        """
        raise UnsupportedError(f"{type(self).__name__} lacks {Trait.POWER_LAW.value}.")

    def loss_model(self, point: Point, index: int) -> Model:
        """Return the loss as a `Model` of one whole block, without any smooth penalty.

        Parameters
        ----------
        point : Point
            The values at which the other blocks are held.
        index : int
            The block's position in `blocks`.
        """
        raise UnsupportedError(f"{type(self).__name__} has no model of a single block.")

    def random_factors(self, random: np.random.Generator) -> Any:
        """Return random factors as `pack` does. The start "random" uses them.

        Parameters
        ----------
        random : numpy.random.Generator
            The source of randomness.
        """
        draws = (block.regularizer.draw(block.shape, random) for block in self.blocks)
        return self.pack(Point(draws))

    def completed(self, factors: Any, random: np.random.Generator) -> Any:
        """Return a start with random values in place of any optional factors that it lacks.

        Parameters
        ----------
        factors : sequence or mapping of arrays
            The start, from a user or an initializer.
        random : numpy.random.Generator
            The source of randomness.
        """
        return factors

    @abstractmethod
    def measure(self, point: Point) -> Evaluation:
        """Return the `Evaluation` of the loss alone, without the regularizers.

        Parameters
        ----------
        point : Point
            Where to evaluate. One point is measured often, so cache with `Point.remember`.
        """

    @abstractmethod
    def pack(self, point: Point) -> tuple[Any, ...]:
        """Return a copy of a point as users see it: a named tuple of factors.

        Parameters
        ----------
        point : Point
            The values of the blocks.
        """

    @abstractmethod
    def unpack(self, factors: Any) -> Sequence[Array]:
        """Check a user's factors, and return copies of them as the values of the blocks.

        Parameters
        ----------
        factors : sequence of arrays
            The factors, in the shapes that `pack` returns.
        """

    def factor_labels(self) -> dict[str, Any] | None:
        """Return the labels of the factors' rows and columns, as `Result.labels` holds them."""
        return None

    def as_point(self, factors: Any) -> Point:
        """Return a user's factors as a `Point`, without making them feasible.

        Parameters
        ----------
        factors : sequence of arrays
            The factors, in the shapes that `pack` returns.
        """
        return Point(self.unpack(factors))

    @property
    def majorizes(self) -> bool:
        """Whether each block model's `quadratic` is a majorizer, so that steps descend."""
        return all(b.smooth is None or b.smooth.lipschitz is not None for b in self.blocks)

    @property
    def unit(self) -> float:
        """The curvature that counts as 1, such as the data's largest entry, or else infinity.

        Papers give constants such as a proximal weight of 1 for data of a certain size. Solvers
        multiply them by this, so that they do not depend on the data's units.
        """
        return np.inf

    def model(self, point: Point, index: int) -> Model:
        """Return the `Model` that updates get: loss plus smooth penalty, of the free components.

        Parameters
        ----------
        point : Point
            The values at which the other blocks are held.
        index : int
            The block's position in `blocks`.
        """
        return self.seen_by_updates(self.loss_model(point, index), point, index)

    def seen_by_updates(self, model: Model, point: Point, index: int) -> Model:
        """Restrict a model of the loss to a block's free components, and add its smooth penalty.

        Parameters
        ----------
        model : Model
            A function of the whole block, such as `loss_model` returns.
        point : Point
            The current point.
        index : int
            The block's position in `blocks`.
        """
        block = self.blocks[index]
        if block.pinned:
            model = model.restricted(point[index], block.free)
        if block.smooth is None:
            return model
        penalty = SmoothPenalty(block.smooth, block, block.take(point[index]))
        return summed([(1.0, model), (1.0, penalty)])

    def with_slack(self, point: Point, alpha: float = 1.0) -> Self:
        """Return this problem with block models that fit a slack by least squares.

        The objective stays the true one.

        Parameters
        ----------
        point : Point
            The point for which the slack is set to its best value, and then frozen.
        alpha : float, default=1.0
            The multiplier of the models' curvature. At 1 they are majorizers of the loss.
        """
        raise UnsupportedError(f"{type(self).__name__} has no slack variable.")

    def restored(self, point: Point) -> Point:
        """Return a point of the same loss that meets any constraint between the blocks.

        Parameters
        ----------
        point : Point
            A point, such as a sweep has just reached.
        """
        return point

    def gathered(self, point: Point) -> Point:
        """Return a point with all its values in this process.

        Parameters
        ----------
        point : Point
            A point, some of whose values may be on a cluster's workers.
        """
        return point

    def fall(self, point: Point, index: int, model: Model, z: Array) -> float:
        """Return how much the objective falls if one block moves to `z`.

        Parameters
        ----------
        point : Point
            The current point.
        index : int
            The block's position in `blocks`.
        model : Model
            What ``model(point, index)`` returned.
        z : ndarray of shape (free components, length)
            The block's new value.
        """
        block = self.blocks[index]
        x = block.take(point[index])
        return block.penalty(x) - block.penalty(z) - model.change(x, z)

    def prepare(self, solver: Any) -> Any:
        """Return the `OuterLoop` to run. A problem may wrap the solver in a loop that it needs.

        Parameters
        ----------
        solver : OuterLoop
            The solver that was asked for.
        """
        return solver

    def penalty(self, point: Point, index: int) -> float:
        """Return the value of one block's regularizer.

        Parameters
        ----------
        point : Point
            Where to evaluate.
        index : int
            The block's position in `blocks`.
        """
        block = self.blocks[index]
        return point.remember(index, block, lambda: block.total_penalty(point[index]))

    def evaluate(self, point: Point) -> Evaluation:
        """Return the `Evaluation` of the whole objective: the loss plus all regularizers.

        Parameters
        ----------
        point : Point
            Where to evaluate.
        """
        objective, relative_error, resolution = self.measure(point)
        for index in range(len(self.blocks)):
            objective += self.penalty(point, index)
        return Evaluation(objective, relative_error, resolution)

    def start(self, values: Iterable[Array], random: np.random.Generator) -> Point:
        """Return the feasible `Point` at which a solve begins.

        Parameters
        ----------
        values : iterable of ndarray
            A value for each block. It gets the pinned components, and is projected if need be.
        random : numpy.random.Generator
            The source of any randomness that a subclass needs.
        """
        return self.feasible(values)

    def feasible(self, values: Point | Iterable[Array]) -> Point:
        """Return the nearest point that has the pinned components, and meets every constraint.

        Parameters
        ----------
        values : iterable of ndarray
            A value for each block.
        """
        values = values.values if isinstance(values, Point) else values
        point = Point(b.fill(b.take(x)) for b, x in zip(self.blocks, values, strict=True))
        for index, block in enumerate(self.blocks):
            if self.penalty(point, index) == np.inf:
                feasible = block.project(block.take(point[index]).copy())
                point = point.replace(index, block.fill(feasible))
        return point

    def finish(self, result: Any, start: Point, best: Point) -> Any:
        """Return the result that the user gets. A subclass may add to it, or warn of a poor fit.

        Parameters
        ----------
        result : Result
            The result of the run.
        start, best : Point
            The run's first point, and its best one.
        """
        return result

    def _needs_start(self, start: Point) -> bool:
        """Say whether `finish` reads this start. If not, a run saves memory by dropping it."""
        return True

    def __copy__(self) -> Self:
        problem = object.__new__(type(self))
        vars(problem).update(vars(self))
        return problem

    def with_blocks(self, blocks: Iterable[Block]) -> Self:
        """Return a copy of this problem that has other blocks, and shares the data.

        Parameters
        ----------
        blocks : iterable of Block
            Blocks of the same shapes, with other regularizers or pinned components.
        """
        problem = copy.copy(self)
        problem.blocks = tuple(blocks)
        return problem

    def holding(self, point: Point, indices: Iterable[int]) -> Self:
        """Return a copy of this problem in which some blocks are fixed, without their penalties.

        Parameters
        ----------
        point : Point
            It has the values at which they are held.
        indices : iterable of int
            Their positions in `blocks`.
        """
        blocks = list(self.blocks)
        for index in (index for index in indices if not blocks[index].fixed):
            block = blocks[index]
            blocks[index] = Block(block.name, block.shape, pinned=dict(enumerate(point[index])))
        return self.with_blocks(blocks)
