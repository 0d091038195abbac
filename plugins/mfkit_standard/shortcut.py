"""An update that takes one Gram matrix for all columns wherever the model offers a good one."""

from dataclasses import dataclass
from typing import Any

from mfkit import Simplex
from mfkit.core import Array, Block, Model, Problem, Update


@dataclass(frozen=True)
class OnSharedGram(Update):
    """Run `fast` on the model's `approximated` quadratic or, where it has none, `exact` on itself.

    A Gram matrix for each column costs `rank` times as much as a gradient. Where the columns are
    much alike, a few more steps with one matrix are far cheaper.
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

    def apply(self, model: Model, block: Block, x: Array, state: tuple[Any, Any]) -> Array:
        if is_constraint_on_columns(block):
            model = model.up_to_column_scales()
        if quadratic := model.approximated(x):
            return self.fast.apply(quadratic, block, x, state[0])
        return self.exact.apply(model, block, x, state[1])


def is_constraint_on_columns(block: Block) -> bool:
    """Say whether the regularizer only restricts each column, so that its weight is immaterial."""
    form = block.closed_form
    if form is None:
        return type(block.regularizer) is Simplex and block.regularizer.per == "embedding"
    return not (form.l0 or form.l1 or form.l2) and form.keep is None
