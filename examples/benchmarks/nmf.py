"""Plain NMF beside scikit-learn's: the time of the whole call to reach its final error."""

import warnings

import numpy as np
import scipy.sparse
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning

import mfkit
from examples import datasets
from examples.report import table, timed

RUNS = 5
CASES = {
    "CBCL": (datasets.cbcl, 49),
    "ORL 112 × 92": (lambda: datasets.labelled("ORL_112x92")[0], 40),
    "TDT2": (lambda: datasets.labelled("TDT2")[0], 30),
    "log1p of pbmc": (lambda: datasets.pbmc().log1p(), 20),
}


def relative_error(data, left, right):
    total = (data.multiply(data) if scipy.sparse.issparse(data) else data * data).sum()
    overlap = np.vdot(data @ right.T, left)
    return np.sqrt(1 + (np.vdot(left.T @ left, right @ right.T) - 2 * overlap) / total)


def ours(data, rank, **options):
    problem = mfkit.Factorization(data, rank, left="nonnegative", right="nonnegative")
    return mfkit.solve(problem, **options).factors


def theirs(data, rank, start):
    model = NMF(rank, init="custom", tol=0, max_iter=200)
    return model.fit_transform(data, W=start[0].copy(), H=start[1].copy()), model.components_


def race(data, rank, seed):
    start = ours(data, rank, seed=seed, max_iter=0)
    factors, peer = timed(theirs, data, rank, start)
    goal = 1.001 * relative_error(data, *factors)
    factors, own = timed(
        ours, data, rank, init=start, tol=0, callback=lambda state: state.relative_error <= goal
    )
    own = own if relative_error(data, *factors) <= goal else np.inf
    return peer, own, peer / own


def row(name):
    load, rank = CASES[name]
    data = load()
    ours(data, rank, max_iter=3)  # compile
    races = np.array([race(data, rank, seed) for seed in range(RUNS)])
    peer, own, ratio = np.median(races, axis=0)
    spread = f"{races[:, 2].min():.1f}–{races[:, 2].max():.1f}"
    return name, rank, f"{peer:.2f}", f"{own:.2f}", f"{ratio:.1f}", spread


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    table(["data", "rank", "scikit-learn, s", "mfkit, s", "times sooner", "range"], map(row, CASES))
