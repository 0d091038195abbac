"""Accelerated proximal gradient steps on one block."""

from dataclasses import dataclass
from typing import Any

from mfkit.core import Array, Block, Model, Update, check_count, check_number, inner, norm


@dataclass(frozen=True, kw_only=True, repr=False)
class AcceleratedGradient(Update):
    """An update that takes several proximal gradient steps with momentum (FISTA).

    It takes any regularizer that has a prox. If the steps end higher than the first, plain step
    did, that step is returned. So the update is never worse than one proximal gradient step.

    Parameters
    ----------
    steps : int, default=30
        The most steps on one block model.
    enough : float, default=0.05
        Stop once a proximal gradient step is shorter than this fraction of the first one.

    References
    ----------
    - A. Beck and M. Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
      problems", SIAM Journal on Imaging Sciences 2(1), 2009.
    - B. O'Donoghue and E. Candès, "Adaptive restart for accelerated gradient schemes", Foundations
      of Computational Mathematics 15(3), 2015.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import AcceleratedGradient
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> solver = mfkit.Alternating(AcceleratedGradient(steps=10))
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=30)
    >>> result.relative_error < 0.01
    True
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
        plain = z = ahead = block.descend(x, model.gradient(x), lipschitz)
        first_length, streak = norm(plain - x), 0
        for _ in range(self.steps - 1):
            previous, z = z, block.descend(ahead, model.gradient(ahead), lipschitz)
            step, move = z - ahead, z - previous
            if norm(step) <= self.enough * first_length:
                break
            # Momentum restarts when it points against the step (O'Donoghue and Candès).
            streak = streak + 1 if inner(step, move) > 0 else 0
            ahead = z + streak / (streak + 3) * move
        return z if model.change(plain, z) + block.penalty(z) <= block.penalty(plain) else plain
