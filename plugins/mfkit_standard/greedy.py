"""Greedy coordinate descent: in each column, move whichever coordinate gains most."""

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
    check_number,
    map_shards,
    split,
)
from mfkit_standard import _sweep
from mfkit_standard.hals import curvatures


@dataclass(frozen=True, kw_only=True)
class GreedyCoordinates(Update):
    """The GCD update of Hsieh and Dhillon. Takes the built-in regularizers that act on entries.

    Parameters
    ----------
    enough : float
        A column is done once its best move gains less than this fraction of the best first move
        in any column; their ε.
    """

    enough: float = 1e-3

    name = "gcd"

    def __post_init__(self) -> None:
        check_number("enough", self.enough, 0, 1, "()")

    def accepts(self, problem: Problem, block: Block) -> bool:
        return block.closed_form is not None and block.closed_form.keep is None

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        form = block.closed_form
        assert form is not None
        return model.by_columns(x, lambda strip, at: self._descend(strip, form, x[:, at]))

    def _descend(self, model: QuadraticModel, form: ClosedForm, x: Array) -> Array:
        rank, length = x.shape
        grams, out = model.gram.reshape(-1, rank, rank), np.empty(x.shape, x.dtype)
        arrays = grams, model.cross, curvatures(grams), np.ascontiguousarray(x), out
        form, edges = form._replace(keep=length), split(length, 200 * rank * x.size)

        def run(least: float, steps: int) -> float:
            return max(
                map_shards(
                    lambda a, b: _sweep.descend_greedily(*arrays, form, least, steps, a, b), edges
                )
            )

        run(self.enough * run(0.0, 0), rank**2)
        return out
