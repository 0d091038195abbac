"""The initializer interface: where a solve begins."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from mfkit.core.discovery.matching import Requirements
from mfkit.core.problem import Problem
from mfkit.support.options import Part


class Initializer(Part, ABC):
    """The base of initializers, which compute a start.

    A subclass defines `factors`. The start need not be feasible, because `solve` projects it.

    Attributes
    ----------
    requires : tuple of Trait or View
        The traits that a problem must have for this initializer to take it.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> class FirstRow(mfkit.core.Initializer):
    ...     def factors(self, problem, random):
    ...         return np.ones((3, 1)), data[:1]
    >>> data = np.arange(6.0).reshape(3, 2)
    >>> mfkit.solve(mfkit.Factorization(data, 1), init=FirstRow(), max_iter=0).factors.right
    array([[0., 1.]])
    """

    requires: ClassVar[Requirements] = ()

    @abstractmethod
    def factors(self, problem: Problem, random: np.random.Generator) -> Sequence[Any]:
        """Compute a start.

        Parameters
        ----------
        problem : Problem
            The problem to be solved.
        random : numpy.random.Generator
            The only source of randomness to use, so that `seed` fixes the start.

        Returns
        -------
        sequence of arrays
            The factors, in the shapes in which a user would pass them as `init`.
        """
