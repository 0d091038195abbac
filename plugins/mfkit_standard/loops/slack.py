"""The outer loop that minimises over a slack variable, then over the factors."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mfkit.core import Budget, OuterLoop, Point, Problem, Trait, Wrapper, check_number


@dataclass(frozen=True, repr=False)
class Slack(Wrapper):
    """Set the problem's slack to its best value, freeze it, and take one step of `loop`.

    The slack is the prediction, moved against the gradient of the loss. `loop` then sees plain
    least squares against the slack, whatever the loss, weights and gaps are, while the objectives
    that it evaluates stay those of the problem. The slack is never stored. This is Algorithm 1 of
    Wang et al., and step 1 of A-NAUM.

    Parameters
    ----------
    loop : OuterLoop or str
        The loop that moves the factors, or the name of a solver.
    alpha : float, default=1.0
        The weight of the least squares against the slack, as a multiple of the bound on the
        loss's curvature; A-NAUM's α. From 1 upwards they majorize the loss. Below 1 the steps
        are longer, and `loop` needs a line search. Below 0 they are concave, so each block model
        also gets a proximal term of twice its curvature, which makes it convex.

    References
    ----------
    Q. Wang, Y. Qu, C. Cui and D. Han, "An accelerated alternating partial Bregman algorithm for
    ReLU-based matrix decomposition", Journal of Scientific Computing 105, article 48, 2025.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import Slack
    >>> data = np.outer([1.0, 2.0, 3.0], [1.0, 2.0, 4.0])
    >>> data[0, 1] = np.nan
    >>> left, right = mfkit.solve(mfkit.Factorization(data, 1), Slack("palm"), seed=0).factors
    >>> round(float((left @ right)[0, 1]), 3)
    2.0
    """

    _: KW_ONLY
    alpha: float = 1.0

    requires = (Trait.SLACK,)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "alpha", check_number("alpha", self.alpha, -math.inf, ends="()"))
        if not self.alpha:
            raise ValueError("alpha must be a number other than 0.")

    def check(self, problem: Problem) -> None:
        OuterLoop.check(self, problem)
        # `loop` only ever sees the problem with a slack. Its traits do not depend on the point.
        self.loop.check(problem.with_slack(Point([]), self.alpha))

    def init(self, problem: Problem, point: Point, budget: Budget) -> Any:
        return self.loop.init(problem.with_slack(point, self.alpha), point, budget)

    def step(self, problem: Problem, point: Point, state: Any) -> Point:
        return self.loop.step(problem.with_slack(point, self.alpha), point, state)

    def settled(self, state: Any) -> bool:
        return self.loop.settled(state)
