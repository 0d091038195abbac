"""One source of a heterogeneous problem, and the work that needs only it and the shared factor."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfkit.core import Array, Evaluation, Point, inner
from mfkit.fits import Fit


class Local(NamedTuple):
    """A source's own unknowns: scores (shared + unique rank, rows) and unique (its rank, n)."""

    scores: Array
    unique: Array

    def point(self, shared: Array) -> Point:
        """Return the two-factor point of the source, whose right block stacks both kinds."""
        return Point([self.scores, np.concatenate([shared, self.unique])])

    def corrected(self, shared: Array) -> "Local":
        """Make `unique` orthogonal to `shared` without changing the product (lines 5 and 6)."""
        overlap = np.linalg.lstsq(shared.T, self.unique.T)[0]
        scores = self.scores.copy()
        scores[: len(shared)] += overlap @ self.scores[len(shared) :]
        return Local(scores, self.unique - overlap.T @ shared)

    def multiplier(self, shared: Array, l2: float) -> Array:
        """Return the Lagrange multiplier of ``shared @ unique.T == 0``, under `l2` on the scores.

        Correcting changes the scores, and so their penalty. To first order that change is
        ``⟨multiplier, shared @ unique.T⟩``.
        """
        overlap = self.scores[: len(shared)] @ self.scores[len(shared) :].T
        return np.asarray(l2 * np.linalg.lstsq(shared @ shared.T, overlap)[0])


@dataclass(frozen=True)
class Source:
    """A data term that counts `weight` times, with the penalty `l2` on the source's unknowns."""

    fit: Fit
    unique_rank: int
    weight: float
    l2: float

    def measure(self, shared: Array, local: Local) -> Evaluation:
        """Return the source's part of the objective, and its squared error in the second field."""
        loss, error, resolution = self.fit.measure(local.point(shared))
        penalty = self.l2 and self.l2 / 2 * sum(inner(x, x) for x in local)
        squared_error = error**2 * (self.fit.data.squared_norm or 1.0)
        return Evaluation(self.weight * loss + penalty, squared_error, self.weight * resolution)
