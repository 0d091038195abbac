"""Sparse NMF of the CBCL faces by the protocol of Bai, Chen and Ma (their section 4)."""

import numpy as np

import mfkit
from examples import datasets
from examples.report import seconds_to, table
from mfkit import NonNegative, TopK

SOLVERS = ["palm", "bpg", "ipalm", "hals", "palm-na", "auto"]
TARGET, PATIENCE = 0.087, 60

faces = datasets.cbcl()
faces /= np.linalg.norm(faces)


def problem(fraction):
    sparse = NonNegative() + TopK(fraction=fraction)
    return mfkit.Factorization(faces, 49, left=sparse, right=NonNegative())


def error(solver, fraction, seed):
    limits = {} if solver == "auto" else {"max_iter": 300}
    left, right = mfkit.solve(problem(fraction), solver, seed=seed, **limits).factors
    assert min(left.min(), right.min()) >= 0
    assert np.count_nonzero(left, axis=0).max() <= round(fraction * len(left))
    return np.linalg.norm(faces - left @ right)


def accuracy(solver):
    means = (np.mean([error(solver, kept, seed) for seed in range(10)]) for kept in (0.2, 0.05))
    return solver, *(f"{mean:.4f}" for mean in means)


def race(solver):
    runs = [
        mfkit.solve(
            problem(0.2),
            solver,
            seed=seed,
            tol=1e-5 if solver == "auto" else 0,
            callback=lambda state: state.relative_error <= TARGET or state.time > PATIENCE,
            max_iter=None if solver == "auto" else 10**6,
        )
        for seed in range(3)
    ]
    seconds = np.median([seconds_to(run, TARGET) for run in runs])
    reached = np.median([run.relative_error for run in runs])
    return solver, f"{seconds:.2f}" if seconds < np.inf else f"> {PATIENCE} (at {reached:.4f})"


if __name__ == "__main__":
    table(["solver", "20% kept", "5% kept"], map(accuracy, SOLVERS))
    table(["solver", f"seconds to {TARGET}"], map(race, SOLVERS))
