"""Two models that are written as terms: batches of cells, and ratings with the films' genres."""

import os
import warnings

import numpy as np

import mfkit
from examples import datasets
from examples.report import run, table
from mfkit import L2, CoupledFactorization, Factor, Observed, Term


def kang_batches(counts):
    """Keep the 1000 genes of highest Pearson-residual variance, scaled as LIGER scales them."""
    counts = counts.toarray()
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum() + 1e-12
    residuals = (counts - expected) / np.sqrt(expected + expected**2 / 100)
    genes = np.argsort(-np.clip(residuals, -45, 45).var(axis=0))[:1000]
    batches = np.split(counts[:, genes] / counts.sum(axis=1, keepdims=True), 2)
    return [x / np.maximum(np.sqrt(np.mean(x**2, axis=0)), 1e-12) for x in batches]


def integrative_nmf(batches, rank=20, strength=5.0):
    """Shared programs W, which each batch bends by a V of its own (Welch et al.)."""
    W, terms = Factor("W", (rank, batches[0].shape[1]), regularizer="nonnegative"), []
    for i, X in enumerate(batches):
        H = Factor(f"H{i}", (len(X), rank), regularizer="nonnegative")
        V = Factor(f"V{i}", W.shape, regularizer="nonnegative")
        terms += [Term(X, H @ (W + V)), Term(0, H @ V, weights=strength)]
    return CoupledFactorization(terms)


def cells():
    print(problem := integrative_nmf(kang_batches(datasets.kang())))
    print(mfkit.solve(problem, seed=0))


def genres():
    """Ten-fold error on MovieLens-100k, which is in the folder that MOVIELENS names."""
    movies = datasets.MovieLens(os.environ["MOVIELENS"])
    V, U = Factor("V", (1682, 10), regularizer=L2(12)), Factor("U", (943, 10), regularizer=L2(12))
    by_film = Factor("a", (1682, 1), regularizer=L2(3))
    by_user = Factor("b", (1, 943), regularizer=L2(3))
    # A film's genres say something about its embedding, and about its offset.
    G, g = Factor("G", (10, 19), regularizer=L2(1)), Factor("g", (1, 19), regularizer=L2(1))
    side = Term(
        movies.genres, V @ G + by_film @ g + Factor("c", (1, 19)), loss="logistic", weights=0.3
    )

    def errors(fold, more):
        train = movies.matrix([each for each in range(10) if each != fold])
        mean, rare = train.data.mean(), np.diff(train.indptr) < 5
        train.data -= mean
        terms = [Term(Observed(train), V @ U.T + by_film + by_user), *more]
        v, u, a, b, *_ = mfkit.solve(CoupledFactorization(terms), seed=0, tol=1e-4).factors
        test = movies.matrix([fold]).tocoo()
        squares = (np.clip(mean + v @ u.T + a + b, 1, 5)[test.coords] - test.data) ** 2
        return squares[rare[test.row]], squares

    def row(name, more):
        parts = zip(*(errors(fold, more) for fold in range(10)), strict=True)
        return name, *(f"{np.concatenate(part).mean() ** 0.5:.4f}" for part in parts)

    header = ["terms", "RMSE, films with under five ratings", "RMSE, all films"]
    table(header, [row("ratings", []), row("ratings and genres", [side])])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*have no data")  # films whose every rating is held out
    run(cells, genres)
