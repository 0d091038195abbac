"""Comparing components, and changing them in the ways that a model leaves free."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mfkit.core.discovery.matching import Trait
from mfkit.core.point import Point
from mfkit.problems.terms.axes import Components, Place, TermAxis
from mfkit.problems.terms.problem import TermsProblem
from mfkit.support.arrays import Array, epsilon, row_norms, unit_rows
from mfkit.support.locks import cached_property


def of_terms(function: str, problem: Any) -> TermsProblem:
    """Return `problem` if it is made of terms, and else say that `function` needs such a one."""
    if hasattr(problem, "_of_means"):
        raise TypeError(
            f"{function} does not take a Bayesian problem. Its result has its own intervals: call "
            "result.predict(factor, return_std=True)."
        )
    if not isinstance(problem, TermsProblem):
        raise TypeError(
            f"{function} takes a problem that is made of terms, not {type(problem).__name__}."
        )
    return problem


def line_scales(problem: TermsProblem, axis: Any, length: int) -> Array:
    """Return the root of the mean weight that the data gives to each place along an axis."""
    members = problem.axes.members[problem.axes.group(axis)]
    lines = [x for x in members if isinstance(x, TermAxis) and problem.terms[x.position].has_data]
    each = [problem.terms[position].line_weights(side) for position, side, _ in lines]
    return np.sqrt(np.mean(each, axis=0)) if each else np.ones(length)


class Freedom:
    """One set of components, and which changes of them the regularizers and known parts allow.

    A change is a matrix for each side, which multiplies that side's components. It must keep every
    prediction. It is allowed if trying it does not raise the penalties.
    """

    def __init__(self, problem: TermsProblem, group: Components, point: Point) -> None:
        self.problem, self.group, self._point = problem, group, point
        self.rank = len(group.places[0].of(point))
        self.is_tied = Trait.COUPLING in problem.traits or len(group.sides) == 1
        #: Which components may change, since no part of them is known.
        self.free = np.full(self.rank, group.free)
        for index, axis, at in group.places:
            pinned = np.isin(
                np.arange(problem.blocks[index].shape[0]), list(problem.blocks[index].pinned)
            )
            self.free &= not pinned.any() if axis else ~pinned[at]

    @cached_property
    def scales(self) -> dict[int, Array]:
        """For each block, the scales that take the units out of its components."""
        return {
            x.index: line_scales(self.problem, (x.index, 1 - x.axis), x.of(self._point).shape[1])
            for x in self.group.places
        }

    def on(self, problem: TermsProblem) -> Self:
        """Return this freedom, as found on the original data, for the same model on other rows."""
        vars(self).update(scales=self.scales, rotates=self.rotates, stretches=self.stretches)
        other = copy.copy(self)
        other.problem = problem
        return other

    def weighted(self, point: Point, places: Sequence[Place]) -> Array:
        """Return the components in some places side by side, in the problem's own weights."""
        return np.hstack([place.of(point) * self.scales[place.index] for place in places])

    def changed(self, point: Point, matrices: Sequence[Array]) -> Point:
        """Apply a change, given as a matrix over the free components for each side."""
        values = {place.index: point[place.index].copy() for place in self.group.places}
        # A factor may be on several sides of a tensor. What turns all sides alike turns it once.
        alike = all(matrix is matrices[0] for matrix in matrices)
        for side, matrix in zip(
            [self.group.places] if alike else self.group.sides, matrices, strict=False
        ):
            for x in (place.of(values) for place in side):
                x[self.free] = matrix @ x[self.free]
        return point.replace_many(values)

    def tried(self, point: Point, matrices: Sequence[Array]) -> Point | None:
        """Return the point after a change, or None if that raises the penalties."""
        new = self.changed(point, matrices)
        before, after = self._penalty(point), self._penalty(new)
        return new if after <= before + 100 * epsilon(point[0].dtype) * abs(before) else None

    def _penalty(self, point: Point) -> float:
        problem, indices = self.problem, {place.index for place in self.group.places}
        terms = (
            term for index in indices for term in problem._terms_of(index) if not term.has_data
        )
        total = sum(term.weight * term.measure(point).objective for term in dict.fromkeys(terms))
        return total + sum(problem.penalty(point, index) for index in indices)

    def turned(self, matrix: Array) -> list[Array]:
        """Return the change in which an orthogonal matrix acts on every side."""
        return [matrix] * len(self.group.sides)

    def on_side(self, matrix: Array, side: int = -1, other: int = 0) -> list[Array]:
        """Return the change in which a matrix acts on one side, and another makes up for it."""
        matrices = self.turned(np.eye(len(matrix)))
        matrices[other] = np.linalg.inv(matrix).T
        matrices[side] = matrix
        return matrices

    def _is_indifferent(self, matrices: Sequence[Array]) -> bool:
        before = self._penalty(self._point)
        after = self._penalty(self.changed(self._point, matrices))
        return math.isclose(before, after, rel_tol=epsilon(self._point[0].dtype) ** 0.6)

    @cached_property
    def rotates(self) -> bool:
        """Whether any rotation of the components is as good."""
        count = int(self.free.sum())
        rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((count, count)))[0]
        return (
            count > 1 and len(self.group.sides) <= 2 and self._is_indifferent(self.turned(rotation))
        )

    @cached_property
    def stretches(self) -> bool:
        """Whether any share of each component's scale among the sides is as good."""
        changes = (self.on_side(scale * np.eye(self.free.sum())) for scale in (1e-3, 1e3))
        return not self.is_tied and all(map(self._is_indifferent, changes))

    def with_signs(self, point: Point, signs: Array, side: int, other: int) -> Point:
        """Flip, on two sides, each free component whose sign is negative, where that is allowed."""
        for k in np.flatnonzero(signs < 0):
            flip = np.diag(np.where(np.arange(len(signs)) == k, -1.0, 1.0))
            point = self.tried(point, self.on_side(flip, side, other)) or point
        return point

    def rotated_onto(self, point: Point, reference: Point, places: Sequence[Place]) -> Point:
        """Turn the components, if that is free, to lie nearest to those of `reference`."""
        if not self.rotates:
            return point
        own, wanted = (self.weighted(each, places)[self.free] for each in (point, reference))
        mixing = np.linalg.lstsq(own.T, wanted.T)[0].T
        if self.stretches and np.linalg.cond(mixing) < 1e6:
            side = next(at for at, each in enumerate(self.group.sides) if places[-1] in each)
            return self.changed(point, self.on_side(mixing, side, 1 - side))
        left, _, right = np.linalg.svd(wanted @ own.T)
        return self.changed(point, self.turned(left @ right))

    def matched(self, point: Point, reference: Point, scores: int) -> tuple[Point, Array]:
        """Give the components the order, signs and norms of `reference`. Also return the cosines.

        They are compared on all sides but `scores`, which makes up for the changes.
        """
        from scipy.optimize import linear_sum_assignment

        sides = {at: x for at, x in enumerate(self.group.sides) if at != scores or self.is_tied}

        def cosines(point: Point) -> list[Array]:
            return [
                unit_rows(self.weighted(reference, side)) @ unit_rows(self.weighted(point, side)).T
                for side in sides.values()
            ]

        point = self.rotated_onto(point, reference, sides[max(sides)])
        alike = np.abs(np.prod(cosines(point), axis=0))[self.free][:, self.free]
        order = np.eye(len(alike))[linear_sum_assignment(alike, maximize=True)[1]]
        point = self.tried(point, self.turned(order)) or point
        for (at, side), each in zip(sides.items(), cosines(point), strict=True):
            point = self.with_signs(point, each.diagonal()[self.free], at, scores)
            if self.stretches:
                wanted = row_norms(self.weighted(reference, side))[self.free, 0]
                own = row_norms(self.weighted(point, side))[self.free, 0]
                ratios = np.divide(wanted, own, out=np.ones_like(own), where=own * wanted > 0)
                point = self.changed(point, self.on_side(np.diag(ratios), at, scores))
        return point, np.prod([each.diagonal() for each in cosines(point)], axis=0)


def aligned(problem: Any, points: Sequence[Point]) -> list[Point]:
    """Return the points, each turned onto the first wherever rotation is free."""
    turned = list(points)
    for group in getattr(problem, "components", ()):
        freedom = Freedom(problem, group, turned[0])
        turned[1:] = (freedom.rotated_onto(x, turned[0], group.sides[-1]) for x in turned[1:])
    return turned
