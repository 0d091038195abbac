"""Graph clustering by symmetric NMF."""

from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from sklearn.base import ClusterMixin

from mfkit.core import check_choice, check_count
from mfkit.core.discovery import registry
from mfkit.data import as_data
from mfkit.data.graphs import as_affinity, neighbor_graph, normalized
from mfkit.data.intake.tables import Table
from mfkit.data.labels import Labels
from mfkit.estimators.base import Estimator
from mfkit.problems import SymmetricFactorization
from mfkit.regularizers import NonNegative
from mfkit.support.errors import warn


class SymmetricNMF(ClusterMixin, Estimator):
    """Cluster by factorizing a normalised similarity graph as ``U @ U.T`` with U ≥ 0.

    Parameters
    ----------
    n_clusters : int
    affinity : {"nearest_neighbors", "precomputed"}
        Build a sparse self-tuning graph from samples, or take X as the (n, n) similarities.
    n_neighbors : int
    normalize : bool
        Divide each similarity by the roots of both degrees.
    solver, init, max_iter, tol
        As for `mfkit.solve`.
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The largest entry of each row of U. Clusters that got no sample are numbered last.
    memberships_ : ndarray of shape (n_samples, n_clusters)
        The rows of U, scaled to sum to 1; uniform where a row is zero.
    embedding_ : ndarray of shape (n_samples, n_clusters)
        U itself.
    affinity_matrix_ : ndarray or sparse array of shape (n_samples, n_samples)
        What was factorized.
    result_ : Result
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        affinity: str = "nearest_neighbors",
        n_neighbors: int = 5,
        normalize: bool = True,
        solver: Any = "auto",
        init: Any = "spectral",
        max_iter: int = 1000,
        tol: float = 1e-6,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.affinity = affinity
        self.n_neighbors = n_neighbors
        self.normalize = normalize
        self.solver = solver
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of `X`."""
        rank = check_count("n_clusters", self.n_clusters)
        check_choice("affinity", self.affinity, ["nearest_neighbors", "precomputed"])
        precomputed = self.affinity == "precomputed"
        given = self._fitted_data(X, rank, nonnegative=precomputed)
        if rank > given.shape[0]:
            raise ValueError(f"n_clusters={rank} exceeds n_samples={given.shape[0]}.")
        if precomputed:
            graph = as_affinity(given, "X").matrix
        else:
            graph = neighbor_graph(given, self.n_neighbors, self_tuning=True)
        self.affinity_matrix_ = normalized(graph) if self.normalize else graph
        nodes = as_data(Table(self.affinity_matrix_, Labels(*[given.labels.rows] * 2)), 0)
        problem = SymmetricFactorization(nodes, rank, regularizer=NonNegative())
        _warn_of_parts(graph, rank)
        result = self._run(problem)
        factor = result.factors.left
        unused = np.bincount(factor.argmax(axis=1), minlength=rank) == 0
        self.embedding_ = factor[:, np.argsort(unused, kind="stable")]
        self.labels_ = self.embedding_.argmax(axis=1)
        sums, uniform = factor.sum(axis=1, keepdims=True), np.full_like(factor, 1 / rank)
        self.memberships_ = np.divide(self.embedding_, sums, out=uniform, where=sums > 0)
        return self

    def _start(self) -> Any:
        default = isinstance(self.init, str) and self.init == "spectral"
        return registry.built_in("initializers", self.init) if default else self.init

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.affinity == "precomputed"
        tags.input_tags.allow_nan = False
        return tags


def _warn_of_parts(graph: Any, n_clusters: int) -> None:
    if not scipy.sparse.issparse(graph) and np.count_nonzero(graph, axis=1).min() > len(graph) / 2:
        return  # any two nodes have a neighbour in common
    parts = connected_components(scipy.sparse.csr_array(graph > 0), return_labels=False)
    if parts > n_clusters:
        warn(
            f"the graph has {parts} connected parts, more than the {n_clusters} clusters, so some "
            "parts get an arbitrary label. Raise n_neighbors or n_clusters."
        )
