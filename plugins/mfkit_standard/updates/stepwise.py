"""Stepwise selection of each column's components, for `L0` with `NonNegative`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mfkit import NonNegative
from mfkit.core import (
    Array,
    Block,
    ClosedForm,
    Model,
    Problem,
    QuadraticModel,
    Trait,
    Update,
    check_count,
)
from mfkit.problems import Bilinear
from mfkit_standard.updates.anls import ANLS
from mfkit_standard.updates.newton import ColumnNewton

# The Newton steps that refit a column after a move.
_NEWTON_STEPS = 3


@dataclass(frozen=True, kw_only=True, repr=False)
class Stepwise(Update):
    """An update that drops, adds or swaps one component in each embedding, and refits the rest.

    It takes ``NonNegative() + L0(strength)``. Coordinate descent judges a component while the
    others stay fixed, and so keeps components that the others could replace. Here a Newton
    quadratic estimates each move's gain including the refit. A move is accepted only if the true
    objective falls.

    Parameters
    ----------
    tries : int, default=3
        The most moves that an embedding tries in one iteration, the most promising first.

    References
    ----------
    - M. A. Efroymson, "Multiple regression analysis", in Mathematical Methods for Digital
      Computers, Wiley, 1960.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import Stepwise
    >>> parts = np.array([[1.0, 0.0, 0.1], [0.0, 1.0, 0.0], [1.0, 1.0, 0.0]])
    >>> few = mfkit.NonNegative() + mfkit.L0(0.1)
    >>> problem = mfkit.Factorization([[2.0, 2.0, 0.0]], 3, left=few, fixed={"right": parts})
    >>> result = mfkit.solve(problem, mfkit.Alternating(Stepwise()), seed=0)
    >>> result.factors.left.round(3).tolist()
    [[0.0, 0.0, 2.0]]
    """

    tries: int = 3

    name = "stepwise"

    def __post_init__(self) -> None:
        check_count("tries", self.tries)

    def accepts(self, problem: Problem, block: Block) -> bool:
        form, index = block.closed_form, problem.index_of(block)
        by_columns = problem.view(Bilinear) and problem.block_traits(index) & {
            Trait.SHARED_GRAM,
            Trait.COLUMN_GRAMS,
        }
        plain = form and form.l0 and form == ClosedForm(low=0.0, l0=form.l0) and not block.smooth
        return bool(by_columns and plain)

    def is_safe(self, problem: Problem) -> bool:
        return True

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        assert block.closed_form is not None
        price, plain = block.closed_form.l0, Block(block.name, block.shape, NonNegative())

        def costs(z: Array) -> Array:
            return np.asarray(model.column_values(z) + price * np.count_nonzero(z, axis=0))

        x = _refit(model, plain, x, 1)
        best, before, waiting = x.copy(), costs(x), np.ones(x.shape[1], bool)

        def move(choice: int, strip: QuadraticModel, at: slice) -> Array:
            support = _next_supports(strip, x[:, at], price, choice, waiting[at])
            return _OnSupport(support).apply(strip, plain, x[:, at], None)

        for choice in range(self.tries):
            trial = model.for_newton().by_columns(x, partial(move, choice))
            waiting &= ((trial > 0) != (x > 0)).any(axis=0)
            if not waiting.any():
                break
            trial = _refit(model, plain, trial, _NEWTON_STEPS)
            passed = waiting & (costs(trial) < before)
            best[:, passed] = trial[:, passed]
            waiting &= ~passed
        return best


def _refit(model: Model, block: Block, x: Array, steps: int) -> Array:
    """Take Newton steps on the nonzero entries of `x`."""
    update = _OnSupport(x > 0)
    for _ in range(steps):
        x = ColumnNewton().apply(model, block, x, update)
    return x


@dataclass(frozen=True, eq=False, repr=False)
class _OnSupport(Update):
    """Minimise exactly over the entries in `support`, with the others at zero."""

    support: Array

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        def solve(strip: QuadraticModel, at: slice) -> Array:
            inside = self.support[:, at]
            pairs = inside.T[:, :, None] & inside.T[:, None, :] | np.eye(len(x), dtype=bool)
            apart = QuadraticModel(strip.gram * pairs, strip.cross * inside)
            return np.asarray(ANLS().apply(apart, block, x[:, at] * inside, None) * inside)

        return model.by_columns(x, solve)


def _next_supports(
    model: QuadraticModel, x: Array, price: float, choice: int, waiting: Array
) -> Array:
    """Return the supports after each `waiting` column's best move (`choice` 0), or next best.

    A column keeps its support if that move is not promising. `price` is the strength of `L0`.
    """
    support, slopes = x > 0, model.gradient(x)
    for j in np.flatnonzero(waiting):
        gram, inside = model.gram if model.shared else model.gram[j], np.flatnonzero(support[:, j])
        gains = _gains(gram.astype(np.float64), slopes[:, j], x[:, j], inside, price)
        order = np.argsort(-gains, axis=None)
        dropped, added = np.unravel_index(order[min(choice, len(order) - 1)], gains.shape)
        # The quadratic only approximates the loss, so also try a move that seems to lose a little.
        if gains[dropped, added] > -price / 4:
            support[inside[dropped : dropped + 1], j] = False
            support[added : added + 1, j] = True
    return np.asarray(support)


def _gains(gram: Array, slope: Array, x: Array, inside: Array, price: float) -> Array:
    """Return, at (i, j), the gain of dropping ``inside[i]``, adding j, and refitting the rest.

    The gain is that of the quadratic plus `price` for each nonzero entry. `inside` is the present
    support. An extra last row drops nothing, and an extra last column adds nothing.
    """
    sizes = np.sqrt(gram.diagonal())
    sizes = np.where(sizes > 0, sizes, 1.0)
    gram, slope, x = gram / sizes / sizes[:, None], slope / sizes, (x * sizes)[inside, None]
    inverse = np.linalg.inv(gram[np.ix_(inside, inside)] + 1e-10 * np.eye(len(inside)))
    # `overlaps` regresses every component on those inside, and `novelty` is the squared norm of
    # what that leaves. Dropping one inside and refitting costs x² / (2 · spread).
    overlaps, spreads = inverse @ gram[inside], inverse.diagonal()[:, None]
    novelty = np.maximum(gram.diagonal() - np.sum(gram[inside] * overlaps, axis=0), 1e-10)
    slopes = np.vstack([slope - x * overlaps / spreads, slope])
    curvatures = np.vstack([novelty + overlaps**2 / spreads, novelty])
    adding = np.where(
        slopes < 0, np.clip(slopes, -1e100, 0) ** 2 / (2 * curvatures) - price, -np.inf
    )
    adding[:, inside] = -np.inf
    gains = np.pad(adding, ((0, 0), (0, 1)))
    gains[:-1] += price - x**2 / (2 * spreads)
    gains[-1, -1] = -np.inf
    return gains
