"""How the time of an iteration and the memory grow when the data is ten times as large."""

import functools
import tracemalloc

import numpy as np
import scipy.sparse
from sklearn.neighbors import kneighbors_graph

import mfkit
from examples.benchmarks.paths import builders
from examples.benchmarks.sizes import RUNS, nmf, per_iteration, random_entries
from examples.report import table
from mfkit import CoupledFactorization, Factor, Term


def graph(links):
    return lambda: mfkit.SymmetricFactorization(links + links.T, 20, regularizer="nonnegative")


def coupled(batches, tri):
    def factor(name, *shape):
        return Factor(name, shape, regularizer="nonnegative")

    W, terms = factor("W", 20, batches[0].shape[1]), []
    for i, X in enumerate(batches):
        H, V = factor(f"H{i}", len(X), 20), factor(f"V{i}", 20, 20 if tri else X.shape[1])
        terms += [Term(X, H @ V @ W)] if tri else [Term(X, H @ (W + V)), Term(0, H @ V, weights=5)]
    return CoupledFactorization(terms)


def cases(scale):
    """Return, for each case, the function that builds its problem."""
    random = np.random.default_rng(0)
    dense = random.random((2000 * scale, 20)) ** 4 @ random.random((20, 1000)) / 4
    dense = np.minimum(dense + 0.05 * random.random(dense.shape), 1)
    entries = random_entries((20_000 * scale, 10_000), 500_000 * scale)
    paths = builders(dense, np.arange(len(dense)) // 50, entries)
    nodes = 50_000 * scale
    names = {"38 sources": "sources of 50 rows", "`Observed` pbmc": "`Observed`"}
    return {names.get(name, name): build for name, build in paths.items()} | {
        "sparse NMF": lambda: nmf(entries, 20),
        "`SparseWeights`": lambda: mfkit.Factorization(
            entries,
            20,
            weights=mfkit.SparseWeights(5 * entries.ceil()),
            left=mfkit.L2(1.0),
            right=mfkit.L2(1.0),
        ),
        "integrative NMF": functools.partial(coupled, np.split(dense, 2), tri=False),
        "two tri-factorizations": functools.partial(coupled, np.split(dense, 2), tri=True),
        "ReLU": functools.partial(
            mfkit.ReLUFactorization, random_entries((2000 * scale, 2000), 10**5 * scale), 20
        ),
        "graph, random links": graph(random_entries((nodes, nodes), 10 * nodes)),
        # The points come in no order, so neither do the nodes.
        "graph, nearest neighbours": graph(
            scipy.sparse.csr_array(kneighbors_graph(random.random((nodes, 3)), 10))
        ),
    }


def peak(build):
    tracemalloc.start()
    mfkit.solve(build(), init="random", seed=0, max_iter=2)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def growth():
    small, large = cases(1), cases(10)

    def row(name):
        problems = small[name](), large[name]()
        # From a start that has settled, both sizes take the same kind of step.
        starts = [mfkit.solve(p, init="random", seed=0, max_iter=4) for p in problems]
        pairs = list(zip(problems, starts, strict=True))
        times = [[per_iteration(p, count=4, init=x) for p, x in pairs] for _ in range(RUNS)]
        ratio = np.median([after / before for before, after in times])
        return name, f"{ratio:.1f}", f"{peak(large[name]) / peak(small[name]):.1f}"

    table(["case", "time per iteration grows", "memory grows"], map(row, small))
