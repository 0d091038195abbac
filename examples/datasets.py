"""Loaders for the data that docs/data.md lists, from the folder named by MFKIT_DATA."""

import os
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse


def path(name):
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


def pbmc():
    """Return the counts of 16791 genes in 3774 cells."""
    return scipy.sparse.csr_array(scipy.sparse.load_npz(path("pbmc_counts.npz")), dtype=np.float64)
