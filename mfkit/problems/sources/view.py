"""What solvers may read of a heterogeneous problem."""

from collections.abc import Mapping
from dataclasses import dataclass

from mfkit.core.discovery.matching import Trait, View
from mfkit.problems.sources.sites import Sites
from mfkit.problems.sources.source import Source


@dataclass(frozen=True)
class SharedSources(View):
    """The view of a problem whose sources share block 0, and have two more blocks each.

    Parameters
    ----------
    sites : Sites
        It runs a solver's work beside the sources, wherever they are held.
    sources : dict of Source
        Those that have data, by their position.
    l2 : float
        The strength of the penalty on all factors.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.problems import SharedSources
    >>> problem = mfkit.HeterogeneousFactorization([np.eye(4), np.ones((3, 4))], 1)
    >>> len(problem.view(SharedSources).sources)
    2
    """

    sites: Sites
    sources: Mapping[int, Source]
    l2: float

    traits = Trait.SOURCES, Trait.ORTHOGONAL_SOURCES

    @property
    def in_memory(self) -> bool:
        """Whether no source is on Dask."""
        return all(source.fit.data.local for source in self.sources.values())

    def own_blocks(self, source: int) -> slice:
        """Return where a source's scores and unique components stand among the blocks.

        Parameters
        ----------
        source : int
            Its position among the sources that have data.
        """
        return slice(1 + 2 * source, 3 + 2 * source)
