"""The outer-loop interface. A solver is an outer loop that holds its parts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from mfkit.core.discovery import registry
from mfkit.core.discovery.matching import Trait, check_requirements
from mfkit.core.point import Point
from mfkit.core.problem import Problem
from mfkit.support.options import Part


class Budget(NamedTuple):
    """The limits of a run, for a loop that follows a schedule. Either may be infinite."""

    max_iter: float
    max_time: float


class OuterLoop(Part, ABC):
    """One iteration of a solver. The driver repeats it, and decides when to stop.

    Attributes
    ----------
    requires : tuple of Trait
        What a problem must have for this loop to solve it.
    """

    requires: ClassVar[tuple[Trait, ...]] = ()

    def check(self, problem: Problem) -> None:
        """Raise `UnsupportedError` if this loop cannot solve `problem`."""
        check_requirements(self, problem)

    def init(self, problem: Problem, point: Point, budget: Budget) -> Any:
        """Return what the loop carries between iterations, for `step` to change in place."""
        return None

    @abstractmethod
    def step(self, problem: Problem, point: Point, state: Any) -> Point:
        """Return the next point, which is feasible. A wrapper may have moved `point`."""

    def settled(self, state: Any) -> bool:
        """Say whether a flat objective means convergence, as it does not during a schedule."""
        return True


@dataclass(frozen=True)
class Wrapper(OuterLoop):
    """A loop around another `loop`, or a solver's name. Its state keeps that loop's as `inner`."""

    loop: OuterLoop

    def __post_init__(self) -> None:
        object.__setattr__(self, "loop", registry.resolve("solvers", self.loop, OuterLoop, "loop"))

    def check(self, problem: Problem) -> None:
        super().check(problem)
        self.loop.check(problem)

    def settled(self, state: Any) -> bool:
        return self.loop.settled(state.inner)
