"""Models that tune themselves, beside MOFA and a Gibbs sampler."""

import contextlib
import io
import os

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import mfkit
from examples import datasets
from examples.report import available, fewest, table, timed
from mfkit import Bayesian, CoupledFactorization, Factor, Term


class HiddenBrca:
    """The three tables of brca with a tenth hidden, and standardised on the rest."""

    def __init__(self, seed):
        random, self.seen, self.whole = np.random.default_rng(seed), {}, {}
        for name, x in datasets.brca().items():
            seen = np.where(random.random(x.shape) < 0.1, np.nan, x)
            mean, deviation = np.nanmean(seen, axis=0), np.nanstd(seen, axis=0)
            self.seen[name], self.whole[name] = ((y - mean) / deviation for y in (seen, x))

    def hidden(self, tables):
        return np.concatenate([tables[name][np.isnan(x)] for name, x in self.seen.items()])

    def rmse(self, tables):
        return np.sqrt(np.mean((self.hidden(tables) - self.hidden(self.whole)) ** 2))


def several_tables():
    def row(seed):
        data = HiddenBrca(seed)
        model, seconds = timed(mfkit.MultiViewMF(random_state=0).fit, data.seen)
        means, deviations = model.predict(data.seen, return_std=True)
        inside = abs(data.hidden(means) - data.hidden(data.whole)) < 1.96 * data.hidden(deviations)
        return (
            seed,
            model.n_components_,
            f"{data.rmse(means):.4f}",
            f"{inside.mean():.1%}",
            round(seconds),
        )

    table(["mask", "components", "RMSE", "95% intervals cover", "s"], map(row, range(2)))


def _mofa(data, **options):
    from mofapy2.run.entry_point import entry_point

    with contextlib.redirect_stdout(io.StringIO()):
        run = entry_point()
        run.set_data_matrix([[x.copy()] for x in data.seen.values()], ["gaussian"] * 3)
        run.set_model_options(factors=40)
        run.set_train_options(seed=0, **options)
        run.build()
        run.run()
    found = run.model.getExpectations()
    return {name: found["Z"]["E"] @ x["E"].T for name, x in zip(data.seen, found["W"], strict=True)}


def beside_mofa():
    """At rank 40, on one thread. The target is 1.001 times the error at which mofapy2 stops."""
    if not available("mofapy2"):
        return
    data = HiddenBrca(0)

    def ours(count):
        U = Factor("U", (348, 40))
        terms = [
            Term(x, U @ Factor(name, (40, x.shape[1])), name=name) for name, x in data.seen.items()
        ]
        problem = Bayesian(CoupledFactorization(terms))
        return mfkit.solve(problem, seed=0, max_iter=count).predict(problem)

    with threadpool_limits(1):
        found, whole = timed(_mofa, data)
        goal, theirs, count = 1.001 * data.rmse(found), np.inf, 2
        while theirs == np.inf:  # its runs are slow, so their length grows by half
            found, seconds = timed(_mofa, data, iter=(count := count * 3 // 2))
            theirs = seconds if data.rmse(found) <= goal else np.inf
        steps = fewest(lambda count: data.rmse(ours(count)) <= goal, 31)
        own = timed(ours, steps)[1] if steps <= 31 else np.inf
    header = ["target", "mofapy2's whole run, s", "mofapy2 to the target, s", "mfkit, s"]
    table(header, [(f"{goal:.4f}", f"{whole:.1f}", f"{theirs:.1f}", f"{own:.2f}")])


def self_tuning_ratings():
    """Three folds of MovieLens-100k. myfm runs at its defaults, at rank 10.

    A rare film has under five ratings. A fold tests only about 100 ratings of such films.
    """
    if "MOVIELENS" not in os.environ:
        print("skipped: MOVIELENS does not name the folder of MovieLens-100k")
        return
    data = datasets.MovieLens(os.environ["MOVIELENS"])

    def completion(seen, rows, columns):
        return (
            mfkit.MatrixCompletion("auto", random_state=0).fit(seen).predict_entries(rows, columns)
        )

    def with_genres(seen, rows, columns):
        U, offsets = Factor("U", (1682, 40)), Factor("a", (1682, 1)) + Factor("b", (1, 943))
        genres = U @ Factor("G", (40, 19)) + Factor("c", (1, 19))
        terms = [Term(seen, U @ Factor("V", (40, 943)) + offsets), Term(data.genres, genres)]
        problem = Bayesian(CoupledFactorization(terms), noise="term")
        return mfkit.solve(problem, seed=0, max_iter=80).predict(terms[0], (rows, columns))

    def gibbs(seen, rows, columns):
        from myfm import MyFMRegressor

        def design(rows, columns):
            eye = scipy.sparse.eye_array(1682 + 943, format="csr")
            return scipy.sparse.csr_matrix(eye[rows] + eye[1682 + columns])

        entries, model = seen.sparse.tocoo(), MyFMRegressor(rank=10)
        with contextlib.redirect_stderr(io.StringIO()):
            model.fit(design(*entries.coords), entries.data)
        return model.predict(design(rows, columns))

    def scores(method, fold):
        seen, at = data.matrix(np.delete(np.arange(10), fold)), data.folds == fold
        guesses, seconds = timed(method, mfkit.Observed(seen), data.rows[at], data.columns[at])
        squares = (np.clip(guesses, 1, 5) - data.ratings[at]) ** 2
        rare = np.diff(seen.indptr)[data.rows[at]] < 5
        return np.sqrt(squares.mean()), np.sqrt(squares[rare].mean()), seconds

    methods = {'`MatrixCompletion("auto")`': completion, "`Bayesian`, with genres": with_genres}
    methods |= {"myfm": gibbs} if available("myfm") else {}
    scores(completion, 9)  # compile

    def row(name):
        folds = np.array([scores(methods[name], fold) for fold in range(10)])
        error, rare, seconds = folds[:3].mean(axis=0)
        return name, f"{error:.4f}", f"{seconds:.1f}", f"{rare:.3f}", f"{folds[:, 1].mean():.3f}"

    table(["method", "RMSE", "s", "rare films", "rare films, ten folds"], map(row, methods))


def air_tables():
    """A tenth is hidden. Each column's error is divided by that of its mean."""

    def row(name):
        whole = datasets.air(name)[0].to_numpy()
        hidden = np.random.default_rng(0).random(whole.shape) < 0.1
        seen = np.where(hidden, np.nan, whole)
        filled = mfkit.MatrixCompletion("auto", random_state=0).fit_transform(seen)
        errors = (
            np.linalg.norm((x - whole) * hidden, axis=0) for x in (filled, np.nanmean(seen, 0))
        )
        ratios = next(errors) / next(errors)
        return name, f"{np.median(ratios):.2f}", f"{ratios.max():.2f}"

    table(["table", "median column", "worst column"], map(row, ["baton_rouge", "st_louis"]))
