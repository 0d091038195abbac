"""The evidence bound of some tables, as a whole and as a function of one factor."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mfkit.core.discovery.matching import Trait, View
from mfkit.core.point import Point
from mfkit.problems.bayes.moments import Moments, moments, variance_factors
from mfkit.problems.bayes.table import Table
from mfkit.problems.terms.operands import Diagonal, sandwich
from mfkit.support.arrays import Array, column_inner

#: Each column's noise is drawn towards its table's as if by this many more entries.
PRIOR_COUNT = 3.0


class Belief(NamedTuple):
    """A factor's posterior, as `moments` describes it, and its prior.

    `prior` has a row for each component: its variance, in the factor's units, and its mean.
    """

    mean: Array
    basis: Array
    spreads: Array
    prior: Array

    def sums(self, units: Array) -> tuple[Array, Array]:
        """Return the second moments about the prior's mean, and the part that is uncertainty."""
        centred = (self.mean - self.prior[:, 1:]) / np.sqrt(units)
        unsure = self.basis * (self.spreads @ (1 / units)) @ self.basis.T
        return centred @ centred.T + unsure, unsure


class Local(NamedTuple):
    """The expected loss in one factor: its gradient, its Hessian, and that one's diagonal.

    `gram` is the sum of those blocks, in the factor's units, and ``curvatures(basis)`` has each
    one's diagonal along some axes. `by_columns` says that there is nothing between the blocks.
    """

    gradient: Callable[[], Array]
    hessian_product: Callable[[Array], Array]
    curvatures: Callable[[Array], Array]
    gram: Array
    by_columns: bool


