"""Small planted problems, and direct computations that serve as oracles."""

import os
import subprocess
import sys
import textwrap
import tracemalloc
from contextlib import suppress

import numpy as np

import mfkit
from mfkit import NonNegative
from mfkit.core import UnsupportedError


def planted(m=30, n=24, rank=3, noise=0.05, seed=0):
    """Return a nonnegative matrix that is nearly of a low nonnegative rank."""
    random = np.random.default_rng(seed)
    left, right = (
        random.random(shape) * (random.random(shape) < 0.7) for shape in [(m, rank), (rank, n)]
    )
    return left @ right + noise * random.random((m, n))


def nmf(data, rank=3, **options):
    return mfkit.Factorization(
        data, rank, **{"left": NonNegative(), "right": NonNegative()} | options
    )


#: For each kind of problem, how to build one with no scale of its own.
KINDS = {
    "plain": lambda data, rank, regularizer="nonnegative": nmf(
        data, rank, left=regularizer, right=regularizer
    ),
    "symmetric": lambda data, rank, regularizer="nonnegative": mfkit.SymmetricFactorization(
        data, rank, regularizer=regularizer
    ),
    "relu": lambda data, rank, regularizer=None: mfkit.ReLUFactorization(
        data, rank, left=regularizer, right=regularizer
    ),
    "sources": lambda data, rank: mfkit.HeterogeneousFactorization([data] * 2, rank, unique_rank=1),
}
SOLVERS = mfkit.available("solvers")


def takes(solver, problem):
    with suppress(UnsupportedError):
        return not mfkit.get("solvers", solver)().check(problem)
    return False


def random_start(shape, rank=3, seed=1):
    random = np.random.default_rng(seed)
    return random.random((shape[0], rank)), random.random((rank, shape[1]))


def iterates(problem, solver, count, **options):
    """Return the factors after each of `count` iterations."""
    seen = []
    mfkit.solve(
        problem, solver, max_iter=count, tol=0, callback=lambda s: seen.append(s.factors), **options
    )
    assert len(seen) == count
    return seen


def flattened(factors):
    return [x for factor in factors for x in (factor if isinstance(factor, list) else [factor])]


def assert_same_factors(got, expected, tolerance=1e-9, label=""):
    for a, b in zip(flattened(got), flattened(expected), strict=True):
        np.testing.assert_allclose(a, b, 0, tolerance * np.abs(b).max(), err_msg=label)


def assert_descends(objectives):
    assert np.diff(objectives).max() <= 1e-11 * abs(objectives[0])
    assert objectives[-1] < objectives[0]


def keep_largest(x, k):
    """Project each column on the nonnegative vectors with at most k nonzeros."""
    x = np.maximum(x, 0)
    return x * (np.argsort(np.argsort(-x, axis=0), axis=0) < k)


def planted_sources(ranks=(2,) * 6, missing=0.0, noise=0.0, seed=0):
    """Return sources of 40 × 15 with two shared components, those, and the unique ones."""
    random = np.random.default_rng(seed)
    shared, unique, sources = random.standard_normal((2, 15)), [], []
    for rank in ranks:
        unique.append(random.standard_normal((rank, 15)) @ (np.eye(15) - projector(shared)))
        source = random.standard_normal((40, 2 + rank)) @ np.vstack([shared, unique[-1]])
        source += noise * random.standard_normal(source.shape)
        hidden = random.permuted(np.tile(np.arange(15) < 15 * missing, (40, 1)), axis=1)
        sources.append(np.where(hidden, np.nan, source))
    return sources, shared, unique


def projector(rows):
    return np.linalg.pinv(rows) @ rows


def subspace_error(factors, shared, unique):
    pairs = zip([factors.shared, *factors.unique], [shared, *unique], strict=True)
    return sum(np.sum((projector(a) - projector(b)) ** 2) for a, b in pairs)


def run_python(code, folder, **variables):
    """Run code in a new interpreter, which must end well, and return all that it printed."""
    environment = {k: str(v) for k, v in (os.environ | variables).items() if v is not None}
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=100
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class Firm(mfkit.Regularizer):
    """The minimax concave penalty of strength 0.1 and width 3: even, and not convex."""

    separable = "entry"

    def value(self, x):
        size = np.minimum(np.abs(x), 0.3)
        return float(np.sum(size * (0.1 - size / 6)))

    def prox(self, x, step):
        ramp = np.sign(x) * np.clip(np.abs(x) - 0.1 * step, 0, None) * 3 / max(3 - step, 1e-9)
        kept = np.abs(x) > (0.3 if step < 3 else np.sqrt(0.03 * step))
        return np.where(kept, x, ramp if step < 3 else 0.0)


def objective(problem, factors):
    return problem.evaluate(problem.as_point(factors)).objective
