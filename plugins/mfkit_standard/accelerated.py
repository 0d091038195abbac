"""Accelerated proximal gradient steps on a block: the fast update that needs only a prox."""

from dataclasses import dataclass
from typing import Any

from mfkit.core import Array, Block, Model, Update, check_count, check_number, inner, norm


@dataclass(frozen=True, kw_only=True)
class AcceleratedGradient(Update):
    """FISTA (Beck and Teboulle) on the block's model, for any regularizer. It always descends.

    Parameters
    ----------
    steps : int
        The most steps on one model.
    enough : float
        Stop once a step's proximal gradient is less than this fraction of the first one's.
    """

    steps: int = 30
    enough: float = 0.05

    name = "accelerated-gradient"

    def __post_init__(self) -> None:
        check_count("steps", self.steps)
        check_number("enough", self.enough, 0, 1)

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        model = model.simplified(x)
        lipschitz = model.lipschitz()
        safe = z = ahead = block.descend(x, model.gradient(x), lipschitz)
        first, streak = norm(safe - x), 0
        for _ in range(self.steps - 1):
            previous, z = z, block.descend(ahead, model.gradient(ahead), lipschitz)
            pull, move = z - ahead, z - previous
            if norm(pull) <= self.enough * first:
                break
            # Momentum restarts when it points against the step (O'Donoghue and Candès).
            streak = streak + 1 if inner(pull, move) > 0 else 0
            ahead = z + streak / (streak + 3) * move
        return z if model.change(safe, z) + block.penalty(z) <= block.penalty(safe) else safe
