"""Completion beside cmfrec, and clustering beside SpectralClustering."""

import importlib.util
import os

import numpy as np
import scipy.sparse
from sklearn.cluster import SpectralClustering

import mfkit
from examples import datasets
from examples.report import table, timed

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
    """Both get the rank, the L2 strength, offsets and float64; cmfrec runs its ten iterations."""
    if not importlib.util.find_spec("cmfrec"):
        print("skipped: cmfrec is not installed")
        return
    from cmfrec import CMF

    def row(name, train, test, rank, l2):
        def rmse(guesses):
            return np.sqrt(np.mean((guesses - test.data) ** 2))

        def theirs(seed):
            model = CMF(
                rank,
                lambda_=l2,
                use_float=False,
                random_state=seed + 1,
                verbose=False,
                precompute_for_predictions=False,
            )
            seconds = timed(model.fit, scipy.sparse.coo_matrix(train))[1]
            return seconds, rmse(model.predict(test.row, test.col))

        def ours(seed, count):
            model = mfkit.MatrixCompletion(rank, l2=l2, max_iter=count, tol=0, random_state=seed)
            seconds = timed(model.fit, mfkit.Observed(train))[1]
            return seconds, rmse(model.predict_entries(test.row, test.col))

        peer, error = np.median([theirs(seed) for seed in range(RUNS)], axis=0)
        # Find the fewest iterations that reach the peer's error.
        for count in (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 60):
            if (first := ours(0, count))[1] <= 1.001 * error or count == 60:
                own, reached = np.median([first, *(ours(s, count) for s in range(1, RUNS))], axis=0)
                if reached <= 1.001 * error:
                    break
        return (
            name,
            f"{peer:.3g}",
            f"{error:.4f}",
            f"{own:.3g}",
            f"{reached:.4f}",
            f"{peer / own:.2f}",
        )

    def rows():
        if "MOVIELENS" in os.environ:
            movies = datasets.MovieLens(os.environ["MOVIELENS"])
            yield row(
                "MovieLens-100k", *(movies.matrix(f).tocoo() for f in (range(1, 10), [0])), 10, 12.0
            )
        else:
            print("MovieLens skipped: MOVIELENS does not name its folder")
        yield row("10 million planted", *planted_ratings(), 20, 1.0)

    table(["data", "cmfrec, s", "test RMSE", "mfkit, s", "test RMSE", "times sooner"], rows())


def clustering():
    digits = datasets.labelled("mnist_5k")[0]
    models = SpectralClustering(10, affinity="nearest_neighbors"), mfkit.SymmetricNMF(10)
    times = [
        [timed(m.set_params(random_state=s).fit, digits)[1] for m in models]
        for s in range(RUNS + 1)
    ]
    peer, own = np.median(times[1:], axis=0)
    table(
        ["SpectralClustering, s", "SymmetricNMF, s", "ratio"],
        [np.round([peer, own, own / peer], 2)],
    )
