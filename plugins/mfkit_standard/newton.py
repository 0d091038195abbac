"""Newton's method on each column of a block, with a step length for each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import Array, Block, FirstOf, Model, Problem, QuadraticModel, Update, epsilon
from mfkit_standard.accelerated import AcceleratedGradient
from mfkit_standard.anls import ANLS

_SHRINK, _MOST_TRIES = 0.3, 14


@dataclass(frozen=True)
class ColumnNewton(Update):
    """Minimise each column's Newton model, and shorten that column's step until it descends.

    No column has a say in another's step, however much larger its numbers are.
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
            visible = length * np.abs(aim - x) > epsilon(x.dtype) ** 0.6 * np.abs(x).max(axis=0)
            if not (failing := failing & ~passed & visible.any(axis=0)).any():
                break
            trial = block.project(x + length * (aim - x))
        return best


def _column_penalties(block: Block, x: Array) -> Array | float:
    if block.penalty(x) == 0:
        return 0.0
    if form := block.closed_form:
        entries = form.l1 * np.abs(x) + form.l2 / 2 * x * x + form.l0 * (x != 0)
        return np.asarray(entries.sum(axis=0, dtype=np.float64))
    return np.array([block.penalty(x[:, j : j + 1]) for j in range(x.shape[1])])


class _ByCurvature(Update):
    """Proximal gradient steps on groups of columns that are alike in their curvature."""

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        return model.by_columns(x, lambda strip, at: self._solve(strip, block, x[:, at]))

    def _solve(self, model: QuadraticModel, block: Block, x: Array) -> Array:
        steps = AcceleratedGradient(steps=200, enough=1e-3)
        if model.shared:
            return steps.apply(model, block, x, None)
        out, sizes = x.copy(), np.trace(model.gram, axis1=1, axis2=2).astype(np.float64)
        # A column with no curvature is linear. It gets a little, so that its step is finite.
        reach = np.abs(model.cross).max(axis=0) / np.where(x.any(axis=0), np.abs(x).max(axis=0), 1)
        groups = np.frexp(np.maximum(sizes, 1e-6 * reach))[1] // 2
        for group in np.unique(groups):
            at = groups == group
            part = QuadraticModel(model.gram[at], model.cross[:, at])
            damped = part.pulled(1e-6 * 4.0 ** int(group), x[:, at])
            out[:, at] = steps.apply(damped, block, x[:, at], None)
        return out
