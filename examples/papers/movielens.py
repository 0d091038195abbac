"""Rating prediction on MovieLens-100k (Shi, Fattahi and Al Kontar, Table 4 and Figure 4).

MOVIELENS names the folder that holds u.data and u.item. Of ten folds of the ratings, folds 0, 1
and 2 are the test sets in turn. The models' settings were chosen by training on folds 4 to 9 and
scoring on fold 3, which ``python -m examples.papers.movielens`` repeats.
"""

import os
import warnings

import matplotlib.pyplot as plt
import numpy as np

import mfkit
from examples.datasets import MovieLens
from examples.report import table

TESTS = [(np.delete(np.arange(10), fold), fold) for fold in range(3)]
VALIDATION = [(np.arange(4, 10), 3)]
HEADER = ["model", "RMSE", "by split", "published"]
GENRES = {1: "action", 4: "children's", 5: "comedy", 8: "drama", 11: "horror"}


class PlantedRatings(MovieLens):
    """A small stand-in: 60 movies of two genres, which 40 users rate by two tastes."""

    def __init__(self):
        random = np.random.default_rng(0)
        self.rows, self.columns = np.indices((60, 40)).reshape(2, -1)
        tastes = random.normal(size=(60, 2)) @ random.normal(size=(2, 40))
        self.ratings = np.clip(3 + tastes.ravel(), 1, 5)
        self.folds = random.permutation(len(self.ratings)) % 10
        self.groups, self.genres = np.split(np.arange(60), 2), np.eye(19)[np.repeat([1, 4], 30)]

    def matrix(self, folds):
        return super().matrix(folds)[:60, :40]


def load(quick=False):
    if quick:
        return PlantedRatings()
    if "MOVIELENS" not in os.environ:
        raise SystemExit("Set MOVIELENS to the folder that holds u.data and u.item.")
    return MovieLens(os.environ["MOVIELENS"])


def by_source(movies, train):
    return [mfkit.Observed(train[group]) for group in movies.groups]


def stacked(movies, parts):
    """Return the sources' rows in the order of the movies."""
    return np.vstack(parts)[np.argsort(np.concatenate(movies.groups))]


def completion(movies, train):
    return mfkit.MatrixCompletion(random_state=0).fit_transform(mfkit.Observed(train))


def heterogeneous(movies, train):
    model = mfkit.HeterogeneousMF(8, 2, l2=12.0, offsets=True, max_iter=30, tol=0, random_state=0)
    model.fit(by_source(movies, train))
    return stacked(movies, [model.reconstruction(i) for i in range(len(movies.groups))])


class Autoencoder:
    """Predicts ratings when called, and keeps the movies' `embeddings` from its last call."""

    def __init__(self, **options):
        self.model = mfkit.HeterogeneousAutoencoder(random_state=0, **options)

    def __call__(self, movies, train):
        self.model.fit(sources := by_source(movies, train))
        guesses, self.embeddings = (
            stacked(movies, [method(source, i) for i, source in enumerate(sources)])
            for method in (self.model.predict, self.model.transform)
        )
        return guesses


def scores(movies, predict, splits):
    """Return the mean error of a model over the splits, and its error on each."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no data")  # some movies have no rating to train on
        errors = [movies.rmse(predict(movies, movies.matrix(x)), test) for x, test in splits]
    return f"{np.mean(errors):.4f}", ", ".join(f"{error:.4f}" for error in errors)


def compare(page, name, movies, models):
    splits = page.size(TESTS, TESTS[:1])
    rows = ((label, *scores(movies, model, splits), paper) for label, model, paper in models)
    page.table(name, HEADER, rows)


def ratings(page):
    """Table 4: the linear models."""
    models = [
        ("`MatrixCompletion` at its defaults", completion, "0.981"),
        ("`HeterogeneousMF` over ten genre clusters", heterogeneous, "0.977"),
    ]
    compare(page, "ratings", load(page.quick), models)


def autoencoders(page):
    """Table 4: the autoencoders. Figure 4."""
    small = {"n_hidden": 8, "n_layers": 1, "l2": 0.3, "learning_rate": 0.05, "max_iter": 40}
    movies, options = load(page.quick), page.size({}, small)
    pooled, own = Autoencoder(unique=False, **options), Autoencoder(**options)
    models = [
        ("pooled autoencoder", pooled, "0.8838"),
        ("`HeterogeneousAutoencoder`", own, "0.8800"),
    ]
    compare(page, "autoencoders", movies, models)
    embeddings = {"pooled": pooled.embeddings, "heterogeneous": own.embeddings}
    page.picture(draw(movies, embeddings, page.size(1000, 250)), "embeddings")


def autoencoder_as_printed(page):
    """Table 4 by Algorithm 2, which averages parameters and hides no inputs, on the first split."""
    small = {"n_hidden": 8, "n_layers": 1, "l2": 0.3, "learning_rate": 0.05, "max_iter": 40}
    model = Autoencoder(averaging="parameters", dropout=0, **page.size({}, small))
    row = "Algorithm 2 as printed", scores(load(page.quick), model, TESTS[:1])[0], "0.8800"
    page.table("autoencoder as printed", ["model", "RMSE on the first split", "published"], [row])


def draw(movies, embeddings, iterations):
    from sklearn.manifold import TSNE

    figure, axes = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
    alone = movies.genres[:, list(GENRES)].sum(axis=1) == 1
    for ax, (title, embedding) in zip(axes, embeddings.items(), strict=True):
        points = TSNE(max_iter=iterations, random_state=0).fit_transform(embedding)
        for genre, name in GENRES.items():
            ax.scatter(*points[alone & (movies.genres[:, genre] > 0)].T, s=8, label=name)
        ax.set(title=title, xlabel="t-SNE 1", ylabel="t-SNE 2", xticks=[], yticks=[])
    axes[0].legend(markerscale=2)
    return figure


if __name__ == "__main__":
    models = {
        "completion": completion,
        "heterogeneous": heterogeneous,
        "pooled autoencoder": Autoencoder(unique=False),
        "heterogeneous autoencoder": Autoencoder(),
    }
    rows = ((name, scores(load(), model, VALIDATION)[0]) for name, model in models.items())
    table(["model", "RMSE on the validation fold"], rows)
