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
from mfkit_standard.kernels import _column_kernels
from mfkit_standard.updates.hals import curvatures


@dataclass(frozen=True, kw_only=True, repr=False)
class GreedyCoordinates(Update):
    """An update that repeatedly minimises over the entry of each embedding that gains most.

    It takes the built-in regularizers that act entry by entry: `NonNegative`, `Box`, `L0`, `L1`,
    `L2` and their sums.

    Parameters
    ----------
    enough : float, default=0.001
        An embedding is done once its best move gains less than this fraction of the best first move
        of any embedding. This is ε in the paper.

    References
    ----------
    - C.-J. Hsieh and I. S. Dhillon, "Fast coordinate descent methods with variable selection for
      non-negative matrix factorization", ACM SIGKDD International Conference on Knowledge Discovery
      and Data Mining, 2011.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import GreedyCoordinates
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> solver = mfkit.Alternating(GreedyCoordinates())
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=100)
    >>> result.relative_error < 0.01
    True
    """

    enough: float = 1e-3

    name = "gcd"

    def __post_init__(self) -> None:
        check_number("enough", self.enough, 0, 1, "()")

    def accepts(self, problem: Problem, block: Block) -> bool:
        return block.entrywise_form is not None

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
            """Make up to `steps` moves in each column, and return the best first gain."""
            return max(
                map_shards(
                    lambda a, b: _column_kernels.descend_greedily(
                        *arrays, form, least, steps, a, b
                    ),
                    edges,
                )
            )

        best_gain = run(0.0, 0)
        run(self.enough * best_gain, rank**2)
        return out
