"""The line-search interface: judge a whole sweep, and redo it more cautiously if it fails."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

from mfkit.core.model import Model
from mfkit.core.point import Point
from mfkit.core.problem import Problem
from mfkit.support.options import Part

#: Given a block's index and its model, returns the model that the block's updates should see.
Damping: TypeAlias = Callable[[int, Model], Model]
#: Runs one sweep over the blocks from the current point, under a damping.
Sweep: TypeAlias = Callable[[Damping], Point]


class LineSearch(Part, ABC):
    """Chooses the proximal weight that each block's model gets in a sweep."""

    @abstractmethod
    def init(self, problem: Problem, point: Point) -> Any:
        """Return what the search carries between iterations, for `search` to change in place."""

    @abstractmethod
    def search(self, problem: Problem, point: Point, sweep: Sweep, state: Any) -> Point:
        """Call `sweep` until its outcome is acceptable, and return that."""
