"""The line-search interface: judge a whole sweep, and redo it more cautiously if it fails."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

from mfkit.core.models.model import Model
from mfkit.core.point import Point
from mfkit.core.problem import Problem
from mfkit.support.options import Part

#: Given a block's index and its model, returns the model that the block's updates should see.
Damping: TypeAlias = Callable[[int, Model], Model]
Sweep: TypeAlias = Callable[[Damping], Point]
"""The function that a line search calls to try one sweep from the current point.

It takes ``damping(index, model)``, which returns the model that the updates of block `index` should
get, usually ``model.with_proximal_term(...)``. It returns the point that the sweep reaches.
"""


class LineSearch(Part, ABC):
    """The base of line searches, which choose each block's proximal weight in a sweep.

    A subclass defines `init` and `search`. A larger proximal weight makes a shorter step.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> class Doubling(mfkit.core.LineSearch):
    ...     def init(self, problem, point):
    ...         return None
    ...
    ...     def search(self, problem, point, sweep, state):
    ...         for weight in 2.0 ** np.arange(-5, 30):
    ...             new = sweep(lambda i, model: model.with_proximal_term(weight, point[i]))
    ...             if problem.evaluate(new).objective <= problem.evaluate(point).objective:
    ...                 return new
    ...         return point
    >>> problem = mfkit.Factorization(np.outer([1.0, 2, 3], [4, 5]), 1)
    >>> solver = mfkit.Alternating("prox-gradient", Doubling())
    >>> mfkit.solve(problem, solver, seed=0, max_iter=10).relative_error < 1e-6
    True
    """

    @abstractmethod
    def init(self, problem: Problem, point: Point) -> Any:
        """Return the state that the search keeps between iterations, and changes in place.

        Parameters
        ----------
        problem : Problem
            The problem to be solved.
        point : Point
            The start.
        """

    @abstractmethod
    def search(self, problem: Problem, point: Point, sweep: Sweep, state: Any) -> Point:
        """Call `sweep` until it reaches an acceptable point, and return that point.

        Parameters
        ----------
        problem : Problem
            The problem that is being solved.
        point : Point
            The current point, from which every call of `sweep` begins.
        sweep : Sweep
            Tries one sweep, given a function that adds a proximal term to each block model.
        state : object
            What `init` returned.
        """
