"""Whole jobs on real data: tune, explain, place new rows, and say how sure the answer is."""

import os
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mfkit
from examples import datasets
from examples.report import keep, run, timed
from mfkit import L2, CoupledFactorization, Factor, FactorModel, Term


def joint(X, rank, strength):
    U = Factor("U", (len(X["miRNA"]), rank), regularizer=L2(strength))
    loadings = {k: Factor(k, (rank, x.shape[1]), regularizer=L2(strength)) for k, x in X.items()}
    return [Term(x, U @ loadings[name], name=name) for name, x in X.items()]


def tumours():
    """Three tables on the same tumours. The last 48 are placed from two of the tables."""
    tables = {name: StandardScaler().fit_transform(x) for name, x in datasets.brca().items()}
    X, new = ({k: x[at] for k, x in tables.items()} for at in (slice(300), slice(300, None)))
    grid = {"rank": [20, 40, 80], "strength": [10, 20, 40]}
    best = mfkit.select(lambda **x: joint(X, **x), grid, repeats=1, seed=0, tol=1e-4).best
    problem = CoupledFactorization(joint(X, **best))
    models = [FactorModel(joint, tol=1e-7, random_state=seed, **best).fit(X) for seed in range(5)]
    shares = [mfkit.explain(problem, model.result_) for model in models]
    print(best, shares[0].head().round(3), sep="\n")
    print(f"largest difference between five seeds: {np.ptp(shares, axis=0).max():.1e}")
    placed = models[0].transform({name: new[name] for name in ("Expression", "Methylation")})
    error = np.std(placed @ models[0].result_.factors.miRNA - new["miRNA"])
    print(f"RMSE of the new tumours' miRNA, which was not given: {error:.3f}")


def air():
    """Source apportionment in Baton Rouge: profiles with intervals. The last column is a total."""

    def job(starts=20, count=50):
        values, uncertainties = (x.iloc[:, :-1] for x in datasets.air("baton_rouge"))
        sides = {"left": "nonnegative", "right": "nonnegative"}
        problem = mfkit.Factorization(values, 6, weights=uncertainties**-2, **sides)
        result = mfkit.canonical(problem, mfkit.restarts(problem, starts, seed=0).best)
        return result, mfkit.bootstrap(problem, result, count=count, block=4, seed=0)

    job(1, 2)  # compile
    (result, found), seconds = timed(job)
    print(f"Q = {2 * result.objective:.0f} in {seconds:.1f} s; matched {found.matched}")
    keep(mfkit.plot.bars(result, intervals=found, shares=True), "air")


def coverage():
    """The share of a planted factor's nonzero entries that lie in their 90% intervals."""

    def covered(seed, rows):
        random = np.random.default_rng(seed)
        left, right = (random.random(x) * (random.random(x) < 0.5) for x in [(rows, 3), (3, 30)])
        right[:, :3] = np.eye(3)
        right /= np.linalg.norm(right, axis=1, keepdims=True)
        data = (clean := left @ right) + 0.1 * clean.std() * random.standard_normal(clean.shape)
        problem = mfkit.Factorization(data, 3, left="nonnegative", right="nonnegative")
        result = mfkit.canonical(problem, mfkit.solve(problem, seed=seed))
        order = linear_sum_assignment(right @ result.factors.right.T, maximize=True)[1]
        low, high = mfkit.bootstrap(problem, result, seed=seed).interval("right")
        return ((low[order] <= right) & (right <= high[order]))[right > 0].mean()

    for rows in (100, 1500):
        print(f"{rows} rows: {np.mean([covered(seed, rows) for seed in range(10)]):.0%}")


def supervised(X, y, rank=3, strength=1.0):
    U = Factor("U", (len(X), rank), regularizer=L2(strength))
    V = Factor("V", (rank, X.shape[1]), regularizer=L2(strength))
    C = Factor("C", (rank, y.shape[1]), regularizer=L2(strength))
    return [Term(X, U @ V), Term(y, U @ C + Factor("c", (1, y.shape[1])), loss="logistic")]


def pipeline():
    """A supervised model, tuned inside a cross-validation."""
    steps = make_pipeline(StandardScaler(), FactorModel(supervised, tol=1e-4, random_state=0))
    search = GridSearchCV(steps, {"factormodel__rank": [2, 6]}, cv=3)
    X, y = load_breast_cancer(return_X_y=True)
    scores = cross_val_score(
        search, X, y, cv=3, scoring=lambda fit, X, y: np.mean((fit.predict(X) > 0.5) == y)
    )
    print(f"accuracy {scores.mean():.3f}")


def films(genres, y, rank=10, shrinkage=3.0):
    """A film's embedding and offset explain its ratings, and its genres predict both."""
    V = Factor("V", (len(genres), rank), regularizer=L2(15.0)) + genres @ Factor(
        "G", (19, rank), regularizer=L2(30.0)
    )
    offsets = Factor("a", (len(genres), 1), regularizer=L2(shrinkage)) + genres @ Factor(
        "g", (19, 1), regularizer=L2(3.0)
    )
    users = Factor("U", (rank, y.shape[1]), regularizer=L2(15.0))
    return [Term(y, V @ users + offsets + Factor("b", (1, y.shape[1]), regularizer=L2(3.0)))]


def new_films():
    """Predict the ratings of every fifth film of MovieLens-100k from its genres alone."""
    movies = datasets.MovieLens(os.environ["MOVIELENS"])
    ratings, is_new = movies.matrix(range(10)), np.arange(1682) % 5 == 0
    seen, unseen = ratings[~is_new], ratings[is_new].tocoo()
    seen.data -= (mean := seen.data.mean())
    model = GridSearchCV(
        FactorModel(films, tol=1e-4, random_state=0), {"shrinkage": [3.0, 3000.0]}, cv=3
    )
    print(model.fit(movies.genres[~is_new], mfkit.Observed(seen)).best_params_)
    by_user = seen.sum(axis=0) / np.maximum(np.bincount(seen.indices, minlength=943), 1)
    guesses = {"the model": model.predict(movies.genres[is_new])[unseen.coords]}
    for name, guess in (guesses | {"each user's mean": by_user[unseen.col]}).items():
        print(f"RMSE of {name}: {np.sqrt(np.mean((mean + guess - unseen.data) ** 2)):.3f}")


def amino():
    """Three amino acids in five mixtures, from their fluorescence."""
    content = np.load(datasets.path("amino.npz"))
    for hidden in (0, 0.5):
        data = np.where(
            np.random.default_rng(0).random(content["X"].shape) < hidden, np.nan, content["X"]
        )
        result = mfkit.solve(mfkit.TensorFactorization(data, 3, regularizers="nonnegative"), seed=0)
        found = pd.DataFrame(np.c_[content["concentrations"], result.factors[0]]).corr()
        print(
            f"{hidden:.0%} hidden: correlations", found.iloc[:3, 3:].max(axis=1).round(4).tolist()
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*have no data")  # users who rated only the new films
    run(tumours, air, coverage, pipeline, new_films, amino)
