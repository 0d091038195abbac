"""Clustering by graph-regularised ReLU decomposition (Wang, Qu, Cui and Han, section 6.1)."""

import sys

import numpy as np
import scipy.sparse
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import normalize

import mfkit
from examples import datasets
from examples.report import accuracy, table
from mfkit import L2, Graph, NonNegative
from mfkit_palm import bpg


def relu(samples, rank, graph, seed, solver="auto", max_iter=20):
    model = mfkit.ReLUDecomposition(
        rank,
        regularizer_W=graph + L2(0.1),
        regularizer_H=L2(0.1),
        solver=solver,
        max_iter=max_iter,
        tol=0,
        random_state=seed,
    )
    return model.fit_transform(samples)


def nmf(samples, rank, graph, seed, solver, max_iter=100):
    side = NonNegative() + L2(0.1)
    problem = mfkit.Factorization(samples, rank, left=side + graph, right=side)
    return mfkit.solve(problem, solver, seed=seed, max_iter=max_iter).factors.left


METHODS = {
    "k-means on the samples": None,
    "graph NMF, `bpg`": lambda *case: nmf(*case, "bpg"),
    "graph NMF, `bpg` with extrapolation": lambda *case: nmf(*case, bpg(inertia=0.6)),
    "graph NMF, `auto`": lambda *case: nmf(*case, "auto", 20),
    "ReLU, `aapb`": lambda *case: relu(*case, "aapb", 100),
    "ReLU, `auto`": relu,
}


def scores(name, seeds):
    samples, classes = datasets.labelled(name)
    is_text, rank = scipy.sparse.issparse(samples), len(set(classes))
    samples = TfidfTransformer().fit_transform(samples) if is_text else normalize(samples)
    graph = Graph.from_samples(samples, 300.0, mutual=not is_text)

    def score(method, seed):
        if method is None:
            return accuracy(classes, KMeans(rank, n_init=1, random_state=seed).fit_predict(samples))
        # An orthonormal basis keeps lighting from dominating images; it suits unequal topics less.
        embedding = method(samples, rank, graph, seed)
        points = normalize(embedding if is_text else np.linalg.qr(embedding)[0])
        return accuracy(classes, KMeans(rank, n_init=5, random_state=seed).fit_predict(points))

    for label, method in METHODS.items():
        if name != "TDT2" or "aapb" not in label:  # a hundred passes over its slack take long
            yield label, f"{np.mean([score(method, seed) for seed in range(seeds)]):.3f}"


if __name__ == "__main__":
    for name in sys.argv[1:] or ["COIL20", "PIE_pose27", "TDT2"]:
        table(["method", name], scores(name, 1 if name == "TDT2" else 5))
