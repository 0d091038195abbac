"""The outer-loop interface. A solver is an outer loop that holds its parts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from mfkit.core.discovery import registry
from mfkit.core.discovery.matching import Requirements, check_requirements
from mfkit.core.point import Point
from mfkit.core.problem import Problem
from mfkit.support.options import Part, withdraw_shortcuts

# The share of a run's iterations or seconds that a schedule may take.
_SCHEDULE_SHARE = 0.7


class Budget(NamedTuple):
    """The limits of a run, for an outer loop that follows a schedule.

    Parameters
    ----------
    max_iter : float
        The most iterations. It may be infinite.
    max_time : float
        The most seconds. It may be infinite.

    Examples
    --------
    >>> from mfkit.core import Budget
    >>> Budget(200, float("inf")).max_iter
    200
    """

    max_iter: float
    max_time: float

    def progress(self, steps: int, count: int, seconds: float) -> float:
        """Return how far along a schedule should be, where 1 or more means that it has ended.

        A schedule is hurried so that it ends within 70% of the run's iterations and seconds.

        Parameters
        ----------
        steps : int
            How many iterations the schedule takes when it is not hurried.
        count : int
            How many of them have begun.
        seconds : float
            How long they have taken.
        """
        return max(
            count / min(steps, _SCHEDULE_SHARE * self.max_iter),
            seconds / (_SCHEDULE_SHARE * self.max_time),
        )


class OuterLoop(Part, ABC):
    """The base of solvers. An outer loop makes one iteration, and `solve` repeats it.

    A subclass defines `step`. Stopping, the history, callbacks and Ctrl-C are left to `solve`.

    Attributes
    ----------
    requires : tuple of Trait or View
        The traits that a problem must have for this loop to solve it.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> class Palm(mfkit.core.OuterLoop):
    ...     def step(self, problem, point, state):
    ...         for i, block in enumerate(problem.blocks):
    ...             model, x = problem.model(point, i), block.take(point[i])
    ...             x = block.descend(x, model.gradient(x), model.lipschitz())
    ...             point = point.replace(i, block.fill(x))
    ...         return point
    >>> problem = mfkit.Factorization(np.outer([1.0, 2, 3], [4, 5]), 1)
    >>> mfkit.solve(problem, Palm(), seed=0).relative_error < 1e-6
    True
    """

    requires: ClassVar[Requirements] = ()
    #: Whether the run goes on from a better point that the check of convergence has found.
    moves_jointly: bool = False
    #: How many steps make one iteration. The objective is evaluated only after the last of them.
    steps_per_iteration: int = 1

    def check(self, problem: Problem) -> None:
        """Raise `UnsupportedError` if this loop cannot solve a problem.

        Parameters
        ----------
        problem : Problem
            The problem to be solved.
        """
        check_requirements(self, problem)

    def init(self, problem: Problem, point: Point, budget: Budget) -> Any:
        """Return the state that the loop keeps between iterations, and changes in place.

        Parameters
        ----------
        problem : Problem
            The problem to be solved.
        point : Point
            The start, which is feasible.
        budget : Budget
            The limits of the run.
        """
        return None

    @abstractmethod
    def step(self, problem: Problem, point: Point, state: Any) -> Point:
        """Make one iteration, and return the next point, which must be feasible.

        Parameters
        ----------
        problem : Problem
            The problem that is being solved.
        point : Point
            Where the iteration begins. It need not be what the last step returned: a `Wrapper` may
            have extrapolated it, and `solve` may go back to the best point.
        state : object
            What `init` returned.
        """

    def settled(self, state: Any) -> bool:
        """Say whether the run may end as converged. Return False while a schedule is under way.

        Parameters
        ----------
        state : object
            What `init` returned.
        """
        return True

    def plain_sweep(self, state: Any) -> Any:
        """Return, by block, the updates and their states, if `step` is a sweep of them and no more.

        Otherwise return None. A wrapper may then act between the updates, or fuse them. A subclass
        that overrides `step` does not inherit this.

        Parameters
        ----------
        state : object
            What `init` returned.
        """
        return None

    def describe(self, state: Any) -> str:
        """Return what `Result.solver` says of a run.

        Parameters
        ----------
        state : object
            What `init` returned.
        """
        return repr(self)

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        formula = ["step", "sweep"] if hasattr(cls, "sweep") else ["step"]
        withdraw_shortcuts(cls, OuterLoop, formula, ["plain_sweep"])


@dataclass(frozen=True, repr=False)
class Wrapper(OuterLoop):
    """The base of outer loops that run another loop, such as extrapolation.

    A subclass defines `init` and `step`. Its state must hold the state of `loop` in the attribute
    `inner`.

    Parameters
    ----------
    loop : OuterLoop or str
        The loop to run, or a name from ``available("solvers")``.

    Examples
    --------
    >>> import types, numpy as np, mfkit
    >>> class Twice(mfkit.core.Wrapper):
    ...     def init(self, problem, point, budget):
    ...         return types.SimpleNamespace(inner=self.loop.init(problem, point, budget))
    ...
    ...     def step(self, problem, point, state):
    ...         point = self.loop.step(problem, point, state.inner)
    ...         return self.loop.step(problem, point, state.inner)
    >>> problem = mfkit.Factorization(np.outer([1.0, 2, 3], [4, 5]), 1)
    >>> mfkit.solve(problem, Twice("palm"), seed=0).relative_error < 1e-6
    True
    """

    loop: OuterLoop

    def __post_init__(self) -> None:
        object.__setattr__(self, "loop", registry.resolve("solvers", self.loop, OuterLoop, "loop"))

    def check(self, problem: Problem) -> None:
        super().check(problem)
        self.loop.check(problem)

    def settled(self, state: Any) -> bool:
        return self.loop.settled(state.inner)

    @property
    def moves_jointly(self) -> bool:  # type: ignore[override]
        """Whether the inner loop goes on from a better point that the check has found."""
        return self.loop.moves_jointly
