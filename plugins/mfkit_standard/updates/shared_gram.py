"""An update that uses one Gram matrix for all columns wherever that is a good approximation."""

from dataclasses import dataclass
from typing import Any

from mfkit.core import Array, Block, Model, Problem, Update
from mfkit_standard.updates.pairwise import is_simplex_on_columns


@dataclass(frozen=True, repr=False)
class OnSharedGram(Update):
    """An update that chooses, at each step, between an approximate and the exact block model.

    With gaps, weights or a robust loss, each embedding has its own Gram matrix. Forming them all
    costs `rank` times as much as a gradient. If they are much alike, the block model offers a
    quadratic with one shared matrix, and a few more iterations on that are far cheaper. The
    regularizer must be convex.

    Parameters
    ----------
    fast : Update
        Runs on the shared quadratic, where `Model.approximated` offers one.
    exact : Update
        Runs on the block model itself otherwise.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import ANLS, HALS, OnSharedGram
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> solver = mfkit.Alternating(OnSharedGram(HALS(sweeps=5), ANLS()))
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=30)
    >>> result.relative_error < 0.01
    True
    """

    fast: Update
    exact: Update

    name = "on-shared-gram"

    def accepts(self, problem: Problem, block: Block) -> bool:
        return block.regularizer.convex and all(
            u.accepts(problem, block) for u in (self.fast, self.exact)
        )

    def init(self, problem: Problem, block: Block) -> tuple[Any, Any]:
        return self.fast.init(problem, block), self.exact.init(problem, block)

    def fused(self, state: tuple[Any, Any]) -> Any:
        return self.fast.fused(state[0])

    def apply(self, model: Model, block: Block, x: Array, state: tuple[Any, Any]) -> Array:
        if is_constraint_on_columns(block):
            model = model.up_to_column_scales()
        if quadratic := model.approximated(x):
            return self.fast.apply(quadratic, block, x, state[0])
        return self.exact.apply(model, block, x, state[1])


def is_constraint_on_columns(block: Block) -> bool:
    """Say whether the regularizer is only a constraint on each column by itself.

    Scaling one column's loss then does not change that column's minimum.
    """
    if form := block.entrywise_form:
        return not (form.l0 or form.l1 or form.l2)
    return is_simplex_on_columns(block.regularizer)
