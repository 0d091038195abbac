"""ANLS: minimise over a whole block exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import Array, Block, Model, Update, epsilon, map_shards, split
from mfkit_hals import _pivoting
from mfkit_hals.hals import curvatures


@dataclass(frozen=True)
class ANLS(Update):
    """Solve the block's bounded least squares by block principal pivoting (Kim and Park).

    Takes bounds, `L2`, and `L1` where a bound fixes the sign.
    """

    name = "anls"

    def accepts(self, block: Block) -> bool:
        form = block.closed_form
        if form is None or form.l0 or form.keep is not None:
            return False
        return not form.l1 or form.low >= 0 or form.high <= 0

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        quadratic, form = model.quadratic(x), block.closed_form
        assert form is not None
        # A proximal term at the level of rounding makes a singular Gram matrix definite.
        ridge = 4 * len(x) * epsilon(x.dtype) * curvatures(quadratic.gram)
        gram = quadratic.gram + np.diag(ridge + form.l2)
        cross = quadratic.cross + ridge[:, None] * x - (form.l1 if form.low >= 0 else -form.l1)
        out = np.empty_like(x)
        map_shards(
            lambda start, stop: _pivoting.solve(
                gram, cross, form.low, form.high, x, out, start, stop
            ),
            split(x.shape[1], (len(x) ** 2 + 500) * x.size),
        )
        return out
