"""Graph clustering by symmetric NMF."""

from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from sklearn.base import ClusterMixin

from mfkit.core import check_choice, check_count
from mfkit.core.block import as_regularizer
from mfkit.core.discovery import registry
from mfkit.data import as_data
from mfkit.data.intake.tables import Table
from mfkit.data.labels import Labels
from mfkit.estimators.base import Estimator
from mfkit.problems import SymmetricFactorization
from mfkit.regularizers import NonNegative
from mfkit.regularizers.neighbours import as_affinity, neighbor_graph, normalized
from mfkit.support.errors import warn

# In the default graph a sample has one neighbour for every 13 samples of an average cluster, within
# these limits. Fewer would cut large clusters apart, and more would reach beyond small ones.
_SAMPLES_PER_NEIGHBOR, _USUAL_NEIGHBORS, _MOST_NEIGHBORS = 13, 5, 10
# The share by which a vote counts if it is not returned, chosen on ORL and COIL-20.
_ONE_WAY = 0.12


class SymmetricNMF(ClusterMixin, Estimator):
    """Cluster samples by factorizing their similarity graph as ``U @ U.T`` with U ≥ 0.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters, which is the rank of U.
    affinity : {"nearest_neighbors", "precomputed"}, default="nearest_neighbors"
        Build a sparse graph from the samples in X, or take X as the (n, n) similarities.
    n_neighbors : int, default=5
        The number of nearest samples that each sample is linked with; see `graph`.
    normalize : bool, default=True
        Divide each similarity by the square roots of its two samples' degrees.
    solver : str or OuterLoop, default="auto"
        The solver, as for `mfkit.solve`.
    init : str, Initializer or ndarray of shape (n_samples, n_clusters), default="spectral"
        The start, as for `mfkit.solve`. "spectral" has a component for each spectral cluster.
    max_iter : int, default=1000
        The most iterations.
    tol : float, default=1e-06
        The relative change of the objective below which the solver stops, as for `mfkit.solve`.
    random_state : int, RandomState or Generator, default=None
        Seeds the start. With None, each fit draws a new one.
    graph : {"auto", "votes", "self-tuning"}, default="auto"
        How links are weighted. With "votes", a link's weight falls to zero at the next neighbour,
        and is weak if only one of its two samples chose it. Large clusters then get more than
        `n_neighbors` neighbours, up to ten. "self-tuning" takes ``exp(−d²/σᵢσⱼ)``, where σ is a
        sample's distance to its 7th neighbour. Name one of the two whenever you set
        `n_neighbors`: "auto" is "votes" at 5 and "self-tuning" at any other value.
    regularizer : Regularizer or str, default=None
        A further penalty or constraint on U, beside nonnegativity.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The position of the largest entry in each row of U. Empty clusters are numbered last.
    memberships_ : ndarray of shape (n_samples, n_clusters)
        The rows of U, scaled to sum to 1; uniform where a row is zero.
    embedding_ : ndarray of shape (n_samples, n_clusters)
        U itself.
    affinity_matrix_ : ndarray or sparse array of shape (n_samples, n_samples)
        The matrix that was factorized.
    graph_ : {"votes", "self-tuning", "precomputed"}
        The kind of graph that it is.
    n_iter_ : int
        The number of iterations that ran.
    result_ : Result
        What `mfkit.solve` returned.

    References
    ----------
    D. Kuang, S. Yun and H. Park, "SymNMF: nonnegative low-rank approximation of a similarity
    matrix for graph clustering", Journal of Global Optimization 62(3), 2015.

    Z. Zhu, X. Li, K. Liu and Q. Li, "Dropping Symmetry for Fast Symmetric Nonnegative Matrix
    Factorization", NeurIPS, 2018.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from sklearn.metrics import adjusted_rand_score
    >>> from mfkit import SymmetricNMF
    >>> points, classes = make_blobs(30, n_features=4, centers=2, random_state=0)
    >>> labels = SymmetricNMF(2, random_state=0).fit_predict(points)
    >>> adjusted_rand_score(classes, labels)
    1.0
    """

    graph = "self-tuning"  # for pickles of earlier releases

    regularizer = None  # for pickles of earlier releases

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
        graph: str = "auto",
        regularizer: Any = None,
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
        self.graph = graph
        self.regularizer = regularizer

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of `X`.

        Parameters
        ----------
        X : array-like or SciPy sparse of shape (n_samples, n_features)
            The samples or, with ``affinity="precomputed"``, their symmetric nonnegative
            similarities, of shape (n_samples, n_samples). No entry may be missing.
        y : object, default=None
            Ignored.

        Returns
        -------
        SymmetricNMF
            This estimator, fitted.
        """
        rank = check_count("n_clusters", self.n_clusters)
        check_choice("affinity", self.affinity, ["nearest_neighbors", "precomputed"])
        check_choice("graph", self.graph, ["auto", "votes", "self-tuning"])
        precomputed = self.affinity == "precomputed"
        fewest = 0 if precomputed else check_count("n_neighbors", self.n_neighbors)
        given = self._fitted_data(X, rank, nonnegative=precomputed)
        if rank > given.shape[0]:
            raise ValueError(f"n_clusters={rank} exceeds n_samples={given.shape[0]}.")
        usual = "votes" if fewest == _USUAL_NEIGHBORS else "self-tuning"
        self.graph_ = (
            self.affinity if precomputed else usual if self.graph == "auto" else self.graph
        )
        if precomputed:
            graph = as_affinity(given, "X").matrix
        elif self.graph_ == "votes":
            graph = _graph_of_votes(given.matrix, rank, fewest)
        else:
            graph = neighbor_graph(given, self.n_neighbors, self_tuning=True)
        self.affinity_matrix_ = normalized(graph) if self.normalize else graph
        nodes = as_data(Table(self.affinity_matrix_, Labels(*[given.labels.rows] * 2)), 0)
        problem = SymmetricFactorization(
            nodes, rank, regularizer=NonNegative() + as_regularizer("regularizer", self.regularizer)
        )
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
        # A plugin may register another start as "spectral", which must not change the default.
        default = isinstance(self.init, str) and self.init == "spectral"
        return registry.built_in("initializers", self.init) if default else self.init

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.affinity == "precomputed"
        tags.input_tags.allow_nan = False
        return tags


def _graph_of_votes(samples: Any, n_clusters: int, fewest: int) -> Any:
    """Return the graph of ``graph="votes"``, as a CSR array.

    Each sample shares one vote among its neighbours, in proportion to how much lower their squared
    distances are than the next one's. A link weighs the geometric mean of its two votes, plus a
    small share of their sum. Links between classes tend to be one-way, so they come out weak,
    while an outlier that nobody votes for stays attached.
    """
    from sklearn.neighbors import NearestNeighbors

    size = samples.shape[0]
    if size == 1:
        return scipy.sparse.csr_array((1, 1), dtype=samples.dtype)
    wanted = size // (_SAMPLES_PER_NEIGHBOR * n_clusters)
    count = max(min(wanted, _MOST_NEIGHBORS), fewest)
    search = NearestNeighbors(n_neighbors=min(count + 1, size - 1))
    distances, neighbors = search.fit(samples).kneighbors()
    ratios = distances[:, :count] / np.where(distances[:, -1:] > 0, distances[:, -1:], 1)
    shares = 1 + 1e-5 - ratios**2  # neighbours that are all equally far share the vote equally
    shares = (shares / shares.sum(axis=1, keepdims=True)).astype(samples.dtype)
    rows = np.repeat(np.arange(size, dtype=np.int32), shares.shape[1])
    columns = neighbors[:, :count].ravel().astype(np.int32)
    votes = scipy.sparse.csr_array((shares.ravel(), (rows, columns)), (size, size))
    return ((votes * votes.T).sqrt() + _ONE_WAY * (votes + votes.T)).tocsr()


def _warn_of_parts(graph: Any, n_clusters: int) -> None:
    if not scipy.sparse.issparse(graph) and np.count_nonzero(graph, axis=1).min() > len(graph) / 2:
        return  # any two nodes have a neighbour in common, so the graph is connected
    parts = connected_components(scipy.sparse.csr_array(graph > 0), return_labels=False)
    if parts > n_clusters:
        warn(
            f"the graph has {parts} connected parts, more than the {n_clusters} clusters, so some "
            "parts get an arbitrary label. Raise n_neighbors or n_clusters. To keep the kind of "
            "graph at another n_neighbors, name it, as in graph='votes'."
        )
