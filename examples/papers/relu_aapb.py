"""The experiments of Wang, Qu, Cui and Han on ReLU decomposition (their section 6)."""

import warnings

import numpy as np

import mfkit
from examples import datasets
from examples.report import keep, run, table
from mfkit import L1, ReLUFactorization
from mfkit_relu import aapb

SOLVERS = {name: name for name in ["ppalm", "ippalm", "apb", "aapb"]}
SOLVERS |= {"aapb, backtracking": aapb(backtracking=True), "auto": "auto"}
RANKS = {"netz4504_dual": (10, 15, 20), "mycielskian11": (15, 25, 35), "mnist_5k": (25, 35, 45)}
# The paper allows 30 s on a faster machine.
LIMITS = {"seed": 0, "max_iter": 1000, "max_time": 6, "tol": 0}


def load(name):
    return datasets.labelled(name)[0] / 255 if name == "mnist_5k" else datasets.graph(name)


def penalized(data, rank):
    return ReLUFactorization(data, rank, left=L1(0.01), right=L1(0.015))


def unpenalized():
    def row(name, rank, count):
        problem = ReLUFactorization(load(name), rank)
        results = (mfkit.solve(problem, s, seed=0, max_iter=count) for s in ("auto", "3b-nmd"))
        return (
            name,
            rank,
            count,
            *(f"{r.relative_error:.3g} ({r.history.time[-1]:.0f} s)" for r in results),
        )

    cases = [
        ("netz4504_dual", 10, 1000),
        ("netz4504_dual", 20, 1000),
        ("mycielskian11", 15, 1000),
        ("mnist_5k", 25, 300),
    ]
    table(["data", "rank", "iterations", "auto", "3b-nmd"], (row(*case) for case in cases))


def table_6():
    def rows():
        for name, ranks in RANKS.items():
            data = load(name)
            for rank in ranks:
                results = (
                    mfkit.solve(penalized(data, rank), s, **LIMITS) for s in SOLVERS.values()
                )
                yield name, rank, *(f"{r.relative_error:.2g} ({r.n_iter})" for r in results)

    table(["data", "rank", *SOLVERS], rows())


def figure_4():
    import matplotlib.pyplot as plt

    random = np.random.default_rng(0)
    u, v = (
        x * (abs(x) >= 1)
        for x in (random.standard_normal((1500, 10)), random.standard_normal((10, 500)))
    )
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)

    def row(rank, ax):
        problem, stop = penalized(np.maximum(u @ v, 0), rank), lambda s: s.relative_error <= 1e-4
        results = {n: mfkit.solve(problem, s, callback=stop, **LIMITS) for n, s in SOLVERS.items()}
        mfkit.plot.convergence(results, ax=ax)
        ax.set_title(f"rank {rank}")
        ax.get_legend().remove()
        return rank, *(f"{r.relative_error:.2g} ({r.n_iter})" for r in results.values())

    table(["rank", *SOLVERS], map(row, (10, 12), axes))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    keep(figure, "relu_synthetic")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*vanished")
    run(unpenalized, table_6, figure_4)
