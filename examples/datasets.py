"""Loaders for the data that docs/data.md lists, from the folder named by MFKIT_DATA."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse


def path(name):
    """Return where a data file lies, or end the script with a hint if no folder is named."""
    if "MFKIT_DATA" not in os.environ:
        raise SystemExit(f"Set MFKIT_DATA to the folder that holds {name}; see docs/data.md.")
    return Path(os.environ["MFKIT_DATA"]) / name


def labelled(name):
    """Return the samples, one in each row, and their classes."""
    if name == "mnist_5k":
        table = np.loadtxt(path("mnist_5k.csv.gz"), delimiter=",")
        return table[:, :-1], table[:, -1].astype(int)
    keys = {"ORL_112x92": ("data", "label"), "COIL20": ("X", "Y")}.get(name, ("fea", "gnd"))
    content = scipy.io.loadmat(path(f"{name}.mat"), spmatrix=False)
    samples, classes = (content[key] for key in keys)
    samples = samples.tocsr() if scipy.sparse.issparse(samples) else np.ascontiguousarray(samples)
    return samples.astype(np.float64), classes.ravel().astype(int)


def cbcl():
    """Return 2429 faces of 19 × 19 pixels, one in each column."""
    return scipy.io.loadmat(path("CBCL_Face.mat"), spmatrix=False)["M"]


def bbc():
    """Return the counts of 9635 words in 2225 articles, one article in each row."""
    return scipy.io.mmread(path("bbc.mtx"), spmatrix=False).T.tocsr().astype(np.float64)


def pbmc():
    """Return the counts of 16791 genes in 3774 cells."""
    return scipy.sparse.csr_array(scipy.sparse.load_npz(path("pbmc_counts.npz")), dtype=np.float64)


def kang():
    """Return the counts of 9015 genes in 1000 stimulated cells and then 1000 controls."""
    return scipy.sparse.csr_array(scipy.sparse.load_npz(path("kang_counts.npz")), dtype=np.float64)


def brca():
    """Return three tables by name, with the same 348 tumours in their rows."""
    content = np.load(path("brca.npz"))
    return {name: content[name].T.astype(float) for name in ("Expression", "Methylation", "miRNA")}


def air(name):
    """Return the concentrations of chemical species in air samples, and their uncertainties."""
    return [pd.read_csv(path(f"{name}_{x}.csv"), index_col=0) for x in ("values", "uncertainties")]


def tumours():
    """Return the counts of 96 mutation types, with a breast tumour in each row."""
    return pd.read_csv(path("pcawg_breast_sbs.csv"), index_col=0).T


def catalogue():
    """Return the known mutational signatures, one in each row."""
    return pd.read_csv(path("COSMIC_v3.2_SBS_GRCh37.txt"), sep="\t", index_col=0).T


def jasper():
    """Return the reflectances of 10000 pixels, one in each row, in 198 bands."""
    return scipy.io.loadmat(path("jasperRidge2_R198.mat"), spmatrix=False)["Y"].T / 5000


def variable_genes(counts, count=1000):
    """Return the ascending indices of the `count` columns whose Pearson residuals vary most."""
    table = counts.toarray()
    means = np.outer(table.sum(axis=1), table.sum(axis=0) / table.sum()) + 1e-12
    spread = ((table - means) / np.sqrt(means + means**2 / 100)).var(axis=0)
    return np.sort(np.argsort(-spread)[:count])


def graph(name):
    """Return the adjacency matrix of a SuiteSparse graph."""
    return scipy.io.mmread(path(f"{name}.mtx"), spmatrix=False).tocsr().astype(np.float64)


class MovieLens:
    """MovieLens-100k from `folder`: movies in rows, users in columns, ratings in ten folds.

    `groups` holds the indices of the movies in each of ten k-means clusters of their genres.
    """

    def __init__(self, folder):
        from sklearn.cluster import KMeans
        from sklearn.preprocessing import normalize

        users, movies, ratings, _ = np.loadtxt(Path(folder) / "u.data", dtype=int).T
        self.rows, self.columns, self.ratings = movies - 1, users - 1, ratings.astype(float)
        self.folds = np.random.default_rng(0).permutation(len(ratings)) % 10
        items = (Path(folder) / "u.item").read_text(encoding="latin-1").splitlines()
        self.genres = np.array([line.split("|")[-19:] for line in items], dtype=float)
        clusters = KMeans(10, n_init=10, random_state=0).fit_predict(normalize(self.genres))
        self.groups = [np.flatnonzero(clusters == cluster) for cluster in range(10)]

    def matrix(self, folds):
        """Return the ratings of some folds."""
        chosen = np.isin(self.folds, folds)
        entries = self.ratings[chosen], (self.rows[chosen], self.columns[chosen])
        return scipy.sparse.csr_array(entries, shape=(1682, 943))

    def rmse(self, table, fold):
        """Return the error, on one fold, of a table of predictions clipped to the scale."""
        chosen = self.folds == fold
        guesses = np.clip(table[self.rows[chosen], self.columns[chosen]], 1, 5)
        return np.sqrt(np.mean((guesses - self.ratings[chosen]) ** 2))
