"""A-NAUM's prox-linear update."""

from dataclasses import dataclass
from typing import Any

from mfkit.core import Array, Block, Model, Problem, Update


@dataclass(frozen=True)
class ProxLinear(Update):
    """A proximal gradient step of length 1/(λ + μ), where a line search chooses μ.

    It needs no Lipschitz constant, except to guess a length where λ + μ is zero.
    """

    name = "prox-linear"

    def is_safe(self, problem: Problem) -> bool:
        return False

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        return block.descend(x, model.gradient(x), model.pull or model.lipschitz())
