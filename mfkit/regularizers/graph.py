"""The graph Laplacian penalty."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse

from mfkit.core.regularizer import Regularizer
from mfkit.data import Data, as_data
from mfkit.data.graphs import as_affinity, neighbor_graph
from mfkit.support.arrays import Array, inner
from mfkit.support.options import check_number


class Graph(Regularizer):
    """The penalty ``strength/2 · trace(U.T @ L @ U)``, which pulls linked embeddings together.

    L is the Laplacian of `affinity`, whose nodes are the rows of the left factor or the columns
    of the right one. The penalty is smooth, so it adds to any other regularizer.

    Parameters
    ----------
    affinity : array-like or SciPy sparse of shape (length, length)
        Symmetric and nonnegative.
    strength : float
    """

    separable = "component"
    convex = smooth = True

    def __init__(self, affinity: Any, strength: float = 1.0) -> None:
        from scipy.sparse.csgraph import laplacian

        self.strength = check_number("strength", strength)
        weights = scipy.sparse.csr_array(as_affinity(affinity, "affinity").matrix, dtype=float)
        self.laplacian = scipy.sparse.csr_array(laplacian((weights + weights.T) / 2))
        # The norm of L is at most that of |L|, which each positive vector bounds (Collatz).
        magnitudes, probe = abs(self.laplacian), np.ones(weights.shape[0])
        for _ in range(20):
            image = magnitudes @ probe
            bound, probe = (image / probe).max(), image / (image.max() or 1.0) + 1e-9
        self.lipschitz = self.strength * float(bound)

    @classmethod
    def from_samples(
        cls, samples: Any, strength: float = 1.0, *, n_neighbors: int = 5, mutual: bool = False
    ) -> Self:
        """Link each row of `samples` to its `n_neighbors` nearest ones, with a weight of 1.

        With `mutual`, links other than to the very nearest must be chosen from both ends, which
        drops most of those that cross between clusters.
        """
        return cls(neighbor_graph(samples, n_neighbors, mutual=mutual), strength)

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
