"""The initializer interface: where a solve begins."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from mfkit.core.discovery.matching import Trait
from mfkit.core.problem import Problem
from mfkit.support.options import Part


class Initializer(Part, ABC):
    """Proposes a start. It need not be feasible: the problem projects it.

    Attributes
    ----------
    requires : tuple of Trait
        What a problem must have for this start to serve it.
    """

    requires: ClassVar[tuple[Trait, ...]] = ()

    @abstractmethod
    def factors(self, problem: Problem, random: np.random.Generator) -> Sequence[Any]:
        """Return factors as a user would pass them to `solve`, drawing only from `random`."""
