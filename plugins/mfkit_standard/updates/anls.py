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
from mfkit_standard.kernels import _pivoting
from mfkit_standard.updates.hals import curvatures

# The least weight of the proximal term, relative to the diagonal of the Gram matrix.
_RIDGE = 1e-12


@dataclass(frozen=True, repr=False)
class ANLS(Update):
    """An update that solves a block's bounded least squares exactly, by principal pivoting.

    It takes `NonNegative`, `Box` and `L2`, and also `L1` if the bounds fix the sign of the entries.
    Under a loss other than the squared one, it minimises the block model's quadratic.

    References
    ----------
    - J. Kim and H. Park, "Toward faster nonnegative matrix factorization: a new algorithm and
      comparisons", International Conference on Data Mining, 2008.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import ANLS
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> solver = mfkit.Alternating(ANLS())
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=30)
    >>> result.relative_error < 0.01
    True
    """

    name = "anls"

    def accepts(self, problem: Problem, block: Block) -> bool:
        if (form := block.entrywise_form) is None or form.l0:
            return False
        return not form.l1 or form.low >= 0 or form.high <= 0

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        form = block.closed_form
        assert form is not None
        return model.by_columns(x, lambda strip, at: _solve(strip, form, x[:, at]))


def _solve(model: QuadraticModel, form: ClosedForm, x: Array) -> Array:
    rank, length = x.shape
    grams, out = model.gram.reshape(-1, rank, rank), np.empty(x.shape, x.dtype)
    # A tiny proximal term makes a singular Gram matrix definite. It must be larger than the
    # rounding error, or x would drift in the directions that the data does not determine.
    ridge = max(32 * rank * epsilon(x.dtype), _RIDGE) * curvatures(grams)
    cross = np.ascontiguousarray(ridge.T * x + model.cross)
    cross -= form.l1 if form.low >= 0 else -form.l1
    arguments = grams, ridge + form.l2, cross, form.low, form.high, np.ascontiguousarray(x), out
    edges = split(length, (rank**2 + 500) * x.size) if model.shared else [0, length]
    map_shards(lambda start, stop: _pivoting.solve(*arguments, start, stop), edges)
    return out