@dataclass(frozen=True)
class Evidence(View):
    """The view of a `Bayesian` problem, through which its solver reads and changes a point.

    A point has each factor's mean, then their bases, their spreads and their priors, and last each
    table's noise variances.

    Parameters
    ----------
    tables : list
        For each term, its data and the sums over that.
    units : list of ndarray
        For each factor, the scale of the prior variance of each embedding.
    order : list of int
        The factors that may move, in the order in which a sweep takes them.
    offsets : set of int
        Those whose prior has a mean to learn.
    groups : list
        For each set of components that can be mixed, the factors of its two sides.
    by_column : bool
        Whether each column has its own noise.
    learns : bool, default=True
        Whether the priors and the noise may change. For new rows they may not.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.problems import Evidence
    >>> mfkit.Bayesian(mfkit.Factorization(np.eye(3), 2)).view(Evidence).groups
    [[[0], [1]]]
    """

    tables: list[Any]
    units: list[Array]
    order: list[int]
    offsets: set[int]
    groups: list[Any]
    by_column: bool
    learns: bool = True

    traits = (Trait.EVIDENCE,)

    @classmethod
    def of(cls, problem: Any) -> Self | None:
        view: Self | None = getattr(problem, "_evidence", None)
        return view

    def belief(self, point: Point, index: int) -> Belief:
        """Return a factor's posterior and prior.

        Parameters
        ----------
        point : Point
            Where.
        index : int
            The factor.

        Returns
        -------
        named tuple
            `mean`, `basis`, `spreads` and `prior`.
        """
        return Belief(*point.values[index : 4 * len(self.units) : len(self.units)])

    def believing(self, point: Point, index: int, belief: Belief) -> Point:
        """Return the point in which a factor has another posterior and prior.

        Parameters
        ----------
        point : Point
            Where.
        index : int
            The factor.
        belief : named tuple
            As `belief` returns it.

        Returns
        -------
        Point
        """
        places = {index + at * len(self.units): x for at, x in enumerate(belief)}
        return point.replace_many(
            {at: np.ascontiguousarray(x) for at, x in places.items() if x is not point[at]}
        )

    def _noise(self, point: Point, position: int) -> Array:
        return np.asarray(point[4 * len(self.units) + position][0])

    def _sides(self, point: Point, table: Table) -> list[Moments]:
        count = len(self.units)

        def of(side: int) -> Moments:
            def compute() -> Moments:
                own, uses = table.layout.sides[side], table.uses[side]
                return moments(own, uses, point, lambda i: self.belief(point, i)[1:3])

            indices = [i + at * count for i in table.uses[side] for at in range(3)]
            return point.remember_for(indices, (table, side), compute) if indices else compute()

        return [of(0), of(1)]

    def _errors(self, point: Point, table: Table) -> tuple[Array, Array]:
        """Return each column's squared error at the means, and its expected squared error."""

        def compute() -> tuple[Array, Array]:
            left, right = self._sides(point, table)
            errors, (p, q) = table.errors(left.mean, right.mean), variance_factors(left, right)
            return errors, errors + column_inner(table.weighted(1, p), q)

        indices = [i + at * len(self.units) for i in table.layout.sides_of for at in range(3)]
        return point.remember_for(indices, table, compute)

    def _bound(self, point: Point) -> float:
        """Return minus the evidence bound."""
        total = 0.0
        for position, table in enumerate(self.tables):
            noise, expected = self._noise(point, position), self._errors(point, table)[1]
            total += np.sum(expected / noise + table.counts * np.log(2 * math.pi * noise))
            total -= table.log_weights
            if self.by_column:  # the prior, at the table's best noise level
                ratios = table.units / noise
                total -= PRIOR_COUNT * np.log(ratios / ratios.mean()).sum()
        for index, units in enumerate(self.units):
            own = self.belief(point, index)
            (rank, length), variances = own.mean.shape, own.prior[:, 0]
            total += np.sum(own.sums(units)[0].diagonal() / variances) - rank * length
            total += length * (np.log(variances).sum() - 2 * np.linalg.slogdet(own.basis)[1])
            total -= np.log(own.spreads / units).sum()
        return float(total / 2)

    def with_best_noise(self, point: Point) -> Point:
        """Return the point with the noise variances that raise the bound most.

        Parameters
        ----------
        point : Point
            Where.

        Returns
        -------
        Point
        """
        found = {}
        for position, table in enumerate(self.tables):
            expected, old = self._errors(point, table)[1], self._noise(point, position)
            if self.by_column:
                usual = table.units / np.mean(table.units / old)
                noise = (expected + PRIOR_COUNT * usual) / (table.counts + PRIOR_COUNT)
            elif table.counts.any():
                noise = np.full_like(old, expected.sum() / table.counts.sum())
            else:
                noise = old
            least = np.minimum(1e-10 * self._level(table), old)  # exact data would give zero
            found[4 * len(self.units) + position] = np.maximum(noise, least)[None]
        return point.replace_many(found)

    def _level(self, table: Table) -> Array:
        """Return the noise variances under which the model would explain nothing."""
        return np.asarray(table.units * (table.totals[1].sum() / max(table.counts.sum(), 1) or 1.0))

    def local(self, point: Point, index: int) -> Local:
        """Return the expected loss as a function of one factor.

        It is the usual block model, with the other side's covariances added to its Gram matrices.

        Parameters
        ----------
        point : Point
            Where.
        index : int
            The factor.

        Returns
        -------
        named tuple
            `gradient`, `hessian_product`, `curvatures`, `gram` and `by_columns`.
        """
        parts = [
            self._local(point, position, side, index)
            for position, table in enumerate(self.tables)
            for side in (0, 1)
            if index in table.uses[side]
        ]
        return Local(
            lambda: np.sum([part.gradient() for part in parts], axis=0),
            lambda direction: np.sum([part.hessian_product(direction) for part in parts], axis=0),
            lambda basis: np.sum([part.curvatures(basis) for part in parts], axis=0),
            np.sum([part.gram for part in parts], axis=0),
            all(part.by_columns for part in parts),
        )

    def _local(self, point: Point, position: int, side: int, index: int) -> Local:
        table, precisions = self.tables[position], 1 / self._noise(point, position)
        use, sides = table.uses[side][index], self._sides(point, table)
        own, other = sides[side], sides[1 - side]

        def weighted(x: Array) -> Array:
            if side:
                return np.asarray(table.weighted(1, x) * precisions)
            return np.asarray(table.weighted(0, x * precisions))

        # An offset or a covariate meets only a few rows of the other side, and few of its axes.
        rows = np.flatnonzero(use.mixing.any(axis=1))
        met = other.basis[rows].any(axis=0)
        use, whole, axes = use._replace(mixing=use.mixing[rows]), other.mean, other.basis[:, met]
        other = Moments(whole[rows], axes[rows], other.spreads[met])
        doubts = weighted(other.spreads)

        def slope(x: Array, linear: bool) -> Array:
            pair = x, other.mean if linear else whole
            errors = table.slope(side, pair, other.mean, precisions, linear=linear)
            along = (other.basis if linear else axes).T @ x
            return np.asarray(use.backward(errors + other.basis @ (doubts * along)))

        def curvatures(basis: Array) -> Array:
            mixed = (use.mixing @ basis).T
            along = weighted((mixed @ other.mean) ** 2) + (mixed @ other.basis) ** 2 @ doubts
            return sandwich((), along, [each.T for each in use.squares[::-1]])

        sizes = sandwich((), self.units[index][None], use.squares)
        if side:
            shares = table.weighted(0, sizes * precisions)[0]
        else:
            shares = table.weighted(1, sizes)[0] * precisions
        gram = other.mean * shares @ other.mean.T
        gram += other.basis * (other.spreads @ shares) @ other.basis.T
        return Local(
            lambda: slope(own.mean, False),
            lambda direction: slope(use.forward(direction), True),
            curvatures,
            use.mixing.T @ gram @ use.mixing,
            all(isinstance(each, Diagonal) for each in use.after),
        )
