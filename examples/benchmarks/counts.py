"""Counts under the Kullback-Leibler and negative binomial losses."""

import itertools
import time

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import mfkit
from examples import datasets
from examples.benchmarks.count_reference import divergences
from examples.report import table, timed


def problem(counts, rank=10, loss="kullback-leibler"):
    return mfkit.Factorization(counts, rank, left="nonnegative", right="nonnegative", loss=loss)


def sparse(counts):
    return scipy.sparse.csr_array(counts, dtype=float)


def beside_reference():
    """At rank 10, on one thread. The target is a multiple of the reference's last divergence."""

    def row(name, counts, slack, iterations):
        def once(seed, iterations=iterations):
            start = mfkit.solve(problem(counts), seed=seed, max_iter=0).factors
            began, steps = time.perf_counter(), divergences(sparse(counts), start)
            course = [(x, time.perf_counter() - began) for x in itertools.islice(steps, iterations)]
            goal = slack * course[-1][0]
            theirs = next(seconds for value, seconds in course if value <= goal)
            stop = {
                "callback": lambda state: state.objective <= goal,
                "tol": 1e-7,
                "max_iter": 1000,
            }
            result, own = timed(lambda: mfkit.solve(problem(counts), init=start, seed=seed, **stop))
            return theirs, own if result.objective <= goal else np.inf

        once(0, 15)  # compile
        theirs, own = np.transpose([once(seed) for seed in range(5)])
        ratios = " ".join(f"{x:.1f}" for x in np.sort(theirs / own))
        return name, slack, f"{np.median(theirs):.2f}", f"{np.median(own):.2f}", ratios

    cases = [("breast tumours", datasets.tumours().to_numpy(float), 1.001, 500)]
    cases += [
        ("every tenth pbmc cell", datasets.pbmc()[::10], 1.005, 60),
        ("bbc", datasets.bbc(), 1.01, 60),
    ]
    with threadpool_limits(1):
        header = ["data", "target", "reference, s", "mfkit, s", "times sooner, by seed"]
        table(header, (row(*case) for case in cases))


def count_threads():
    """Twenty iterations on the whole of pbmc."""
    whole = problem(datasets.pbmc())

    def seconds(threads):
        with threadpool_limits(threads):
            return timed(mfkit.solve, whole, seed=0, max_iter=20)[1]

    one, two = np.median([(seconds(1), seconds(2)) for _ in range(3)], axis=0)
    table(["one thread, s", "two, s", "ratio"], [np.round([one, two, one / two], 2)])


def count_defaults():
    """What the reference still gains on the tumours, in 200 iterations after a default fit."""
    counts = datasets.tumours().to_numpy(float)

    def row(rank):
        result = mfkit.solve(problem(counts, rank), seed=0)
        *_, last = itertools.islice(divergences(sparse(counts), result.factors, 0), 200)
        return rank, result.status, result.n_iter, f"{1 - last / result.objective:.1e}"

    table(["rank", "status", "iterations", "share gained"], map(row, range(5, 16)))


def overdispersed():
    """Whole fits of the Kang cells at rank 8."""
    counts, losses = datasets.kang(), ["kullback-leibler", mfkit.losses.NegativeBinomial(3.0)]

    def row(loss):
        mfkit.solve(problem(counts[:100], 8, loss), seed=0, max_iter=12)  # compile
        result, seconds = timed(mfkit.solve, problem(counts, 8, loss), seed=0)
        return loss, result.status, result.n_iter, f"{seconds:.1f}"

    table(["loss", "status", "iterations", "s"], map(row, losses))


def signature_job():
    """Ten restarts at each of ranks 5 to 14 on the tumours, with their consensus."""
    counts = datasets.tumours()
    catalogue = datasets.catalogue()[counts.columns].to_numpy()
    mfkit.restarts(problem(counts), 2, seed=0, max_iter=12).consensus  # noqa: B018 (compiles)

    def job():
        return {k: mfkit.restarts(problem(counts, k), 10, seed=0).consensus for k in range(5, 15)}

    found, seconds = timed(job)
    a, b = (x / np.linalg.norm(x, axis=1)[:, None] for x in (found[10].factors.right, catalogue))
    matches = np.sum((a @ b.T).max(axis=1) >= 0.9)
    table(["s", "known signatures at rank 10"], [(f"{seconds:.1f}", matches)])
