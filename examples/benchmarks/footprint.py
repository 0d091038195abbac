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
# The peak is reset after the imports, the loading of the data, and a tiny fit that loads the code.
TDT2 = """
import pathlib, re
from examples import datasets
from {} import NMF
def megabytes(name):
    status = pathlib.Path("/proc/self/status").read_text()
    return int(re.search(name + r":\\s*(\\d+)", status)[1]) * 1024 / 1e6
data = datasets.labelled("TDT2")[0]
NMF(30, max_iter=3).fit(data[:60, :2000])
pathlib.Path("/proc/self/clear_refs").write_text("5")
before = megabytes("VmRSS")
NMF(30, random_state=0).fit(data)
print(round(before), round(megabytes("VmHWM") - before))
"""


def run(code, **variables):
    command = [sys.executable, "-W", "ignore", "-c", code]
    return subprocess.check_output(command, env=os.environ | variables, text=True).strip()


def rows():
    yield "import, s", run(IMPORT.format("mfkit")), run(IMPORT.format("sklearn.decomposition"))
    with tempfile.TemporaryDirectory() as empty:
        yield "first solve with no cache, s", run(FIRST_RUN, NUMBA_CACHE_DIR=empty), ""
        yield "first solve from the cache, s", run(FIRST_RUN, NUMBA_CACHE_DIR=empty), ""
    if sys.platform == "linux":
        run(TDT2.format("mfkit"))  # compile
        own, peer = (run(TDT2.format(name)).split() for name in ("mfkit", "sklearn.decomposition"))
        yield "imports and TDT2, MB", own[0], peer[0]
        yield "peak above that in `NMF(30).fit`, MB", own[1], peer[1]


def footprint():
    table(["", "mfkit", "scikit-learn"], rows())
