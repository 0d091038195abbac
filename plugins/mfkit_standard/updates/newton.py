"""Newton's method on each embedding of a block, with a separate step length for each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import Array, Block, FirstOf, Model, Problem, QuadraticModel, Update, epsilon
from mfkit_standard.updates.accelerated import AcceleratedGradient
from mfkit_standard.updates.anls import ANLS

# A step that fails is multiplied by `_SHRINK`, and tried again.
_SHRINK, _MOST_TRIES = 0.3, 14


@dataclass(frozen=True, repr=False)
class ColumnNewton(Update):
    """Minimise each column's Newton quadratic, and shorten its step until its cost falls.

    Columns are judged one by one, so a column with large numbers cannot hide another's failure. The
    state is the update that minimises the quadratics.
    """

    name = "column-newton"

    def accepts(self, problem: Problem, block: Block) -> bool:
        return (
            block.regularizer.separates("embedding")
            and block.regularizer.has_prox
            and not block.smooth
        )

    def is_safe(self, problem: Problem) -> bool:
        return True

    def init(self, problem: Problem, block: Block) -> Update:
        return FirstOf(ANLS(), _ByCurvature()).init(problem, block)[0]

    def apply(self, model: Model, block: Block, x: Array, state: Update) -> Array:
        def costs(z: Array) -> Array:
            return model.column_values(z) + _column_penalties(block, z)

        aim, before = state.apply(model.for_newton(), block, x, None), costs(x)
        allowed = before + 4 * epsilon(x.dtype) * np.abs(before)
        best, trial, failing, length = x.copy(), aim, np.ones(x.shape[1], bool), 1.0
        for _ in range(_MOST_TRIES):
            with np.errstate(all="ignore"):  # a step that overflows is one that fails
                passed = failing & (costs(trial) <= allowed)
            best[:, passed] = trial[:, passed]
            length *= _SHRINK
            # A column gives up once its step is too short to change its cost beyond rounding.
            visible = length * np.abs(aim - x) > epsilon(x.dtype) ** 0.6 * np.abs(x).max(axis=0)
            if not (failing := failing & ~passed & visible.any(axis=0)).any():
                break
            trial = block.project(x + length * (aim - x))
        return best


def _column_penalties(block: Block, x: Array) -> Array | float:
    """Return the regularizer's value on each column, or 0.0 if it is zero on all."""
    if block.penalty(x) == 0:
        return 0.0
    if form := block.closed_form:
        entries = form.l1 * np.abs(x) + form.l2 / 2 * x * x + form.l0 * (x != 0)
        return np.asarray(entries.sum(axis=0, dtype=np.float64))
    return np.array([block.penalty(x[:, j : j + 1]) for j in range(x.shape[1])])


class _ByCurvature(Update):
    """Proximal gradient steps on groups of columns whose curvatures are within a factor of 4.

    A prox takes one step length for all columns, which would be too short for most of them.
    """

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        return model.by_columns(x, lambda strip, at: self._solve(strip, block, x[:, at]))

    def _solve(self, model: QuadraticModel, block: Block, x: Array) -> Array:
        steps = AcceleratedGradient(steps=200, enough=1e-3)
        if model.shared:
            return steps.apply(model, block, x, None)
        out, sizes = x.copy(), np.trace(model.gram, axis1=1, axis2=2).astype(np.float64)
        # A column with no curvature would take an infinite step. So it gets a little curvature, in
        # proportion to its slope over its size.
        reach = np.abs(model.cross).max(axis=0) / np.where(x.any(axis=0), np.abs(x).max(axis=0), 1)
        groups = np.frexp(np.maximum(sizes, 1e-6 * reach))[1] // 2
        for group in np.unique(groups):
            at = groups == group
            part = QuadraticModel(model.gram[at], model.cross[:, at])
            damped = part.with_proximal_term(1e-6 * 4.0 ** int(group), x[:, at])
            out[:, at] = steps.apply(damped, block, x[:, at], None)
        return out
