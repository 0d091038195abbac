"""One source of a heterogeneous problem: its data term, and the unknowns that are its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfkit.core import Array, Evaluation, Loss, Point, inner
from mfkit.data import check_domain
from mfkit.data.sources import Sources, typical_size
from mfkit.fits import Fit, fit_for
from mfkit.support.errors import warn

# Entries that differ in size by more than this are taken to be in different units.
_UNITS_APART = 100.0


class Local(NamedTuple):
    """The unknowns that belong to one source alone.

    Parameters
    ----------
    scores : ndarray of shape (shared rank + unique rank, m)
        The coefficients of the source's rows: first on the shared components, then on the unique.
    unique : ndarray of shape (unique rank, n)
        The unique components.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.problems import Local
    >>> local = Local(scores=np.array([[1.0], [2.0]]), unique=np.array([[3.0, 4.0]]))
    >>> local.corrected(shared=np.array([[1.0, 0.0]]))
    Local(scores=array([[7.],
           [2.]]), unique=array([[0., 4.]]))
    """

    scores: Array
    unique: Array

    def point(self, shared: Array) -> Point:
        """Return the source's model as a point of two blocks, as a `Fit` takes it.

        Parameters
        ----------
        shared : ndarray of shape (shared rank, n)
            The shared components.

        Returns
        -------
        Point
            The scores, and the shared components above the unique ones.
        """
        return Point([self.scores, np.concatenate([shared, self.unique])])

    def corrected(self, shared: Array) -> "Local":
        """Make the unique components orthogonal to the shared ones, and keep the prediction.

        The part of `unique` that `shared` spans is removed, and the shared scores make up for it.
        These are lines 5 and 6 of the paper's Algorithm 1. The unknowns of several sources may be
        stacked along a first axis.

        Parameters
        ----------
        shared : ndarray of shape (shared rank, n)
            The shared components.

        Returns
        -------
        Local
            The corrected unknowns, in new arrays of the same shapes.
        """
        rank, width = shared.shape
        overlap = np.linalg.lstsq(shared.T, self.unique.reshape(-1, width).T)[0].T
        overlap = overlap.reshape(*self.unique.shape[:-1], rank)
        scores = self.scores.copy()
        scores[..., :rank, :] += overlap.mT @ self.scores[..., rank:, :]
        return Local(scores, self.unique - overlap @ shared)


@dataclass(frozen=True)
class Source:
    """One source's part of the objective: its weighted loss, and the penalty on its unknowns.

    `HeterogeneousFactorization` builds these, and lists them in its `sources`.

    Parameters
    ----------
    fit : Fit
        The loss between the source's data and its model.
    unique_rank : int
        The number of its unique components.
    weight : float
        The factor on its loss, which is 1 unless the problem balances its sources.
    l2 : float
        The penalty ``l2/2`` on the squares of its scores and of its unique components.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> problem = mfkit.HeterogeneousFactorization([np.eye(3), np.eye(3)[:2]], 1, unique_rank=1)
    >>> source = problem.sources[1]
    >>> source.fit.data.shape, source.unique_rank, source.weight
    ((2, 3), 1, 1.0)
    """

    fit: Fit
    unique_rank: int
    weight: float
    l2: float

    def measure(self, shared: Array, local: Local) -> Evaluation:
        """Evaluate this source's part of the objective.

        Parameters
        ----------
        shared : ndarray of shape (shared rank, n)
            The shared components.
        local : Local
            The source's own unknowns.

        Returns
        -------
        Evaluation
            Its second field is the squared error, not a relative one, so that all three fields
            add up over the sources.
        """
        loss, error, resolution = self.fit.measure(local.point(shared))
        penalty = self.l2 and self.l2 / 2 * sum(inner(x, x) for x in local)
        squared_error = error**2 * (self.fit.data.squared_norm or 1.0)
        return Evaluation(self.weight * loss + penalty, squared_error, self.weight * resolution)


def source_terms(
    sources: Sources, loss: Loss, unique_ranks: Sequence[int], l2: float, balance: bool
) -> dict[int, Source]:
    """Return, by position, the `Source` for each of the checked `sources` that has data."""
    datas = {i: data for i, data in enumerate(sources.datas) if data}
    sizes = [size for data in datas.values() if (size := typical_size(data))]
    if not balance and sizes and max(sizes) > _UNITS_APART * min(sizes):
        warn(
            f"the sources' entries differ by a factor of {max(sizes) / min(sizes):.3g}, "
            "so the largest decide the shared factor. Pass balance=True to weigh them equally."
        )
    mean, terms = np.mean([data.squared_norm for data in datas.values()]), {}
    for i, data in datas.items():
        check_domain(data, loss, f"source {sources.names[i]!r}")
        weight = float(mean / data.squared_norm) if balance and data.squared_norm else 1.0
        terms[i] = Source(fit_for(data, loss), unique_ranks[i], weight, l2)
    return terms
