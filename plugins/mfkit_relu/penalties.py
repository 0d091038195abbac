"""The one regularizer of the paper's Table 2 that mfkit has nowhere else."""

from dataclasses import dataclass

from mfkit import L1
from mfkit.core import Array, Regularizer, check_number, inner


@dataclass(frozen=True)
class NegativeL2(Regularizer):
    """The concave term ``−strength/2 · ‖x‖²``. Solvers replace it by its tangent."""

    strength: float

    separable = "entry"
    smooth = True
    lipschitz = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "strength", check_number("strength", self.strength))

    def value(self, x: Array) -> float:
        return -self.strength / 2 * inner(x, x)

    def gradient(self, x: Array) -> Array:
        return -self.strength * x

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return -self.strength * direction


def l1_minus_l2(l1: float, l2: float) -> Regularizer:
    """Return ``l1 · Σ|x| − l2/2 · ‖x‖²``, case (v) of Wang, Qu, Cui and Han.

    Unless the other factor is held away from zero, the objective has no lower bound. A run that
    has passed the point of no return ends with the status "diverged".
    """
    return L1(l1) + NegativeL2(l2)
