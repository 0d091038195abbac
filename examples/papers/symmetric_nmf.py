"""The experiments of Zhu, Li, Liu and Li on symmetric NMF."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.cluster import SpectralClustering
from sklearn.preprocessing import normalize

import mfkit
from examples import datasets
from examples.report import accuracy, keep, run, table
from mfkit import SymmetricFactorization, SymmetricNMF

SOLVERS = ["sym-anls", "sym-hals", "sym-gcd", "sym-pgd", "a-naum", "m-naum", "auto"]


def planted_problem(seed, coupling="auto"):
    truth = np.abs(np.random.default_rng(seed).standard_normal((50, 5)))
    return SymmetricFactorization(truth @ truth.T, 5, regularizer="nonnegative", coupling=coupling)


def planted():
    def row(solver):
        stop = {"max_iter": 20000, "callback": lambda state: state.relative_error <= 1e-4}
        runs = [
            mfkit.solve(planted_problem(seed), solver, seed=10 + seed, **stop) for seed in range(10)
        ]
        counts = [result.n_iter for result in runs if result.relative_error <= 1e-4]
        return solver, f"{len(counts)} of 10", f"{np.median(counts):.0f}", max(counts)

    table(["solver", "reach 1e-4", "median iterations", "most"], map(row, [*SOLVERS[:3], "auto"]))


def sweep():
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    start = np.random.default_rng(1).random((50, 5))
    for coupling in (0.01, 0.1, 1, 10, 100):
        gaps = []

        def record(state, gaps=gaps):
            gaps.append(np.sum((state.factors.left - state.factors.right.T) ** 2))

        result = mfkit.solve(
            planted_problem(0, coupling), "sym-anls", init=start, tol=0, callback=record
        )
        axes[0].semilogy(gaps, label=f"λ = {coupling}")
        axes[1].semilogy(result.history.relative_error)
    axes[0].set(xlabel="iteration", ylabel="‖U − V‖²")
    axes[1].set(xlabel="iteration", ylabel="relative error")
    axes[0].legend()
    keep(figure, "coupling")


def convergence():
    faces = datasets.cbcl().T
    graph = (
        SymmetricNMF(49, n_neighbors=12, init="random", max_iter=0, tol=0)
        .fit(faces)
        .affinity_matrix_
    )
    problem = SymmetricFactorization(graph, 49, regularizer="nonnegative")
    for solver in SOLVERS:
        mfkit.solve(problem, solver, max_iter=2)  # compile
    results = {
        s: mfkit.solve(problem, s, init="random", seed=0, tol=0, max_time=3) for s in SOLVERS
    }
    figure = mfkit.plot.convergence(results)
    lowest = min(result.relative_error for result in results.values())
    figure.axes[0].set(xscale="log", yscale="linear", ylim=(lowest - 0.002, lowest + 0.04))
    keep(figure, "symmetric_convergence")
    table(
        ["solver", "E after 3 s"], ((s, f"{r.relative_error**2:.4f}") for s, r in results.items())
    )


def clustering():
    sets = [datasets.labelled(name) for name in ("ORL_112x92", "COIL20", "mnist_5k")]
    words, topics = (x[:3147] for x in datasets.labelled("TDT2"))
    sets.append((normalize(words), topics))
    graphs = [
        SymmetricNMF(2, init="random", max_iter=0, tol=0).fit(x).affinity_matrix_ for x, _ in sets
    ]

    def row(name, make, inputs=graphs):
        scores = (
            np.mean([accuracy(y, make(len(set(y)), seed).fit_predict(x)) for seed in range(5)])
            for x, (_, y) in zip(inputs, sets, strict=True)
        )
        return name, *(f"{score:.4f}" for score in scores)

    def on_graph(**options):
        options |= {"affinity": "precomputed", "normalize": False}
        return lambda k, seed: SymmetricNMF(k, random_state=seed, **options)

    def peer(k, seed):
        return SpectralClustering(k, affinity="nearest_neighbors", random_state=seed)

    def rows():
        samples = [x for x, _ in sets]
        yield row(
            "`SymmetricNMF`, default", lambda k, seed: SymmetricNMF(k, random_state=seed), samples
        )
        for solver in SOLVERS[:-1]:
            yield row(f"`{solver}`", on_graph(solver=solver))
        yield row("`auto` from a random start", on_graph(init="random"))
        yield row("`SpectralClustering`", peer, samples)

    table(["", "ORL", "COIL-20", "MNIST", "TDT2, two topics"], rows())
    model = SymmetricNMF(10, random_state=0).fit(sets[2][0])
    keep(mfkit.plot.similarity(model.affinity_matrix_, model.labels_), "similarity")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # some of these graphs fall into many parts
    run(planted, sweep, convergence, clustering)
