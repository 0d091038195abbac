"""The outer loop that minimises over a slack variable, then over the factors."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from mfkit.core import Budget, OuterLoop, Point, Problem, Trait, Wrapper, check_number


@dataclass(frozen=True)
class Slack(Wrapper):
    """Set the problem's slack to its best value, freeze it, and take one step of `loop`.

    This is the two-block scheme of Wang, Qu, Cui and Han (Algorithm 1), and step 1 of A-NAUM.
    `loop` sees least squares against the slack, while objectives stay those of the problem.

    Parameters
    ----------
    loop : OuterLoop
    alpha : float
        The weight of the slack's least squares; A-NAUM's α. Below 1 the slack overshoots the
        data, and `loop` needs a line search.
    """

    _: KW_ONLY
    alpha: float = 1.0

    requires = (Trait.SLACK,)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "alpha", check_number("alpha", self.alpha, ends="()"))

    def check(self, problem: Problem) -> None:
        OuterLoop.check(self, problem)
        self.loop.check(problem.with_slack(Point([]), self.alpha))

    def init(self, problem: Problem, point: Point, budget: Budget) -> Any:
        return self.loop.init(problem.with_slack(point, self.alpha), point, budget)

    def step(self, problem: Problem, point: Point, state: Any) -> Point:
        return self.loop.step(problem.with_slack(point, self.alpha), point, state)

    def settled(self, state: Any) -> bool:
        return self.loop.settled(state)
