"""Random batches of a problem's rows or columns, and its known entries, for stochastic solvers."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mfkit.core.discovery.matching import Trait, View
from mfkit.core.point import Point
from mfkit.core.problem import Problem
from mfkit.data.positions import known_entries
from mfkit.problems.terms.axes import TermAxis
from mfkit.problems.terms.rows import Rows, resampled
from mfkit.support.arrays import Array
from mfkit.support.errors import UnsupportedError


@dataclass(frozen=True)
class Sampling(View):
    """The view of a problem whose first table can be taken in parts. It must be in memory.

    Parameters
    ----------
    problem : Problem
        The whole problem.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.problems import Sampling
    >>> problem = mfkit.Factorization(np.ones((10, 4)), 2)
    >>> view, point = problem.view(Sampling), problem.as_point((np.ones((10, 2)), np.ones((2, 4))))
    >>> rows = view.draw(0, 3, np.random.default_rng(0))
    >>> batch, (part,) = view.batch(0, rows, point)
    >>> batch.measure(part).objective / problem.measure(point).objective
    0.3
    """

    problem: Any

    traits = (Trait.TERMS,)

    @classmethod
    def of(cls, problem: Any) -> Self | None:
        able = Trait.TERMS in problem.traits and hasattr(problem, "_with_terms")
        return cls(problem) if able and all(term.fit.data.local for term in problem.terms) else None

    def _rows(self, side: int) -> Rows:
        return Rows(self.problem, [TermAxis(next(iter(self.problem._tables.values())), side)])

    def draw(self, side: int, size: int, random: np.random.Generator) -> Array:
        """Return the positions of some different rows or columns, in order.

        Parameters
        ----------
        side : int
            0 for rows, and 1 for columns.
        size : int
            How many. If there are fewer, all are taken.
        random : numpy.random.Generator
            Such as `random_generator` gives.

        Returns
        -------
        ndarray of int
        """
        count = self._rows(side).count
        return np.sort(random.choice(count, min(size, count), replace=False))

    def batch(self, side: int, positions: Array, *points: Point) -> tuple[Problem, list[Point]]:
        """Return the problem on some rows or columns, with their weights and covariates.

        Parameters
        ----------
        side : int
            0 for rows, and 1 for columns.
        positions : ndarray of int
            Which of them.
        *points : Point
            Points of the whole problem.

        Returns
        -------
        problem : Problem
            Its loss is the sum over those lines alone. A block along them has only theirs.
        points : list of Point
            The points, cut likewise.
        """
        rows = self._rows(side)
        if tie := rows.tie(by_regularizers=False):
            raise UnsupportedError(f"{tie} ties the lines together, so they cannot be sampled.")
        return resampled(self.problem, [(rows, positions)]), [
            rows.taken(x, positions) for x in points
        ]

    def entries(self) -> tuple[Array, Array, Array]:
        """Return the known entries of the first table.

        Returns
        -------
        rows, columns, values : ndarray
            One item for each entry. The zeros of a plain sparse matrix are known too.
        """
        return known_entries(self.problem.terms[self._rows(0).lines[0].position].fit.data)
