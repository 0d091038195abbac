"""Import time, first-run compilation and peak memory, each in a process of its own."""

import os
import subprocess
import sys
import tempfile

from examples.report import table

IMPORT = "import time; t = time.time(); import {}; print(round(time.time() - t, 2))"
FIRST_RUN = """
import time, numpy as np, scipy.sparse, mfkit
from mfkit import NonNegative, TopK
data = scipy.sparse.random_array((200, 100), density=0.2, rng=0)
problem = mfkit.Factorization(data, 5, left=NonNegative() + TopK(20), right=NonNegative())
t = time.time(); mfkit.solve(problem, seed=0); print(round(time.time() - t, 1))
"""
TDT2 = """
from examples import datasets, report
data = datasets.labelled("TDT2")[0]
{}
print(report.peak_megabytes())
"""
OURS = """import mfkit
mfkit.solve(mfkit.Factorization(data, 30, left="nonnegative", right="nonnegative"))"""
THEIRS = "from sklearn.decomposition import NMF; NMF(30, max_iter=20).fit(data)"


def run(code, **variables):
    command = [sys.executable, "-W", "ignore", "-c", code]
    return subprocess.check_output(command, env=os.environ | variables, text=True).strip()


def rows():
    yield "import, s", run(IMPORT.format("mfkit")), run(IMPORT.format("sklearn.decomposition"))
    with tempfile.TemporaryDirectory() as empty:
        yield "first solve with no cache, s", run(FIRST_RUN, NUMBA_CACHE_DIR=empty), ""
        yield "first solve from the cache, s", run(FIRST_RUN, NUMBA_CACHE_DIR=empty), ""
        peaks = (run(TDT2.format(code), NUMBA_CACHE_DIR=empty) for code in (OURS, THEIRS))
        yield "peak memory on TDT2 at rank 30, MB", *peaks


def footprint():
    table(["", "mfkit", "scikit-learn"], rows())
