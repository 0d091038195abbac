"""Online factorization: the right factor follows running sums over batches of rows."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np

from mfkit.core import (
    Array,
    Block,
    Budget,
    FirstOf,
    Model,
    OuterLoop,
    Point,
    Problem,
    QuadraticModel,
    Trait,
    UnsupportedError,
    Update,
    check_count,
    check_number,
    epsilon,
)
from mfkit.problems import Factorization
from mfkit_standard.accelerated import AcceleratedGradient
from mfkit_standard.coding import coding
from mfkit_standard.default import without_prox
from mfkit_standard.hals import HALS
from mfkit_standard.pairwise import PairwiseCoordinates

# A batch is coded once a step lowers its objective by less than this fraction.
_CODED = 1e-3


class _Sums(NamedTuple):
    """The majorizers of earlier batches' losses, added up with the weights that are left to them.

    The two arrays are the Gram matrices and the cross term of a quadratic. Under a divergence
    they are the coefficients of the higher and the lower of two powers of each entry.
    """

    rows: float
    first: Any
    second: Any


@dataclass
class _State:
    batches: list[tuple[slice, Factorization]]
    update: Update
    memory: Any
    past: tuple[Any, ...]


@dataclass(frozen=True, kw_only=True)
class Online(OuterLoop):
    """Pass over the rows in batches, and update the right factor after each one.

    A batch is coded against the right factor, and its loss is replaced by a majorizer, whose size
    does not depend on the rows. The right factor minimises the sum of those (Mairal, Bach, Ponce
    and Sapiro; for divergences, Lefèvre, Bach and Févotte). One iteration is one pass.

    Parameters
    ----------
    batch_size : int
    forget : float
        The weight that is left to the past after one pass. A problem with fewer nonzero entries
        than the right factor has unknowns counts as that share of a pass.
    coding_steps : int
        The most steps that code one batch.
    past : tuple, optional
        The attribute `past` of this loop's state after a solve on earlier rows, to go on from it.
    """

    batch_size: int = 1024
    forget: float = 0.7
    coding_steps: int = 30
    past: tuple[Any, ...] | None = field(default=None, repr=False, compare=False)

    requires = (Trait.ROW_BATCHES,)

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size)
        check_count("coding_steps", self.coding_steps)
        check_number("forget", self.forget, 0, 1, "[]")

    def check(self, problem: Problem) -> None:
        super().check(problem)
        left, right = problem.blocks
        if left.fixed or right.fixed:
            raise UnsupportedError("Online learns both factors, but one of them is wholly fixed.")
        if left.shape[1] > self.batch_size and not left.whole_regularizer.separates("embedding"):
            raise UnsupportedError(
                f"{left.whole_regularizer!r} ties the rows together, so they cannot be taken in "
                "batches. Use per='embedding', or a batch_size that holds all rows."
            )
        if cast(Factorization, problem).fit.bound is None and not _has_powers(problem):
            raise UnsupportedError("Online needs a divergence, or a loss of bounded curvature.")

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        block = problem.blocks[1].movable
        update = without_prox()
        if block.regularizer.has_exact_prox:
            by_components = () if block.smooth else (HALS(sweeps=5), PairwiseCoordinates())
            update = FirstOf(*by_components, AcceleratedGradient())
        batches = cast(Factorization, problem).row_batches(self.batch_size)
        past = self.past or (0.0, 0.0, 0.0)
        if not self.past and len(batches) > 1:
            # The start counts as one batch, or the first would wipe out what it has no use for.
            sums = (point[0].shape[1], *_majorizer(cast(Factorization, problem), point))
            past = tuple(each / len(batches) for each in sums)
        return _State(batches, update, update.init(problem, block), past)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        whole, left, right = cast(Factorization, problem), point[0].copy(), point[1]
        count = left.shape[1]
        share = min(whole.data.nonzeros / right.size, 1.0) / count
        for rows, batch in state.batches:
            coded = self._code(batch, Point([left[:, rows].copy(), right]))
            left[:, rows], size = coded[0], rows.stop - rows.start
            kept, new = self.forget ** (share * size), (size, *_majorizer(batch, coded))
            sums = _Sums(*(kept * old + own for old, own in zip(state.past, new, strict=True)))
            # The sums stand for all of the problem's rows, as its regularizer expects.
            scale = count / sums.rows
            right = _minimise(whole, coded, scale * sums.first, scale * sums.second, state)
            state.past = tuple(sums)
        return Point([left, right])

    def _code(self, batch: Factorization, point: Point) -> Point:
        left, right = batch.blocks
        known = Block(right.name, right.shape, pinned=dict(enumerate(point[1])))
        problem = batch.with_blocks([left, known])
        loop, flat_is_final = coding(problem)
        state = loop.init(problem, point, Budget(self.coding_steps, math.inf))
        before = math.inf
        for _ in range(self.coding_steps):
            point = loop.step(problem, point, state)
            now = problem.evaluate(point).objective
            enough = _CODED * abs(now) * (1 if flat_is_final else 0.01)
            if loop.settled(state) and abs(before - now) <= enough:
                break
            before = now
        return point


def _has_powers(problem: Problem) -> bool:
    return {Trait.POSITIVE_LOSS, Trait.POWER_LAW} <= problem.traits


def _majorizer(batch: Factorization, point: Point) -> tuple[Array, Array]:
    """Return what a batch adds to the two arrays of `_Sums`."""
    x, model = point[1], batch.loss_model(point, 1)
    if not _has_powers(batch):
        quadratic = model.quadratic(x)
        return quadratic.gram, quadratic.cross
    (low, high), x = batch.power_range(1), _off_zero(x)
    rising, falling = model.gradient_parts(x)
    wide = x.astype(np.float64)
    return rising * wide ** (1 - high), np.maximum(falling, 0) * wide ** (1 - low)


def _off_zero(x: Array) -> Array:
    """Raise zeros a little, since a majorizer in powers could never leave them."""
    return np.asarray(np.maximum(x, epsilon(x.dtype) * (x.max() or 1.0)))


def _minimise(
    problem: Factorization, point: Point, first: Array, second: Array, state: _State
) -> Array:
    """Return the right factor that lowers the summed majorizers plus its regularizer."""
    block, x = problem.blocks[1], point[1]
    model: Model
    if _has_powers(problem):
        form = block.closed_form
        plain = form and not (form.l0 or form.keep or block.smooth)
        penalties = (form.l1, form.l2) if form and plain else (0.0, 0.0)
        best, curvature = _power_minimum(
            _off_zero(x), first, second, problem.power_range(1), penalties
        )
        x = block.fill(block.project(block.take(best).astype(x.dtype)))
        if plain:
            return x
        # Any other regularizer meets the parabolas that have the powers' minimum and curvature.
        grams = curvature.T[:, :, None] * np.eye(len(x))
        first, second = grams, curvature * best
    model = QuadraticModel(first.astype(x.dtype, copy=False), second.astype(x.dtype, copy=False))
    model = problem.seen_by_updates(model, point.replace(1, x), 1)
    improved = state.update.apply(model, block.movable, block.take(x), state.memory)
    return block.fill(block.checked(state.update, improved, block.take(x)))


def _power_minimum(
    x: Array, rising: Array, falling: Array, powers: tuple[float, float], penalties: Any
) -> tuple[Array, Array]:
    """Return where the sum of two powers is lowest, under an L1 and an L2, and its curvature."""
    (low, high), (l1, l2), wide = powers, penalties, x.astype(np.float64)
    # The penalties lie below the higher power, once that is at least as high as they are.
    top = max(high, 2.0) if l2 else high
    rising = rising * wide ** (high - top) + (l1 + l2 * wide) * wide ** (1 - top)
    ratio = np.divide(falling, rising, out=wide ** (top - low), where=rising > 0)
    best = ratio ** (1 / (top - low))
    typical = np.maximum(best, 1e-3 * best.mean() or 1.0)
    return best, (top - low) * rising * typical ** (top - 2)
