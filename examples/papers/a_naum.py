"""The experiments of Yang, Wan, Zhang and Liang (their section 6)."""

import itertools

import numpy as np

import mfkit
from examples import datasets
from examples.report import run, table
from mfkit_naum import a_naum, m_naum

SOLVERS = ["a-naum", "m-naum", "sym-hals", "auto"]
ORL = datasets.labelled("ORL_112x92")[0]


def solve(images, solver, rank, noise=0.001, coupling=1.0, **options):
    """Return the result, with the paper's relobj and ‖X − Y‖²."""
    random, target = np.random.default_rng(0), images @ images.T
    target = target / target.max() + noise * np.abs(random.standard_normal(target.shape))
    problem = mfkit.SymmetricFactorization(
        target, rank, regularizer="nonnegative", coupling=coupling
    )
    start = random.random((len(target), rank)), random.random((rank, len(target)))
    mfkit.solve(problem, solver, max_iter=2)  # compile
    result = mfkit.solve(problem, solver, init=start, tol=0, **options)
    gap = np.sum((result.factors.left - result.factors.right.T) ** 2)
    return result, np.sqrt(2 * result.objective) / np.linalg.norm(target), gap


def relaxation():
    def row(method, alpha):
        past = [np.inf]

        def flat(state):  # the paper's rule
            past.append(state.objective)
            return len(past) > 4 and np.abs(np.diff(past[-4:])).max() <= 1e-12 * (past[-1] + 1)

        result, relobj, _ = solve(ORL, method(alpha), 5, max_iter=100000, callback=flat)
        relobjs = relobj * np.sqrt(result.history.objective / result.objective)
        return method.__name__, alpha, result.n_iter, f"{relobj:.3e}", np.argmax(relobjs <= 8.4e-3)

    cases = [(a_naum, 0.6), (m_naum, 0.6), (a_naum, 0.8), (a_naum, 2.0)]
    table(["method", "α", "iterations", "relobj", "first at 8.4e-3"], itertools.starmap(row, cases))


def ranks_and_noise(seconds=2):
    def row(rank, noise):
        relobjs = (solve(ORL, solver, rank, noise, max_time=seconds)[1] for solver in SOLVERS)
        return rank, noise, *(f"{relobj:.3e}" for relobj in relobjs)

    grid = itertools.product([5, 50, 150], [0.001, 0.01, 0.1])
    table(["rank", "t", *SOLVERS], itertools.starmap(row, grid))


def equal_iterations():
    rows = ((s, f"{solve(ORL, s, 50, max_iter=1000)[1]:.3e}") for s in SOLVERS)
    table(["solver", "relobj at rank 50 after 1000 iterations"], rows)


def couplings():
    def rows():
        for name, images, seconds in [("ORL", ORL, 2), ("CBCL", datasets.cbcl().T, 5)]:
            for coupling in (0.01, 1, 100):
                runs = (solve(images, s, 50, coupling=coupling, max_time=seconds) for s in SOLVERS)
                yield name, coupling, *(f"{relobj:.2e} / {gap:.0e}" for _, relobj, gap in runs)

    table(["data", "λ", *SOLVERS], rows())


if __name__ == "__main__":
    run(relaxation, ranks_and_noise, equal_iterations, couplings)
