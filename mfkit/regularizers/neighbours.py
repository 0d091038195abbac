"""Similarity graphs: built from samples, or checked as given."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.base import Data
from mfkit.data.build import as_data, check_range
from mfkit.data.intake.suspects import warn_of_distances
from mfkit.data.symmetry import check_symmetric
from mfkit.support.arrays import Array
from mfkit.support.options import check_count

# A sample's distance to this neighbour is its own scale (Zelnik-Manor and Perona).
_SCALE_NEIGHBOR = 7


def as_affinity(given: Any, name: str) -> Data:
    """Check a square, symmetric, nonnegative matrix of similarities."""
    data = as_data(given, 0, name=name, complete=True)
    if data.shape[0] != data.shape[1]:
        raise ValueError(f"{name} must be square, but its shape is {data.shape}.")
    check_range(data, 0, math.inf, "similarities cannot be negative", name)
    check_symmetric(data, name=name)
    warn_of_distances(name, data)
    return data


def neighbor_graph(
    samples: Any, n_neighbors: int, *, self_tuning: bool = False, mutual: bool = False
) -> Any:
    """Link each row of `samples` with its nearest others, both ways; return a CSR array.

    A link weighs 1 or, with `self_tuning`, ``exp(−d²/σᵢσⱼ)``, where σ is a sample's own scale.
    With `mutual`, a sample keeps its nearest neighbour, and of the others those that chose it too.
    """
    from sklearn.neighbors import NearestNeighbors

    matrix = as_data(samples, 0, name="samples", complete=True).matrix
    size = matrix.shape[0]
    count = min(check_count("n_neighbors", n_neighbors), size - 1)
    if count == 0:
        return scipy.sparse.csr_array((size, size), dtype=matrix.dtype)
    searched = min(max(count, _SCALE_NEIGHBOR), size - 1)
    distances, neighbors = NearestNeighbors(n_neighbors=searched).fit(matrix).kneighbors()
    neighbors, weights = neighbors[:, :count], np.ones((size, count))
    if self_tuning:
        scales = distances[:, min(_SCALE_NEIGHBOR, searched) - 1]
        # A sample with many exact copies has no scale of its own.
        scales = np.where(scales > 0, scales, np.median(scales[scales > 0]) if scales.any() else 1)
        exponents = distances[:, :count] ** 2 / (scales[:, None] * scales[neighbors])
        weights = np.exp(-np.minimum(exponents, 50))
    rows = np.repeat(np.arange(size, dtype=np.int32), count)
    where = rows, neighbors.ravel().astype(np.int32)
    weights, shape = weights.astype(matrix.dtype), (size, size)
    graph = scipy.sparse.csr_array((weights.ravel(), where), shape, copy=True)
    if mutual:
        nearest = scipy.sparse.csr_array((weights[:, 0], (rows[::count], where[1][::count])), shape)
        graph = graph.minimum(graph.T).maximum(nearest)
    return graph.maximum(graph.T).tocsr()


def normalized(affinity: Any) -> Any:
    """Return ``D^(−½) @ affinity @ D^(−½)``, where D holds the degrees."""
    degrees: Array = np.asarray(affinity.sum(axis=1))
    scales = np.divide(1, np.sqrt(degrees), out=np.zeros_like(degrees), where=degrees > 0)
    scaled = affinity * scales[:, None] * scales
    return scaled.tocsr() if scipy.sparse.issparse(scaled) else scaled
