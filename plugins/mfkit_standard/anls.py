"""ANLS: minimise over a whole block exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import (
    Array,
    Block,
    ClosedForm,
    Model,
    Problem,
    QuadraticModel,
    Update,
    epsilon,
    map_shards,
    split,
)
from mfkit_standard import _pivoting
from mfkit_standard.hals import curvatures

_RIDGE = 1e-12


@dataclass(frozen=True)
class ANLS(Update):
    """Solve the block's bounded least squares by block principal pivoting (Kim and Park).

    Takes bounds, `L2`, and `L1` where a bound fixes the sign.
    """

    name = "anls"

    def accepts(self, problem: Problem, block: Block) -> bool:
        form = block.closed_form
        if form is None or form.l0 or form.keep is not None:
            return False
        return not form.l1 or form.low >= 0 or form.high <= 0

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        form = block.closed_form
        assert form is not None
        return model.by_columns(x, lambda strip, at: _solve(strip, form, x[:, at]))


def _solve(model: QuadraticModel, form: ClosedForm, x: Array) -> Array:
    rank, length = x.shape
    grams, out = model.gram.reshape(-1, rank, rank), np.empty(x.shape, x.dtype)
    # A proximal term makes a singular Gram matrix definite. It stands clear of rounding, which
    # would otherwise move x freely along the directions that the data leaves open.
    ridge = max(32 * rank * epsilon(x.dtype), _RIDGE) * curvatures(grams)
    cross = np.ascontiguousarray(ridge.T * x + model.cross)
    cross -= form.l1 if form.low >= 0 else -form.l1
    arguments = grams, ridge + form.l2, cross, form.low, form.high, np.ascontiguousarray(x), out
    edges = split(length, (rank**2 + 500) * x.size) if model.shared else [0, length]
    map_shards(lambda start, stop: _pivoting.solve(*arguments, start, stop), edges)
    return out
