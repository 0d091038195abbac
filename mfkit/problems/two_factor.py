"""What all problems with a left and a right factor share."""

import copy
import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from mfkit.core import Array, Block, Evaluation, Model, Point, Problem, Regularizer, check_choice
from mfkit.core.block import as_regularizer
from mfkit.core.run.result import Result, Status
from mfkit.data import as_dense, check_domain, warn_of_empty_lines
from mfkit.data.build import as_arguments
from mfkit.data.intake.checks import check_label_order
from mfkit.data.intake.pins import as_pinned, check_fixed_labels
from mfkit.data.intake.tables import as_table
from mfkit.fits import Fit, SlackFit
from mfkit.problems.pickling import PickledByArguments, fixed_argument
from mfkit.support.errors import warn


class Factors(NamedTuple):
    """`left` of shape (m, rank) and `right` of shape (rank, n)."""

    left: Array
    right: Array


class TwoFactorProblem(PickledByArguments, Problem):
    """A data term in the blocks "left" (0), which is held transposed, and "right" (1).

    Attributes
    ----------
    fit : Fit
    data : Data
    rank : int
    pull : float
        The weight of a term ``½‖left − right‖²``, which only a symmetric problem has.
    tied : bool
        The two blocks should start equal.
    """

    pull = 0.0
    tied = False

    def __init__(
        self,
        fit: Fit,
        rank: int,
        regularizers: Sequence[Regularizer | str | None],
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        self.fit, self.data, self.rank = fit, fit.data, rank
        pinned = self._pinned({} if fixed is None else fixed)
        self.blocks = tuple(
            Block(name, (rank, length), as_regularizer(name, given), pinned=pinned.get(name, {}))
            for name, length, given in zip(
                Factors._fields, self.data.shape, regularizers, strict=True
            )
        )
        if all(block.fixed for block in self.blocks):
            raise ValueError("both factors are wholly fixed, so there is nothing to solve.")
        check_domain(self.data, fit.loss)
        for block in self.blocks if fit.loss.positive else ():
            if not block.nonnegative:
                raise ValueError(
                    f"{fit.loss!r} needs nonnegative factors. Add NonNegative() to {block.name!r}."
                )
        warn_of_empty_lines(self.data, [i for i in (0, 1) if not self.blocks[i].fixed])

    def _pinned(self, fixed: Mapping[str, Any]) -> dict[str, dict[int, Array]]:
        if not isinstance(fixed, Mapping):
            raise TypeError("fixed must be a dict, such as {'right': known_components}.")
        pinned = {}
        for name, given in fixed.items():
            check_choice("factor", name, Factors._fields)
            side = Factors._fields.index(name)
            shape = self.rank, self.data.shape[side]
            pinned[name] = as_pinned(name, given, shape, self.data.dtype, side == 0)
            check_fixed_labels(name, given, self.data.labels[side], side)
        return pinned

    @property
    def majorizes(self) -> bool:
        return self.fit.bound is not None and super().majorizes

    @property
    def unit(self) -> float:
        if self.fit.bound is None:
            return math.inf
        return self.data.largest_weight * max(map(abs, self.data.extremes)) or math.inf

    def loss_model(self, point: Point, index: int) -> Model:
        return self.fit.model(point, index).pulled(self.pull, point[1 - index])

    def measure(self, point: Point) -> Evaluation:
        return self.fit.measure(point)

    def with_slack(self, point: Point, alpha: float = 1.0) -> Self:
        problem = copy.copy(self)
        exact = self.fit.exact if isinstance(self.fit, SlackFit) else self.fit
        problem.fit = SlackFit(exact, point, alpha)
        return problem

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
        for side, shape in enumerate([(m, rank), (rank, n)]):
            name = Factors._fields[side]
            table = as_table(title := f"the {name} factor of init", factors[side])
            check_label_order(title, table.labels, self.data.labels, [side])
            arrays.append(as_dense(title, table, self.data.dtype))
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
            if not (self.pull or self.blocks[0].pinned or self.blocks[1].pinned):
                self._warn_of_evasion(point)
        return point

    def _revived(self, point: Point, random: np.random.Generator) -> Sequence[Array]:
        """Give each zero row of the right factor a direction, without changing the product.

        A component that is zero on both sides has no gradient. The left block is updated first,
        and grows back along any direction that the right one offers. Tied blocks must stay equal,
        so there both get a small value.
        """
        left, right = point[0].copy(), point[1].copy()
        dead = ~right.any(axis=1)
        size = (self.data.squared_norm / self.rank) ** 0.25 / math.sqrt(right.shape[1])
        right[dead] = size * random.random((np.count_nonzero(dead), right.shape[1]))
        if self.tied:
            left[dead] = right[dead] = 0.1 * right[dead]
        else:
            left[dead] = 0
        return left, right

    def _rescaled_penalty(self, point: Point, index: int, scale: float) -> float:
        return self.blocks[index].total_penalty(scale * point[index].astype(np.float64))

    def _warn_of_evasion(self, point: Point) -> None:
        for index, (block, other) in enumerate([self.blocks, self.blocks[::-1]]):
            penalty = self.penalty(point, index)
            if not (penalty > 0 and self._rescaled_penalty(point, index, 0.5) < penalty):
                continue
            grown = self._rescaled_penalty(point, 1 - index, 2.0**100)
            if point[1 - index].any() and grown <= self.penalty(point, 1 - index):
                warn(
                    f"{block.whole_regularizer!r} on {block.name!r} can be evaded by shrinking "
                    f"that "
                    f"factor and growing {other.name!r}. Bound {other.name!r}, for instance by "
                    "adding UnitBall(), or penalize it too."
                )

    def _runs_away(self, point: Point, index: int) -> bool:
        """Say whether growing one block and shrinking the other lowers a negative penalty on."""
        if self.pull or self.blocks[1 - index].pinned or self.penalty(point, index) >= 0:
            return False
        totals = [
            self._rescaled_penalty(point, index, scale)
            + self._rescaled_penalty(point, 1 - index, 1 / scale)
            for scale in (1.0, 2.0, 2.0**20, 2.0**21)
        ]
        return totals[0] > totals[1] > totals[2] > totals[3] and totals[3] < 1.5 * totals[2]

    def finish(self, result: Result, start: Point, best: Point) -> Result:
        vanished = np.count_nonzero(~(best[0].any(axis=1) & best[1].any(axis=1)))
        penalized = self.penalty(start, 0) + self.penalty(start, 1) > 0
        if vanished and penalized and result.n_iter:
            warn(f"{vanished} of {self.rank} components vanished. Lower the penalty or the rank.")
        if self._runs_away(best, 0) or self._runs_away(best, 1):
            return dataclasses.replace(result, status=Status.DIVERGED)
        return result

    def _common_arguments(self) -> dict[str, Any] | None:
        if isinstance(self.fit, SlackFit):
            return None
        data, weights = as_arguments(self.data)
        sides = {block.name: block.whole_regularizer for block in self.blocks}
        common = {"data": data, "rank": self.rank, "fixed": fixed_argument(self.blocks), **sides}
        return common if weights is None else common | {"weights": weights}

    def __repr__(self) -> str:
        sides = "".join(f", {block.name}={block.whole_regularizer!r}" for block in self.blocks)
        return f"{type(self).__name__}(<{self.data.dtype} {self.data.shape}>, {self.rank}{sides})"
