"""Rating prediction on MovieLens-100k (Shi, Fattahi and Al Kontar, Table 4).

Usage: python -m examples.papers.movielens FOLDER [validation]; FOLDER holds u.data and u.item.
Folds 0, 1 and 2 are the test sets in turn. With "validation", no rating of those folds is read:
models train on folds 4 to 9 and are scored on fold 3, which is how their settings were chosen.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.manifold import TSNE

import mfkit
from examples.datasets import MovieLens
from examples.report import keep, table, timed


def by_source(movies, train):
    return [mfkit.Observed(train[group]) for group in movies.groups]


def stacked(movies, parts):
    return np.vstack(parts)[np.argsort(np.concatenate(movies.groups))]


def completion(movies, train):
    return mfkit.MatrixCompletion(random_state=0).fit_transform(mfkit.Observed(train)), None


def hmf(movies, train, n_unique=2, l2=12.0):
    model = mfkit.HeterogeneousMF(
        8, n_unique, l2=l2, offsets=True, max_iter=30, tol=0, random_state=0
    )
    model.fit(by_source(movies, train))
    return stacked(movies, [model.reconstruction(i) for i in range(10)]), None


def autoencoder(movies, train, **options):
    sources = by_source(movies, train)
    model = mfkit.HeterogeneousAutoencoder(random_state=0, **options).fit(sources)
    return [
        stacked(movies, [method(source, i) for i, source in enumerate(sources)])
        for method in (model.predict, model.transform)
    ]


def pooled(movies, train, **options):
    return autoencoder(movies, train, unique=False, **options)


def draw(movies, embeddings):
    names = {1: "action", 4: "children's", 5: "comedy", 8: "drama", 11: "horror"}
    figure, axes = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
    for ax, (title, embedding) in zip(axes, embeddings.items(), strict=True):
        points = TSNE(random_state=0).fit_transform(embedding)
        alone = movies.genres[:, list(names)].sum(axis=1) == 1
        for genre, name in names.items():
            ax.scatter(*points[alone & (movies.genres[:, genre] > 0)].T, s=8, label=name)
        ax.set(title=title, xticks=[], yticks=[])
    axes[0].legend(markerscale=2)
    keep(figure, "embeddings")


def main(folder, validation=False):
    movies, embeddings = MovieLens(folder), {}
    splits = [(np.delete(np.arange(10), fold), fold) for fold in range(3)]
    splits = [(np.arange(4, 10), 3)] if validation else splits

    def row(model):
        errors = []
        for train, test in splits:
            (guesses, embedding), seconds = timed(model, movies, movies.matrix(train))
            errors.append(movies.rmse(guesses, test))
        if embedding is not None:
            embeddings[model.__name__] = embedding
        return model.__name__, f"{np.mean(errors):.4f}", np.round(errors, 4), f"{seconds:.1f}"

    table(
        ["model", "RMSE", "by split", "seconds"], map(row, [completion, hmf, pooled, autoencoder])
    )
    draw(movies, embeddings)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*no data")  # some movies have no rating left to train on
    main(sys.argv[1], "validation" in sys.argv[2:])
