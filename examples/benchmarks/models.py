"""Models written as terms, beside plain NMF, `CustomProblem` and pyliger."""

import os
import subprocess
import sys
import tempfile

import autograd.numpy as anp
import numpy as np

import mfkit
from examples import datasets
from examples.benchmarks.races import CASES, RUNS
from examples.benchmarks.sizes import nmf, per_iteration
from examples.models import integrative_nmf, kang_batches
from examples.report import table, timed_at_rest
from mfkit import CoupledFactorization, Factor, Term

# Prints 1.001 times the objective of a full run, and the seconds of the shortest call to reach it.
LIGER = """
import bisect, sys, time, types, anndata, numpy as np, scipy.sparse
from pyliger.factorization._iNMF_ANLS import optimize_ALS
batches, seed = np.load(sys.argv[1]), int(sys.argv[2])
cells = [anndata.AnnData(x, layers={"scale_data": scipy.sparse.csr_matrix(x)}) for x in batches]
liger = types.SimpleNamespace(adata_list=cells, num_samples=2, var_genes=range(batches.shape[2]))
def run(count):
    began = time.perf_counter()
    optimize_ALS(liger, 20, max_iters=count, rand_seed=seed + 1)
    seconds, total = time.perf_counter() - began, 0
    for x, each in zip(batches, cells):
        h, w, v = each.obsm["H"], each.varm["W"].T, each.varm["V"].T
        total += np.sum((x - h @ (w + v)) ** 2) + 5 * np.sum((h @ v) ** 2)
    return total, seconds
goal = 1.001 * run(30)[0]
print(goal, run(bisect.bisect_left(range(30), True, 1, key=lambda c: run(c)[0] <= goal))[1])
"""


def iterations():
    """The time of an iteration over that of `Factorization`."""

    def row(name):
        data, rank = CASES[name][0](), CASES[name][1]
        shapes = {"W": (data.shape[0], rank), "S": (rank, rank), "H": (rank, data.shape[1])}
        W, S, H = (Factor(*item, regularizer="nonnegative") for item in shapes.items())
        models = (CoupledFactorization([Term(data, model)]) for model in (W @ H, W @ S @ H))
        problems = [nmf(data, rank), *models]
        times = np.array([[per_iteration(p, count=40) for p in problems] for _ in range(RUNS)])
        return name, *(f"{ratio:.2f}" for ratio in np.median(times / times[:, :1], axis=0)[1:])

    table(["data", "`Term(X, W @ H)`", "`Term(X, W @ S @ H)`"], map(row, CASES))


def as_custom_problem(batches):
    def cost(h0, w, v0, h1, v1):
        parts = zip(batches, (h0, h1), (v0, v1), strict=True)
        return (
            sum(
                anp.sum((x - h @ (w + v).T) ** 2) + 5 * anp.sum((h @ v.T) ** 2) for x, h, v in parts
            )
            / 2
        )

    cells, genes = ((size, 20) for size in batches[0].shape)
    shapes = {"H0": cells, "W": genes, "V0": genes, "H1": cells, "V1": genes}
    return mfkit.CustomProblem(cost, shapes, regularizers=dict.fromkeys(shapes, "nonnegative"))


def integration():
    """Integrative NMF of the Kang cells. LIGER_PYTHON names an interpreter that has pyliger."""
    python, batches = os.environ.get("LIGER_PYTHON", sys.executable), kang_batches(datasets.kang())
    if subprocess.run([python, "-c", "import pyliger"], capture_output=True).returncode:
        print("skipped: pyliger is not installed")
        return

    def time_to(build, seed, goal):
        stop = {"tol": 0, "max_time": 120, "callback": lambda state: 2 * state.objective <= goal}
        result, seconds = timed_at_rest(lambda: mfkit.solve(build(batches), seed=seed, **stop))
        return seconds if 2 * result.objective <= goal else np.inf

    def once(path, seed):
        printed = subprocess.run(
            [python, "-c", LIGER, path, str(seed)], capture_output=True, check=True
        )
        goal, peer = map(float, printed.stdout.split())
        own, custom = (time_to(build, seed, goal) for build in (integrative_nmf, as_custom_problem))
        return goal, own, peer, custom

    mfkit.solve(integrative_nmf(batches), max_iter=3)  # compile
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/batches.npy", batches)
        medians = np.median([once(path, seed) for seed in range(RUNS)], axis=0)
    header = [
        "target",
        "terms, s",
        "pyliger, s",
        "`CustomProblem`, s",
        "over pyliger",
        "over `CustomProblem`",
    ]
    # A seed may end in a worse minimum and take for ever, so the ratios are those of the medians.
    numbers = *medians, *(medians[2:] / medians[1])
    table(header, [[f"{number:.3g}" for number in numbers]])
