"""Completion beside cmfrec, and clustering beside SpectralClustering."""

import functools
import importlib.util
import os

import numpy as np
import scipy.sparse
from sklearn.cluster import SpectralClustering

import mfkit
from examples import datasets
from examples.report import fewest, table, timed_at_rest

RUNS = 5


def planted_ratings():
    """Return 10 million noisy entries of a 100,000 × 20,000 matrix of rank 20, and 100,000 more."""
    random, shape = np.random.default_rng(0), (100_000, 20_000)
    left, right = (random.standard_normal((20, size)) / 20**0.25 for size in shape)
    places = random.permutation(np.unique(random.integers(np.prod(shape), size=10_130_000)))
    rows, columns = (x.astype(np.int32) for x in np.divmod(places, shape[1]))
    values = sum(u[rows] * v[columns] for u, v in zip(left, right, strict=True))
    values += 0.3 * random.standard_normal(len(values))
    parts = slice(10_000_000), slice(-100_000, None)
    return [scipy.sparse.coo_array((values[at], (rows[at], columns[at])), shape) for at in parts]


def completion():
    """Each runs the fewest iterations that reach 1.001 times the test error of cmfrec's ten."""
    if not importlib.util.find_spec("cmfrec"):
        print("skipped: cmfrec is not installed")
        return
    from cmfrec import CMF

    def row(name, train, test, rank, l2):
        def rmse(guesses):
            return np.sqrt(np.mean((guesses - test.data) ** 2))

        @functools.cache
        def theirs(seed, count):
            model = CMF(
                rank,
                lambda_=l2,
                niter=count,
                use_float=False,
                random_state=seed + 1,
                verbose=False,
                precompute_for_predictions=False,
            )
            seconds = timed_at_rest(model.fit, scipy.sparse.coo_matrix(train))[1]
            return seconds, rmse(model.predict(test.row, test.col))

        @functools.cache
        def ours(seed, count):
            model = mfkit.MatrixCompletion(rank, l2=l2, max_iter=count, tol=0, random_state=seed)
            seconds = timed_at_rest(model.fit, mfkit.Observed(train))[1]
            return seconds, rmse(model.predict_entries(test.row, test.col))

        def time_to(fit, seed, goal):
            count = next((c for c in (4, 10, 25, 60) if fit(seed, c)[1] <= goal), None)
            if count is None:
                return np.inf
            return fit(seed, fewest(lambda c: c == count or fit(seed, c)[1] <= goal, count))[0]

        def once(seed):
            goal = 1.001 * theirs(seed, 10)[1]
            peer, own = (time_to(fit, seed, goal) for fit in (theirs, ours))
            return goal, peer, own, peer / own

        ours(RUNS, 2)  # compile
        goal, peer, own, ratio = np.median([once(seed) for seed in range(RUNS)], axis=0)
        return name, f"{goal:.4f}", f"{peer:.3g}", f"{own:.3g}", f"{ratio:.1f}"

    def rows():
        if "MOVIELENS" in os.environ:
            movies = datasets.MovieLens(os.environ["MOVIELENS"])
            yield row(
                "MovieLens-100k", *(movies.matrix(f).tocoo() for f in (range(1, 10), [0])), 10, 12.0
            )
        else:
            print("MovieLens skipped: MOVIELENS does not name its folder")
        yield row("10 million planted", *planted_ratings(), 20, 1.0)

    table(["data", "target RMSE", "cmfrec, s", "mfkit, s", "times sooner"], rows())


def clustering():
    digits = datasets.labelled("mnist_5k")[0]
    models = SpectralClustering(10, affinity="nearest_neighbors"), mfkit.SymmetricNMF(10)
    times = [
        [timed_at_rest(m.set_params(random_state=s).fit, digits)[1] for m in models]
        for s in range(RUNS + 1)
    ]
    peer, own = np.median(times[1:], axis=0)
    table(
        ["SpectralClustering, s", "SymmetricNMF, s", "ratio"],
        [np.round([peer, own, own / peer], 2)],
    )
