"""The first call and peak memory, each in a process of its own."""

import compileall
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse
from sklearn.datasets import load_digits

from examples import datasets
from examples.report import table, timed

SCRIPT = """
import numpy as np, scipy.sparse
from {library} import NMF
data = {load}
for rank in {ranks}:
    NMF(rank, random_state=0).{method}(data)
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


def first_call():
    """Whole processes, imports included, as the median of three."""
    # pip has compiled scikit-learn's Python to bytecode, which it does not do for a checkout.
    for source in ("mfkit", "plugins"):
        compileall.compile_dir(Path(__file__).parents[2] / source, quiet=1)

    def row(name, ranks, method, cached):
        def seconds(library, cache):
            load = {"digits": "np.load('{}.npy')", "bbc": "scipy.sparse.load_npz('{}.npz')"}[name]
            load = load.format(f"{folder}/{name}")
            code = SCRIPT.format(library=library, load=load, ranks=ranks, method=method)
            return timed(run, code, NUMBA_CACHE_DIR=cache)[1]

        def once():
            cache = f"{folder}/filled" if cached else tempfile.mkdtemp(dir=folder)
            return seconds("sklearn.decomposition", cache), seconds("mfkit", cache)

        if cached:
            once()
        theirs, ours = np.median([once() for _ in range(3)], axis=0)
        script = f"{name}, `{method}` at rank {', '.join(map(str, ranks))}"
        cache = "filled" if cached else "empty"
        return script, cache, f"{theirs:.1f}", f"{ours:.1f}", f"{ours / theirs:.2f}"

    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/digits.npy", load_digits().data)
        scipy.sparse.save_npz(f"{folder}/bbc.npz", datasets.bbc())
        cases = [("digits", [10], "fit", False), ("digits", [10], "fit_transform", False)]
        cases += [("bbc", [5, 10, 15, 20, 30], "fit", False)]
        cases += [(name, [10], "fit", True) for name in ("digits", "bbc")]
        header = ["script", "cache", "scikit-learn, s", "mfkit, s", "ratio"]
        table(header, (row(*case) for case in cases))


def footprint():
    """Peak memory, on Linux."""
    run(TDT2.format("mfkit"))  # compile
    rows = ([name, *run(TDT2.format(name)).split()] for name in ("mfkit", "sklearn.decomposition"))
    table(["library", "imports and TDT2, MB", "peak above that in `NMF(30).fit`, MB"], rows)
