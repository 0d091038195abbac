"""One proximal gradient step on a block."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from mfkit.core import Array, Block, MatrixNorm, Model, Problem, Update, check_choice, check_number

Inertia: TypeAlias = float | Literal["dynamic"]


@dataclass
class _State:
    previous: Array | None = None
    count: int = 0


@dataclass(frozen=True, kw_only=True, repr=False)
class ProxGradient(Update):
    """An update that takes one proximal gradient step, as PALM does.

    The step is ``prox(x − t · gradient, t)`` with ``t = 1 / (safety · L)``, where L is the
    Lipschitz constant of the block model's gradient. It takes any regularizer that has a prox.

    Parameters
    ----------
    safety : float, default=1.001
        At least 1; γ in PALM. Above 1, each step lowers the objective by an amount in proportion to
        its squared length, even if the regularizer is not convex.
    norm : {'spectral', 'frobenius'}, default='spectral'
        The norm of the Gram matrix that serves as L.
    inertia : float or 'dynamic', default=0.0
        Step from ``x + inertia · (x − previous x)``, as iPALM does. The objective may then rise.
        "dynamic" means (k − 1)/(k + 2) in iteration k.

    References
    ----------
    - J. Bolte, S. Sabach and M. Teboulle, "Proximal alternating linearized minimization for
      nonconvex and nonsmooth problems", Mathematical Programming 146, 2014.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import ProxGradient
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> solver = mfkit.Alternating(ProxGradient(inertia=0.5))
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=100)
    >>> result.relative_error < 0.1
    True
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
