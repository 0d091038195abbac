"""Online factorization: the right factor is fitted to running sums over batches of rows."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
    refit,
)
from mfkit.problems import Bilinear
from mfkit_standard.plan import without_prox
from mfkit_standard.updates.accelerated import AcceleratedGradient
from mfkit_standard.updates.hals import HALS
from mfkit_standard.updates.pairwise import PairwiseCoordinates

# A batch's solve ends once a step gains less than this share of the objective.
_CODING_TOLERANCE = 1e-3


class _Sums(NamedTuple):
    """The sum of the majorizers of earlier batches' losses, each discounted by its age.

    Attributes
    ----------
    rows : float
        The number of rows behind the sums, discounted likewise.
    first, second : ndarray
        For a quadratic majorizer, its Gram matrices and its cross term. Under a divergence, the
        majorizer of each entry x of the right factor has the derivative
        ``first · x^(high − 1) − second · x^(low − 1)``, with the powers of `power_range`.
    """

    rows: float
    first: Any
    second: Any


@dataclass
class _State:
    """The batches, the right factor's update with its state (`memory`), and `_Sums` as a tuple."""

    batches: list[tuple[slice, Problem]]
    update: Update
    memory: Any
    past: tuple[Any, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class Online(OuterLoop):
    """An outer loop that passes over the rows in batches, and updates the right factor after each.

    For each batch, it solves for those rows of the left factor. It then adds a majorizer of the
    batch's loss to a running sum, whose size does not depend on the number of rows. The right
    factor is improved on that sum. One iteration is one pass over all rows, and the objective may
    rise.

    It takes a product of two factors on data in memory, under a divergence or a loss of bounded
    curvature. With more than one batch, the left factor's regularizer must treat each row by
    itself.

    Parameters
    ----------
    batch_size : int, default=1024
        The number of rows in a batch.
    forget : float, default=0.7
        The factor by which the running sum is discounted over one pass. 1 forgets nothing. If the
        data has fewer nonzero entries than the right factor has entries, the discount is that of
        the same fraction of a pass.
    coding_steps : int, default=30
        The most iterations of the solve for one batch's left factor.
    past : tuple, default=None
        The running sum of earlier rows under the same loss, to continue from. It is the attribute
        `past` of this loop's state, which an outer loop around this one can read, as `MiniBatchNMF`
        does. None starts a new sum.

    References
    ----------
    - J. Mairal, F. Bach, J. Ponce and G. Sapiro, "Online learning for matrix factorization and
      sparse coding", Journal of Machine Learning Research 11, 2010.
    - A. Lefèvre, F. Bach and C. Févotte, "Online algorithms for nonnegative matrix factorization
      with the Itakura-Saito divergence", IEEE Workshop on Applications of Signal Processing to
      Audio and Acoustics, 2011.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import Online
    >>> random = np.random.default_rng(0)
    >>> data = random.random((40, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> mfkit.solve(problem, Online(batch_size=10), seed=0, max_iter=5).relative_error < 0.1
    True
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
        if left.shape[1] > self.batch_size and not left.whole_regularizer.restricted(
            1, np.zeros(1, int)
        ):
            raise UnsupportedError(
                f"{left.whole_regularizer!r} ties the rows together, so they cannot be taken in "
                "batches. Use per='embedding', or a batch_size that holds all rows."
            )
        if Bilinear.required(problem).fit.bound is None and not _is_divergence(problem):
            raise UnsupportedError("Online needs a divergence, or a loss of bounded curvature.")
        _right_update(right.movable).check(problem, right.movable)
        if self.past and (found := np.shape(self.past[-1])) not in ((), right.shape):
            raise ValueError(
                f"past holds the sums for a right factor of shape {found}, but this problem's has "
                f"shape {right.shape}."
            )

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        block = problem.blocks[1].movable
        update = _right_update(block)
        batches = Bilinear.required(problem).row_batches(self.batch_size)
        past = self.past or (0.0, 0.0, 0.0)
        if not self.past and len(batches) > 1:
            # Seed the sums with the start's majorizer over all rows, at the weight of one batch.
            # Otherwise the first batch would set to zero every component that it does not use.
            sums = (point[0].shape[1], *_majorizer(problem, point))
            past = tuple(each / len(batches) for each in sums)
        return _State(batches, update, update.init(problem, block), past)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        data, left, right = Bilinear.required(problem).fit.data, point[0].copy(), point[1]
        count = left.shape[1]
        # The fraction of a pass for which one row counts in the discount.
        per_row = min(data.nonzeros / right.size, 1.0) / count
        for rows, batch in state.batches:
            start = Point([left[:, rows].copy(), right])
            coded = refit(
                batch, start, moving=[0], max_iter=self.coding_steps, tol=_CODING_TOLERANCE
            ).point
            left[:, rows], size = coded[0], rows.stop - rows.start
            kept, new = self.forget ** (per_row * size), (size, *_majorizer(batch, coded))
            sums = _Sums(*(kept * old + own for old, own in zip(state.past, new, strict=True)))
            # The regularizer is weighed against the loss of all rows, so scale the sums to that
            # many.
            scale = count / sums.rows
            right = _minimise(problem, coded, scale * sums.first, scale * sums.second, state)
            state.past = tuple(sums)
        return Point([left, right])


def _right_update(block: Block) -> Update:
    """Return the update that improves the right factor on a quadratic."""
    if not block.regularizer.has_exact_prox:
        return without_prox()
    by_components = () if block.smooth else (HALS(sweeps=5), PairwiseCoordinates())
    return FirstOf(*by_components, AcceleratedGradient())


def _is_divergence(problem: Problem) -> bool:
    """Say whether the loss is majorized by two powers of each entry, and not by a quadratic."""
    return {Trait.POSITIVE_LOSS, Trait.POWER_LAW} <= problem.traits


def _majorizer(batch: Problem, point: Point) -> tuple[Array, Array]:
    """Return what a batch adds to the two arrays of `_Sums`."""
    x, model = point[1], batch.loss_model(point, 1)
    if not _is_divergence(batch):
        quadratic = model.quadratic(x)
        return quadratic.gram, quadratic.cross
    (low, high), x = batch.power_range(1), _raised_from_zero(x)
    rising, falling = model.gradient_parts(x)
    wide = x.astype(np.float64)
    return rising * wide ** (1 - high), np.maximum(falling, 0) * wide ** (1 - low)


def _raised_from_zero(x: Array) -> Array:
    """Raise zeros slightly, since a multiplicative step could never move them."""
    return np.asarray(np.maximum(x, epsilon(x.dtype) * (x.max() or 1.0)))


def _minimise(problem: Problem, point: Point, first: Array, second: Array, state: _State) -> Array:
    """Return a right factor that lowers the summed majorizers plus its regularizer."""
    block, x = problem.blocks[1], point[1]
    model: Model
    if _is_divergence(problem):
        form = block.closed_form
        # Bounds, L1 and L2 are handled entry by entry, in closed form.
        plain = form and not (form.l0 or form.keep or block.smooth)
        penalties = (form.l1, form.l2) if form and plain else (0.0, 0.0)
        best, curvature = _power_minimum(
            _raised_from_zero(x), first, second, problem.power_range(1), penalties
        )
        x = block.fill(block.project(block.take(best).astype(x.dtype)))
        if plain:
            return x
        # For any other regularizer, replace each entry's majorizer by the parabola with the same
        # minimum and curvature, and run the update on that quadratic.
        grams = curvature.T[:, :, None] * np.eye(len(x))
        first, second = grams, curvature * best
    model = QuadraticModel(first.astype(x.dtype, copy=False), second.astype(x.dtype, copy=False))
    model = problem.seen_by_updates(model, point.replace(1, x), 1)
    improved = state.update.apply(model, block.movable, block.take(x), state.memory)
    return block.fill(block.checked(state.update, improved, block.take(x)))


def _power_minimum(
    x: Array, rising: Array, falling: Array, powers: tuple[float, float], penalties: Any
) -> tuple[Array, Array]:
    """Minimise each entry's majorizer plus L1 and L2 penalties. Also return the curvature there.

    `rising` and `falling` are `first` and `second` of `_Sums`.
    """
    (low, high), (l1, l2), wide = powers, penalties, x.astype(np.float64)
    # Majorize the penalties and the rising term, at x, by a multiple of one power. For L2 that
    # power must be at least 2.
    top = max(high, 2.0) if l2 else high
    rising = rising * wide ** (high - top) + (l1 + l2 * wide) * wide ** (1 - top)
    ratio = np.divide(falling, rising, out=wide ** (top - low), where=rising > 0)
    best = ratio ** (1 / (top - low))
    # The curvature may be infinite or zero at 0, so it is taken slightly above.
    typical = np.maximum(best, 1e-3 * best.mean() or 1.0)
    return best, (top - low) * rising * typical ** (top - 2)
