"""The synthetic experiments of Shi, Fattahi and Al Kontar (their section 6.1)."""

import numpy as np

import mfkit
from examples.report import keep, run, table, timed


def projector(rows):
    return np.linalg.pinv(rows) @ rows


def planted(count, missing):
    """Return a problem of `count` sources, and the paper's subspace error as a function."""
    random = np.random.default_rng(0)
    shared = random.standard_normal((3, 60))
    unique = random.standard_normal((count, 3, 60)) @ (np.eye(60) - projector(shared))
    sources = random.standard_normal((count, 100, 3)) @ shared
    sources += random.standard_normal((count, 100, 3)) @ unique
    sources[random.random(sources.shape) < missing] = np.nan

    def error(factors):
        own = np.sum((projector(np.array(factors.unique)) - projector(unique)) ** 2) / count
        return np.sum((projector(factors.shared) - projector(shared)) ** 2) + own

    return mfkit.HeterogeneousFactorization(sources, 3, unique_rank=3), error


def table_2():
    curves = {}

    def row(missing):
        problem, error = planted(100, missing)
        mfkit.solve(problem, max_iter=1)  # compile
        fast, fast_time = timed(mfkit.solve, problem, seed=0)
        slow, slow_time = timed(
            mfkit.solve, problem, "hmf", init="random", seed=0, max_iter=1500, tol=0
        )
        curves[f"hmf, {missing:.0%} missing"] = slow
        auto = f"{error(fast.factors):.0e}", fast.n_iter, f"{fast_time:.1f}"
        return f"{missing:.0%}", *auto, f"{error(slow.factors):.0e}", f"{slow_time:.0f}"

    header = ["missing", "auto: error", "iterations", "seconds", "hmf: error", "seconds"]
    table(header, map(row, [0, 0.1, 0.5]))
    figure = mfkit.plot.convergence(curves, x="iteration")
    figure.axes[0].set_xlim(0, 500)
    keep(figure, "hmf_convergence")


def growth():
    def row(count):
        problem, _ = planted(count, 0.1)
        times = (
            mfkit.solve(problem, s, seed=0, max_iter=4, tol=0).history.time for s in ("auto", "hmf")
        )
        return count, *(f"{np.median(np.diff(time)):.3f}" for time in times)

    table(["sources", "auto, s per iteration", "hmf"], map(row, [100, 1000]))


if __name__ == "__main__":
    run(table_2, growth)
