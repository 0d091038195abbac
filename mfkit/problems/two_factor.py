"""What all problems with a left and a right factor share."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfkit.core.arrays import Array, epsilon, inner
from mfkit.core.block import Block, as_regularizer
from mfkit.core.errors import warn
from mfkit.core.options import check_count
from mfkit.core.point import Point
from mfkit.core.problem import Evaluation, Problem
from mfkit.core.regularizer import Regularizer
from mfkit.core.result import Result
from mfkit.data import Data, as_data, as_dense


class Factors(NamedTuple):
    """`left` of shape (m, rank) and `right` of shape (rank, n)."""

    left: Array
    right: Array


class TwoFactorProblem(Problem):
    """A problem in the blocks "left" (0), which is held transposed, and "right" (1).

    Attributes
    ----------
    data : Data
    rank : int
    """

    def __init__(
        self,
        data: Any,
        rank: int,
        *,
        left: Regularizer | str | None = None,
        right: Regularizer | str | None = None,
    ) -> None:
        self.rank = check_count("rank", rank)
        self.data: Data = as_data(data, self.rank)
        self.blocks = tuple(
            Block(name, (self.rank, length), as_regularizer(name, given))
            for name, length, given in zip(
                Factors._fields, self.data.shape, (left, right), strict=True
            )
        )

    def cross(self, point: Point, index: int) -> Array:
        """Return the product of the data with the block other than `index`."""
        other = 1 - index
        return point.remember(
            other, (self.data, index), lambda: self.data.cross(index, point[other])
        )

    def overlap(self, point: Point) -> tuple[float, float]:
        """Return ``⟨data, left @ right⟩`` and ``‖left @ right‖²``."""
        # The right block's product is left over from a sweep; the left block's serves the next.
        index = 1 if point.remembers(0, (self.data, 1)) else 0
        return inner(self.cross(point, index), point[index]), inner(point.gram(0), point.gram(1))

    def squared_error(self, point: Point) -> Evaluation:
        """Evaluate ``½‖data − left @ right‖²``."""
        total, eps = self.data.squared_norm, epsilon(self.data.dtype)
        with_data, with_itself = self.overlap(point)
        error = total - 2 * with_data + with_itself
        # Terms of either sign may cancel within the model, so their sizes set the rounding error.
        sizes = inner(point.gram(0).diagonal()[None], point.gram(1).diagonal()[None])
        scale = max(total, sizes)
        if error < eps ** (2 / 3) * scale:
            return self.evaluation(self.data.squared_error(point[0], point[1]))
        return self.evaluation(error)._replace(resolution=eps * scale / 4)

    def evaluation(self, squared_error: float) -> Evaluation:
        """Return the evaluation for a squared error that was summed entry by entry."""
        total = self.data.squared_norm
        floor = (8 * epsilon(self.data.dtype)) ** 2 * total
        return Evaluation(squared_error / 2, math.sqrt(squared_error / (total or 1.0)), floor)

    def pack(self, point: Point) -> Factors:
        return Factors(point[0].T.copy(), point[1].copy())

    def unpack(self, factors: Any) -> Sequence[Array]:
        (m, n), rank = self.data.shape, self.rank
        if not isinstance(factors, tuple | list) or len(factors) != 2:
            raise TypeError(
                "init must be a name, an earlier result, or the two factors, of shapes "
                f"{(m, rank)} and {(rank, n)}."
            )
        arrays = []
        for name, given, shape in zip(
            Factors._fields, factors, [(m, rank), (rank, n)], strict=True
        ):
            arrays.append(as_dense(f"the {name} factor of init", given, self.data.dtype))
            if arrays[-1].shape != shape:
                raise ValueError(
                    f"the {name} factor of init must have shape {shape}, not {arrays[-1].shape}."
                )
        return np.ascontiguousarray(arrays[0].T), np.ascontiguousarray(arrays[1])

    def start(self, values: Iterable[Array], random: np.random.Generator) -> Point:
        point = super().start(values, random)
        if not (self.blocks[0].fixed or self.blocks[1].fixed):
            if not point[1].any(axis=1).all() and self.data.squared_norm > 0:
                point = super().start(self._revived(point, random), random)
            self._warn_of_evasion(point)
        return point

    def _revived(self, point: Point, random: np.random.Generator) -> Sequence[Array]:
        """Give each zero row of the right factor a direction, without changing the product.

        A component that is zero on both sides has no gradient. The left block is updated first,
        and grows back along any direction that the right one offers.
        """
        left, right = point[0].copy(), point[1].copy()
        dead = ~right.any(axis=1)
        size = (self.data.squared_norm / self.rank) ** 0.25 / math.sqrt(right.shape[1])
        left[dead] = 0
        right[dead] = size * random.random((np.count_nonzero(dead), right.shape[1]))
        return left, right

    def _warn_of_evasion(self, point: Point) -> None:
        for index, (block, other) in enumerate([self.blocks, self.blocks[::-1]]):
            penalty = self.penalty(point, index)
            if not (penalty > 0 and block.penalty(point[index] / 2) < penalty):
                continue
            y = point[1 - index].astype(np.float64)
            if y.any() and other.penalty(y * 2.0**100) <= self.penalty(point, 1 - index):
                warn(
                    f"{block.regularizer!r} on {block.name!r} can be evaded by shrinking that "
                    f"factor and growing {other.name!r}. Bound {other.name!r}, for instance by "
                    "adding UnitBall(), or penalize it too."
                )

    def finish(self, result: Result, start: Point, best: Point) -> Result:
        vanished = np.count_nonzero(~(best[0].any(axis=1) & best[1].any(axis=1)))
        penalized = self.penalty(start, 0) + self.penalty(start, 1) > 0
        if vanished and penalized and result.n_iter:
            warn(f"{vanished} of {self.rank} components vanished. Lower the penalty or the rank.")
        return result

    def __repr__(self) -> str:
        sides = "".join(f", {block.name}={block.regularizer!r}" for block in self.blocks)
        return f"{type(self).__name__}(<{self.data.dtype} {self.data.shape}>, {self.rank}{sides})"
