"""Clustering by graph-regularised ReLU decomposition (Wang, Qu, Cui and Han, section 6.1)."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import normalized_mutual_info_score
from sklearn.preprocessing import normalize

import mfkit
from examples import datasets
from examples.papers.page import Page, resumable
from examples.report import accuracy
from mfkit import L2, Graph, NonNegative
from mfkit.core import Array
from mfkit_palm import bpg

DATA = ["COIL20", "PIE_pose27", "TDT2"]


class Method(NamedTuple):
    """A row of the table, with the paper's figure for each of `DATA`."""

    model: str
    solver: Any = None
    graph_strength: float = 100.0
    max_iter: int = 100
    published: tuple[float, ...] = ()


METHODS = {
    "k-means on the samples": Method("none", published=(0.7386, 0.5441, 0.6743)),
    "NMF, `bpg`": Method("NMF", "bpg", published=(0.8674, 0.8409, 0.7543)),
    "NMF, `bpg(inertia=0.6)`": Method("NMF", bpg(inertia=0.6), published=(0.8762, 0.8878, 0.8178)),
    "ReLU, `apb`": Method("ReLU", "apb", published=(0.8760, 0.8492, 0.7769)),
    "ReLU, `aapb`": Method("ReLU", "aapb", published=(0.8904, 0.8880, 0.8424)),
    "ReLU, `auto`": Method("ReLU", "auto", graph_strength=1e4, max_iter=15),
    "linear, `auto`": Method("linear", "auto", graph_strength=1e4, max_iter=15),
}


@functools.cache
def load(name: str) -> tuple[Any, Array]:
    if name != "planted":
        return datasets.labelled(name)
    samples, classes = make_blobs(90, 20, centers=3, cluster_std=3.0, random_state=0)
    return np.maximum(samples, 0), classes


@functools.cache
def prepared(name: str) -> Any:
    """Return the samples at unit length."""
    samples = load(name)[0]
    if scipy.sparse.issparse(samples):  # counts of words
        common = np.flatnonzero((samples > 0).sum(axis=0) >= 20)
        samples = TfidfTransformer(sublinear_tf=True).fit_transform(samples[:, common])
    return normalize(samples).astype(np.float32)


@functools.cache
def graph(name: str, strength: float) -> Graph:
    return Graph.from_samples(prepared(name), strength, n_neighbors=3)


def embedding(name: str, rank: int, method: Method, seed: int) -> Array:
    """Solve the paper's problem 20 or 21, and return an orthonormal basis of U's columns."""
    side = NonNegative() + L2(0.1) if method.model == "NMF" else L2(0.1)
    kind = mfkit.ReLUFactorization if method.model == "ReLU" else mfkit.Factorization
    problem = kind(prepared(name), rank, left=side + graph(name, method.graph_strength), right=side)
    start = "random" if method.model == "NMF" else "svd"
    result = mfkit.solve(
        problem, method.solver, init=start, seed=seed, max_iter=method.max_iter, tol=0
    )
    # In U itself a few strong directions, such as the lighting of a face, would decide alone.
    return np.linalg.qr(result.factors.left.astype(np.float64))[0]


@resumable
def score(page: Page, name: str, label: str, seed: int) -> tuple[float, float]:
    """Return the normalised mutual information and the matched accuracy of one run."""
    (samples, classes), method = load(name), METHODS[label]
    rank = len(set(classes))
    if method.model == "none":
        points, starts = normalize(samples), 1
    else:
        points, starts = embedding(name, rank, method, seed), page.size(5, 1)
    found = KMeans(rank, n_init=starts, random_state=seed).fit_predict(points)
    information = normalized_mutual_info_score(classes, found, average_method="max")
    return information, accuracy(classes, found)


def table_4(page: Page) -> None:
    """Tabulate both measures beside the published figures."""
    names, accuracies = page.size(DATA, ["planted"]), {}

    def information_row(label: str) -> list[str]:
        cells, published = [], dict(zip(DATA, METHODS[label].published, strict=False))
        for name in names:
            runs = [score(page, name, label, seed) for seed in range(page.size(5, 1))]
            information, matched = np.transpose(runs)
            accuracies[label, name] = f"{matched.mean():.3f}"
            cell = f"{information.mean():.3f} ± {information.std():.3f}"
            cells.append(cell + (f" ({published[name]:.3f})" if name in published else ""))
        return [label, *cells]

    def accuracy_row(label: str) -> list[str]:
        return [label, *(accuracies[label, name] for name in names)]

    page.table("information", ["model and solver", *names], map(information_row, METHODS))
    page.table("accuracy", ["model and solver", *names], map(accuracy_row, METHODS))
