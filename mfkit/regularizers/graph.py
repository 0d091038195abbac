"""The graph Laplacian penalty."""

from typing import Any, Self

import numpy as np
import scipy.sparse

from mfkit.core.regularizer import Regularizer
from mfkit.data import Data, as_data
from mfkit.data.intake.tables import Table, as_table
from mfkit.data.labels import Labels
from mfkit.regularizers.neighbours import as_affinity, neighbor_graph
from mfkit.support.arrays import Array, inner
from mfkit.support.locks import cached_property
from mfkit.support.options import check_number


class Graph(Regularizer):
    """The penalty ``strength/2 · trace(x @ L @ x.T)``, which makes linked embeddings alike.

    L is the Laplacian of `affinity`, whose nodes are the rows of the left factor or the columns of
    the right one. With xᵢ the embedding of node i, the penalty equals::

        strength/2 · Σ affinity[i, j] · ‖xᵢ − xⱼ‖²,  summed over i < j

    Its prox is ``x @ inverse(I + step · strength · L)``, found by iteration. Solvers use its
    gradient instead, so it can be added to any other regularizer.

    Parameters
    ----------
    affinity : array-like or SciPy sparse of shape (length, length)
        The weight of each link. It must be symmetric and nonnegative.
    strength : float, default=1.0
        The multiplier, at least 0.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import Graph
    >>> link = Graph([[0, 1], [1, 0]])
    >>> link.value(np.array([[1.0, 3.0]]))
    2.0
    """

    separable = "component"
    convex = smooth = True
    _labels: Any = None  # of the nodes, which a problem compares with those of its data

    def __init__(self, affinity: Any, strength: float = 1.0) -> None:
        from scipy.sparse.csgraph import laplacian

        self.strength = check_number("strength", strength)
        given = as_affinity(affinity, "affinity")
        self._labels = given.labels.rows or given.labels.columns
        weights = scipy.sparse.csr_array(given.matrix, dtype=float)
        self.laplacian = scipy.sparse.csr_array(laplacian((weights + weights.T) / 2))
        # The norm of L is at most that of |L|. That is at most max(|L| v / v) for any positive v
        # (the Collatz-Wielandt formula), and power iteration on v tightens the bound.
        magnitudes, probe = abs(self.laplacian), np.ones(weights.shape[0])
        for _ in range(20):
            image = magnitudes @ probe
            bound, probe = (image / probe).max(), image / (image.max() or 1.0) + 1e-9
        self.lipschitz = self.strength * float(bound)

    @classmethod
    def from_samples(
        cls, samples: Any, strength: float = 1.0, *, n_neighbors: int = 5, mutual: bool = False
    ) -> Self:
        """Build the penalty of the graph that links each sample to its nearest ones, with weight 1.

        Parameters
        ----------
        samples : array-like or SciPy sparse of shape (length, n_features)
            A row for each node.
        strength : float, default=1.0
            The multiplier of the penalty.
        n_neighbors : int, default=5
            How many neighbours each sample chooses.
        mutual : bool, default=False
            Whether to keep a link only if both ends choose it, or it leads to the very nearest
            neighbour. That drops most of the links between clusters.

        Returns
        -------
        Graph
            The penalty.
        """
        table = as_table("samples", samples)
        graph = neighbor_graph(table, n_neighbors, mutual=mutual)
        return cls(Table(graph, Labels(table.labels.rows)), strength)

    @property
    def affinity(self) -> Any:
        """The weights of the links, as a sparse matrix."""
        return scipy.sparse.diags_array(self.laplacian.diagonal()) - self.laplacian

    @cached_property
    def _operator(self) -> Data:
        return as_data(self.laplacian, 0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_operator"}

    def check_shape(self, shape: tuple[int, int]) -> None:
        if shape[1] != self.laplacian.shape[0]:
            raise ValueError(
                f"the graph has {self.laplacian.shape[0]} nodes, but the factor that it is given "
                f"for has {shape[1]} embeddings (rows on the left, columns on the right)."
            )

    def value(self, x: Array) -> float:
        return max(inner(x, self.gradient(x)) / 2, 0.0)

    def gradient(self, x: Array) -> Array:
        product = self._operator.cross(0, x)
        product *= self.strength
        return product.astype(x.dtype, copy=False)

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return self.gradient(direction)

    def __repr__(self) -> str:
        return f"Graph(<{self.laplacian.shape[0]} nodes>, {self.strength})"
