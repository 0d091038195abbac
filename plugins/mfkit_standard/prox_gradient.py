"""One proximal gradient step on a block."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from mfkit.core import Array, Block, MatrixNorm, Model, Problem, Update, check_choice, check_number

Inertia: TypeAlias = float | Literal["dynamic"]


@dataclass
class _State:
    previous: Array | None = None
    count: int = 0


@dataclass(frozen=True, kw_only=True)
class ProxGradient(Update):
    """A gradient step of length 1/(safety · Lipschitz constant), then the prox.

    Parameters
    ----------
    safety : float
        At least 1; PALM's γ. Above 1, each step is a sufficient decrease for any regularizer.
    norm : {"spectral", "frobenius"}
        The norm of the Gram matrix that serves as the Lipschitz constant.
    inertia : float or "dynamic"
        Step from ``x + inertia · (x − previous x)``, as iPALM does; descent is then not certain.
        "dynamic" is (k − 1)/(k + 2) in iteration k.
    """

    safety: float = 1.001
    norm: MatrixNorm = "spectral"
    inertia: Inertia = 0.0

    name = "prox-gradient"

    def __post_init__(self) -> None:
        check_number("safety", self.safety, 1)
        check_choice("norm", self.norm, ["spectral", "frobenius"])
        if isinstance(self.inertia, str):
            check_choice("inertia", self.inertia, ["dynamic"])
        else:
            check_number("inertia", self.inertia, 0, 1)

    def init(self, problem: Problem, block: Block) -> _State:
        return _State()

    def apply(self, model: Model, block: Block, x: Array, state: _State) -> Array:
        weight = state.count / (state.count + 3) if self.inertia == "dynamic" else self.inertia
        ahead = x + weight * (x - state.previous) if weight and state.previous is not None else x
        state.previous, state.count = x, state.count + 1
        return block.descend(ahead, model.gradient(ahead), self.safety * model.lipschitz(self.norm))
