"""One source of a heterogeneous problem, and the work that needs only it and the shared factor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from mfkit.core import Array, Evaluation, Point, inner
from mfkit.fits import Fit

_T = TypeVar("_T")

# The systems of a batch hold about this many numbers, so that they stay in cache.
_BATCH_NUMBERS = 2**17


class _Unknowns(NamedTuple):
    scores: Array
    unique: Array


class Local(_Unknowns):
    """A source's own unknowns: scores (shared + unique rank, rows) and unique (its rank, n)."""

    def point(self, shared: Array) -> Point:
        """Return the two-factor point of the source, whose right block stacks both kinds.

        The latest one is kept, with the products with the data that it remembers.
        """
        latest: tuple[Array, Point] | None = vars(self).get("latest")
        if latest is None or latest[0] is not shared:
            latest = shared, Point([self.scores, np.concatenate([shared, self.unique])])
            vars(self)["latest"] = latest
        return latest[1]

    def with_scores(self, shared: Array, scores: Array) -> "Local":
        """Return these unknowns with other scores, and what `point` knows of the components."""
        local = Local(scores, self.unique)
        vars(local)["latest"] = shared, self.point(shared).replace(0, scores)
        return local

    def __reduce__(self) -> tuple[Any, ...]:
        return Local, tuple(self)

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


@dataclass(frozen=True)
class InBatches(Generic[_T]):
    """Work for `Sites` that takes lists of sources and of their unknowns, and returns a list.

    The sources of a batch have one unique rank and one kind of Gram matrix, so that their small
    matrices can be stacked.
    """

    work: Callable[..., Sequence[_T]]

    def __call__(self, source: Source, shared: Array, local: Local, *message: Any) -> _T:
        return self.work([source], shared, [local], *message)[0]

    def over(
        self, sources: Sequence[Source], shared: Array, locals_: Sequence[Local], *message: Any
    ) -> list[_T]:
        """Return the answer for each source."""
        kinds: dict[tuple[int, bool], list[int]] = {}
        for i, source in enumerate(sources):
            kinds.setdefault((source.unique_rank, source.fit.shares_gram), []).append(i)
        answers: dict[int, _T] = {}
        for (unique_rank, shares_gram), members in kinds.items():
            rank = len(shared) + unique_rank
            size = max(_BATCH_NUMBERS // (shared.shape[1] * (rank if shares_gram else rank**2)), 1)
            for batch in (members[at : at + size] for at in range(0, len(members), size)):
                own = self.work(
                    [sources[i] for i in batch], shared, [locals_[i] for i in batch], *message
                )
                answers.update(zip(batch, own, strict=True))
        return [answers[i] for i in range(len(sources))]
