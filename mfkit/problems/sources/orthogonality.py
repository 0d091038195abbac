"""The constraint that each source's unique components are orthogonal to the shared ones."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfkit.core import (
    Array,
    Block,
    ConflictError,
    Loss,
    Model,
    Point,
    QuadraticModel,
    epsilon,
    norm,
)
from mfkit.core.models.model import summed
from mfkit.problems.sources.source import Local
from mfkit.problems.terms.balance import ridge_of


@dataclass(frozen=True)
class Orthogonality:
    """The constraint ``shared @ unique.T == 0`` for each source.

    `blocks` are the shared components, and then each source's scores and unique components. If the
    constraint is not `wanted`, this object constrains nothing.
    """

    blocks: Sequence[Block]
    wanted: bool

    @property
    def constrained(self) -> list[int]:
        """The blocks of unique components that must be orthogonal to the shared ones."""
        return list(filter(self._constrains, range(2, len(self.blocks), 2)))

    def _constrains(self, index: int) -> bool:
        return self.wanted and index > 0 and index % 2 == 0 and self.blocks[index].shape[0] > 0

    def check(self, loss: Loss) -> None:
        """Refuse a loss or a regularizer that cannot hold together with the constraint."""
        if self.constrained and loss.positive:
            raise ConflictError(
                f"{loss!r} needs nonnegative factors, which cannot be orthogonal. Pass "
                "orthogonal=False, and NonNegative() as each of the three regularizers."
            )
        for each in (self.blocks[i] for index in self.constrained for i in (index, index - 1)):
            if ridge_of(each) is None:
                raise ConflictError(
                    f"{each.whole_regularizer!r} on {each.name!r} cannot be kept together with the "
                    "orthogonality, which is restored by changing that block. Pass "
                    "orthogonal=False."
                )

    def with_lagrangian(self, model: Model, point: Point, index: int) -> Model:
        """Return a block's `model` plus the constraint's Lagrangian term, which is linear.

        With it, a point that no update moves is stationary under the constraint.
        """
        slopes = []
        for own in self.constrained if index == 0 else filter(self._constrains, [index]):
            if ridge := ridge_of(self.blocks[own - 1]):
                multiplier = _multiplier(point[0], point[own - 1], ridge)
                slopes.append(multiplier @ point[own] if index == 0 else multiplier.T @ point[0])
        if not slopes:
            return model
        flat = np.zeros((len(point[index]),) * 2, point[index].dtype)
        return summed([(1.0, model), (1.0, QuadraticModel(flat, -np.sum(slopes, axis=0)))])

    def restored(self, point: Point) -> Point:
        """Correct each source that misses the constraint by more than rounding."""
        moved: dict[int, Array] = {}
        for index in point.remember(None, "skewed", lambda: self._skewed(point)):
            moved[index - 1], moved[index] = Local(point[index - 1], point[index]).corrected(
                point[0]
            )
        return point.replace_many(moved)

    def _skewed(self, point: Point) -> list[int]:
        shared, indices = point[0], self.constrained
        if not indices:
            return []
        each = [point.values[index] for index in indices]
        uniques = np.concatenate(each, dtype=np.float64)
        firsts = np.cumsum([0, *map(len, each[:-1])])
        overlaps, sizes = (
            np.add.reduceat(np.vecdot(x, x), firsts) for x in (uniques @ shared.T, uniques)
        )
        skewed = overlaps > sizes * (50 * epsilon(shared.dtype) * norm(shared)) ** 2
        return list(itertools.compress(indices, skewed))


def _multiplier(shared: Array, scores: Array, l2: float) -> Array:
    """Return the Lagrange multiplier of ``shared @ unique.T == 0``, under `l2` on the scores.

    The correction changes the scores, and so their penalty. To first order that change is
    ``⟨multiplier, shared @ unique.T⟩``.
    """
    overlap = scores[: len(shared)] @ scores[len(shared) :].T
    return np.asarray(l2 * np.linalg.lstsq(shared @ shared.T, overlap)[0])
