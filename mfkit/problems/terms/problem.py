"""What every problem shares whose loss is a sum of terms."""

import collections
import copy
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from mfkit.core import (
    Array,
    Evaluation,
    Model,
    PartError,
    Point,
    Problem,
    Trait,
    TwoSidedModel,
    UnsupportedError,
)
from mfkit.core.block import Block
from mfkit.core.models.model import summed
from mfkit.core.run.result import Result, Status
from mfkit.data.intake.suspects import warn_of_units
from mfkit.data.labels import compare_labels
from mfkit.fits import OperatorFit
from mfkit.problems.pickling import PickledByArguments
from mfkit.problems.terms import diagnoses
from mfkit.problems.terms.axes import Axes, Components
from mfkit.problems.terms.balance import balancing_steps
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.linearization import Linearized
from mfkit.problems.terms.operands import Diagonal, Known, Product
from mfkit.problems.terms.start import random_values, revived
from mfkit.support.locks import cached_property
from mfkit.support.options import check_names, quote, withdraw_shortcuts


class TermsProblem(PickledByArguments, Problem):
    """A sum of losses, each on a sum of matrix products of the blocks. A subclass sets `terms`."""

    _terms: Sequence[FittedTerm]
    _follows_terms = True

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        formula = ["loss_model", "model", "measure", "evaluate", "penalty"]
        withdraw_shortcuts(cls, Problem, formula, ["_follows_terms"])
        withdraw_shortcuts(cls, Problem, ["finish"], ["_needs_start"])

    @property
    def terms(self) -> Sequence[FittedTerm]:
        """The terms of the loss."""
        return self._terms

    @cached_property
    def _positions(self) -> dict[int, list[int]]:
        """For each block, where its terms stand among `terms`."""
        positions = collections.defaultdict(list)
        for position, term in enumerate(self.terms):
            for index in term.layout.sides_of:
                positions[index].append(position)
        return positions

    def _terms_of(self, index: int) -> list[FittedTerm]:
        terms = self.terms
        return [terms[position] for position in self._positions[index]]

    @cached_property
    def axes(self) -> Axes:
        """Which axes of the blocks and of the data run over the same things."""
        return Axes(self.terms)

    @cached_property
    def components(self) -> list[Components]:
        """Each index that a product of factors sums over, with the factors that share it."""
        return list(self.axes.components())

    @cached_property
    def _balance(self) -> list[Callable[[Point], Point]]:
        return (
            balancing_steps(self.blocks, self.terms, self.components) if self._follows_terms else []
        )

    def balanced(self, point: Point) -> Point:
        """Return a point with the same predictions, whose `L2` penalties are lower.

        Parameters
        ----------
        point : Point
            The values of the blocks.
        """
        for step in self._balance:
            point = step(point)
        return point

    def __getstate__(self) -> dict[str, Any]:
        derived = {"axes", "components", "_balance", "_traits", "_labels"}
        return {name: x for name, x in super().__getstate__().items() if name not in derived}

    def loss_model(self, point: Point, index: int) -> Model:
        parts = [(term.weight, term.model(point, index)) for term in self._terms_of(index)]
        (weight, first), *others = parts
        if isinstance(first, TwoSidedModel) and not others:
            return TwoSidedModel(weight * first.left, first.right, weight * first.cross)
        return summed(parts)

    def measure(self, point: Point) -> Evaluation:
        loss = resolution = error = total = 0.0
        for term in self.terms:
            own = term.measure(point)
            loss += term.weight * own.objective
            resolution += term.weight * own.resolution
            if term.has_data:
                error += own.relative_error**2 * (term.fit.data.squared_norm or 1.0)
                total += term.fit.data.squared_norm
        return Evaluation(loss, math.sqrt(error / (total or 1.0)), resolution)

    @cached_property
    def _is_multilinear(self) -> bool:
        return not any(t.layout.is_repeated(i) for t in self.terms for i in t.layout.sides_of)

    @property
    def majorizes(self) -> bool:
        return self._majorizes

    @cached_property
    def _majorizes(self) -> bool:
        bounded = all(term.fit.bound is not None for term in self.terms)
        return bounded and self._is_multilinear and super().majorizes

    @property
    def unit(self) -> float:
        return self._unit

    @cached_property
    def _unit(self) -> float:
        if any(term.fit.bound is None for term in self.terms):
            return math.inf
        sizes = (
            t.weight * t.fit.data.largest_weight * max(map(abs, t.fit.data.extremes))
            for t in self.terms
        )
        return max(sizes) or math.inf

    @property
    def traits(self) -> frozenset[Trait]:
        return self._traits

    @cached_property
    def _traits(self) -> frozenset[Trait]:
        return frozenset(self._find_traits())

    def __copy__(self) -> Self:
        problem = super().__copy__()
        # A copy gets other blocks or terms, so it must derive these anew.
        for name in ("_traits", "_balance", "_majorizes", "_unit"):
            vars(problem).pop(name, None)
        return problem

    def _find_traits(self) -> Iterable[Trait]:
        yield Trait.BLOCK_MODELS
        if all(term.fit.bound is not None and term.layout.full is None for term in self.terms):
            yield Trait.SLACK
        if any(term.fit.loss.positive for term in self.terms):
            yield Trait.POSITIVE_LOSS
        if all(map(self._has_power_law, self.terms)):
            yield Trait.POWER_LAW
        if all(map(_fits_zero, self.terms)) and not any(block.pinned for block in self.blocks):
            yield Trait.ZERO_DATA
        if all(term.fit.loss.is_squared for term in self.terms):
            yield Trait.SQUARED_LOSS
        if any(
            term.has_data
            and term.layout.degree(None) > 1
            and term.layout.left
            and not term.shape[2:]
            for term in self.terms
        ):
            yield Trait.PRODUCTS
        if self._balance:
            yield Trait.BALANCING
        if self._follows_terms and all(term.is_linearizable for term in self.terms):
            yield Trait.TERMS
            if any(map(self._ties_blocks, self.terms)):
                yield Trait.TIED_BLOCKS

    def _ties_blocks(self, term: FittedTerm) -> bool:
        """Say whether a term can have a valley that steps on one block at a time do not follow."""
        summands = (each for each in term.layout.monomials if each.unknowns())
        operands = (operand for each in summands for operand in each.operands)
        return not term.shape[2:] and (
            any(side.indices[1:] for side in term.layout.sides.values())
            or any(isinstance(operand, Known) for operand in operands)
            or any(len(self.blocks[index].pinned) > 1 for index in term.layout.sides_of)
        )

    def _linearized(self, point: Point) -> Linearized:
        return Linearized(self.terms, point)

    def _has_power_law(self, term: FittedTerm) -> bool:
        fit = term.fit
        if fit.loss.powers is None or isinstance(fit, OperatorFit):
            return False
        with suppress(PartError):  # the solve will name a faulty regularizer
            return not self._advice_on_signs(term) and fit.data.extremes[0] >= 0
        return False

    def _advice_on_signs(self, term: FittedTerm) -> str:
        """Return advice on what could make the model of `term` negative, or "" if nothing."""
        for index in sorted(term.layout.sides_of):
            if not self.blocks[index].nonnegative:
                return f"Add NonNegative() to {self.blocks[index].name!r}."
        if any(map(_has_negative_constant, term.layout.monomials)):
            return "Its model must have no minus sign, and no known array with a negative entry."
        return ""

    def _check_signs(self) -> None:
        """Refuse a loss of nonnegative predictions on a model that may be negative."""
        for term in self.terms:
            if term.fit.loss.positive and (cure := self._advice_on_signs(term)):
                raise ValueError(f"{term.fit.loss!r} needs nonnegative factors. {cure}")

    @cached_property
    def _labels(self) -> dict[Hashable, Sequence[Any]]:
        return self.axes.labels([block.name for block in self.blocks])

    def _check_regularizer_labels(self) -> None:
        """Compare the labels that a regularizer has, as a graph may, with those of the data."""
        for index, block in enumerate(self.blocks):
            for own in block.whole_regularizer.terms:
                if (labels := getattr(own, "_labels", None)) is not None:
                    of_data = self._labels.get(self.axes.group((index, 1)))
                    compare_labels(repr(own), "the labels of the data", labels, "the data", of_data)

    def power_range(self, index: int) -> tuple[float, float]:
        """Return the two powers of an entry in the majorizer that multiplicative updates use.

        Parameters
        ----------
        index : int
            The block.

        Returns
        -------
        (float, float)
            The lower and the higher power. For the squared loss of two factors they are 1 and 2.
        """
        terms = self._terms_of(index)
        powers = [power for term in terms for power in term.fit.loss.powers or ()]
        degree = max(term.layout.degree(index) for term in terms)
        return degree * min(powers), degree * max(powers)

    def block_traits(self, index: int) -> frozenset[Trait]:
        terms = self._terms_of(index)
        traits = self._gram_traits([term.block_traits(index) for term in terms])
        unbounded = [term for term in terms if term.fit.bound is None]
        plain = (getattr(x.fit, "is_of_counts", False) and not x.layout.full for x in unbounded)
        linear = not any(term.layout.is_repeated(index) for term in terms)
        counts = unbounded and all(plain) and linear and Trait.COLUMN_GRAMS in traits
        return traits | {Trait.COUNTS} if counts else traits

    @staticmethod
    def _gram_traits(each: Sequence[frozenset[Trait]]) -> frozenset[Trait]:
        if len(each) == 1:
            return each[0]
        grams = {Trait.SHARED_GRAM, Trait.COLUMN_GRAMS}
        if not all(own & grams for own in each) or len({own - grams for own in each}) != 1:
            return frozenset()
        every = frozenset[Trait]().union(*each)
        return every - {Trait.SHARED_GRAM} if Trait.COLUMN_GRAMS in every else every

    def model_cost(self, index: int) -> float:
        return sum(term.product_cost(self.blocks[index].shape[0]) for term in self._terms_of(index))

    def with_slack(self, point: Point, alpha: float = 1.0) -> Self:
        if any(term.layout.full for term in self.terms):
            raise UnsupportedError("a slack needs a model in which every summand is a product.")
        problem = copy.copy(self)
        problem._set_terms([term.with_slack(point, alpha) for term in self.terms])
        return problem

    def _set_terms(self, terms: Sequence[FittedTerm]) -> None:
        self._terms = terms

    def _with_terms(
        self, terms: Sequence[FittedTerm], blocks: Sequence[Block] | None = None
    ) -> Self:
        """Return this model on other data, such as some of its rows or of its entries."""
        problem = self.with_blocks(self.blocks if blocks is None else blocks)
        for name in ("axes", "_labels"):
            vars(problem).pop(name, None)
        problem._set_terms(terms)
        return problem

    @property
    def _tables(self) -> dict[Hashable, int]:
        """The position of each term that has data, by its name."""
        return {
            at if x.name is None else x.name: at for at, x in enumerate(self.terms) if x.has_data
        }

    def _point_of(self, result: Any) -> Point:
        """Return the factors of a result as a point, or say that it is not one of this problem."""
        if not isinstance(result, Result):
            raise TypeError(f"result must be what solve returns, not {type(result).__name__}.")
        own = self.pack(Point(np.zeros(block.shape, np.float32) for block in self.blocks))
        try:
            if (names := result.factors._fields) != own._fields and set(names) != set(own._fields):  # type: ignore[attr-defined]
                raise ValueError(f"its factors are {quote(names)}.")
            return self.as_point(result.factors)
        except (TypeError, ValueError) as error:
            reason = str(error).replace(" of init", "")
            raise ValueError(f"result belongs to another problem: {reason}") from None

    def _predict(self, result: Any, at: Any) -> Any:
        """Do `Result.predict` for this problem."""
        point, tables = self._point_of(result), self._tables
        if isinstance(at, Mapping):
            check_names("at", at, tables)
            return {name: self.terms[tables[name]].expected(point, x) for name, x in at.items()}
        found = {name: self.terms[i].expected(point, at) for name, i in tables.items()}
        return found if len(found) != 1 or Trait.SOURCES in self.traits else found.popitem()[1]

    def random_factors(self, random: np.random.Generator) -> Any:
        return self.pack(Point(random_values(self, self.terms, self.components, random)))

    def start(self, values: Iterable[Array], random: np.random.Generator) -> Point:
        point = self.feasible(values)
        if alive := revived(self, self.components, point, random):
            point = self.feasible(alive)
        diagnoses.warn_of_evasion(self, self.components, point, self._cure_for_evasion)
        if any(block.closed_form and block.closed_form.l2 for block in self.blocks[:3]):
            for term in (term for term in self.terms[:3] if term.fit.loss.is_squared):
                warn_of_units(term.fit.data)
        return point

    def _cure_for_evasion(self, index: int) -> str:
        """Return advice on how to keep the block `index` from growing without bound."""
        name = self.blocks[index].name
        return f"Bound {name!r}, for instance by adding UnitBall(), or penalize it too."

    def finish(self, result: Any, start: Point, best: Point) -> Any:
        if result.n_iter:
            diagnoses.warn_of_vanished(self, self.components, start, best)
            for term in self.terms:
                term.diagnose(best)
        if self._follows_terms and diagnoses.runs_away(self, self.components, best):
            return dataclasses.replace(result, status=Status.DIVERGED, stationarity=math.nan)
        return result

    def _needs_start(self, start: Point) -> bool:
        return any(self.penalty(start, index) > 0 for index in range(len(self.blocks)))

    def rank_one_parts(self, point: Point) -> tuple[Array, ...]:
        """Return the components of the first product of unknowns, by which runs are compared.

        Parameters
        ----------
        point : Point
            The values of the blocks.

        Returns
        -------
        (ndarray of shape (rank, m), ndarray of shape (rank, n))
            The outer product of the two arrays' rows k is the kth rank-one part of that product.
        """
        for term in self.terms:
            if term.shape[2:]:  # a tensor has a part for each axis
                return tuple(point[index] for index in term.layout.sides_of)
            left, right = term.layout.left, term.layout.right
            if left and right and (rows := left.unknown_rows & right.unknown_rows).any():
                return left.value(point)[rows], right.value(point)[rows]
        return np.empty((0, 1)), np.empty((0, 1))


def _fits_zero(term: FittedTerm) -> bool:
    """Say whether the data is zero, and the model has no known summand that stands in for it."""
    return not term.fit.data.squared_norm and term.layout.degree(None, min) > 0


def _has_negative_constant(monomial: Product) -> bool:
    known = [x.matrix for x in monomial.operands if isinstance(x, Known)]
    known += [x.entries for x in monomial.operands if isinstance(x, Diagonal)]
    return monomial.coefficient < 0 or any(array.min() < 0 for array in known)
