"""NMF beside its peers. Each side's clock stops when its whole call first reaches one target.

The target is 1.001 times the error at which the peer's full run ends.
"""

import shutil
import subprocess
import tempfile
from functools import cache, partial

import joblib
import matplotlib.pyplot as plt
import numpy as np
import scipy.io
import scipy.sparse
from sklearn.decomposition import NMF

import mfkit
from examples import datasets
from examples.report import fewest, keep, table, timed_at_rest

RUNS = 5
HEADER = ["data", "rank", "peer's iterations", "peer, s", "mfkit, s", "times sooner", "range"]
CASES = {
    "CBCL": (datasets.cbcl, 49),
    "ORL 112 × 92": (lambda: datasets.labelled("ORL_112x92")[0], 40),
    "TDT2": (lambda: datasets.labelled("TDT2")[0], 30),
    "log1p of pbmc": (lambda: datasets.pbmc().log1p(), 20),
}
#: Cheap products: short text, and a low rank.
LIGHT_CASES = [*(("bbc", datasets.bbc, rank) for rank in (10, 20, 40)), ("CBCL", datasets.cbcl, 10)]
ALL_CASES = [(name, *case) for name, case in CASES.items()] + LIGHT_CASES
R_PROGRAM = """
arguments <- commandArgs(TRUE); setwd(arguments[1]); library(Matrix); library(RcppML)
data <- readRDS("data.rds"); setRcppMLthreads(as.integer(arguments[4]))
rank <- as.integer(arguments[2]); seed <- as.integer(arguments[3])
most <- as.integer(arguments[5])
time <- system.time(fit <- nmf(data, rank, maxit = most, seed = seed, verbose = FALSE))
writeBin(c(time[["elapsed"]], fit$iter, t(fit$w), t(fit$d * fit$h)), "fit.bin")
"""


def frobenius(data, left, right):
    """Return the relative error, computed from the factors alone."""
    data, left, right = (x.astype(np.float64) for x in (data, left, right))
    total, overlap = (data * data).sum(), np.vdot(data @ right.T, left)
    return np.sqrt(1 + (np.vdot(left.T @ left, right @ right.T) - 2 * overlap) / total)


def divergence(counts, left, right):
    stored = counts.tocoo()
    predicted = sum(u[stored.row] * v[stored.col] for u, v in zip(left.T, right, strict=True))
    ratio = stored.data / np.maximum(predicted, np.finfo(np.float32).eps)  # as in scikit-learn
    return stored.data @ (np.log(ratio) - 1) + left.sum(axis=0) @ right.sum(axis=1)


def ours(data, rank, loss="squared", **options):
    problem = mfkit.Factorization(data, rank, left="nonnegative", right="nonnegative", loss=loss)
    return mfkit.solve(problem, **options)


def scikit_learn(data, rank, start, seed, count=200, **options):
    model, (w, h) = NMF(rank, init="custom", tol=0, max_iter=count, **options), start
    return model.fit_transform(data, W=w.copy(), H=h.copy()), model.components_


def scikit_learn_to_goal(data, rank, start, seed, error, **options):
    """Return the target, and the iterations and seconds of the shortest call that reaches it."""
    known = {0: start}

    def error_after(count):  # its iterations have no memory, so a run can be taken up again
        last = max(done for done in known if done <= count)
        if last < count:
            known[count] = scikit_learn(data, rank, known[last], seed, count - last, **options)
        return error(data, *known[count])

    goal = 1.001 * [error_after(count) for count in range(10, 201, 10)][-1]
    count = fewest(lambda count: error_after(count) <= goal, 200)
    factors, seconds = timed_at_rest(scikit_learn, data, rank, start, seed, count, **options)
    assert error(data, *factors) <= goal * (1 + 1e-6)
    return goal, count, seconds


def race(name, data, rank, peer=scikit_learn_to_goal, loss="squared"):
    error, field = (frobenius, "relative_error") if loss == "squared" else (divergence, "objective")
    ours(data, rank, loss, max_iter=3)  # compile

    def once(seed):
        start = ours(data, rank, loss, seed=seed, max_iter=0).factors
        goal, count, theirs = peer(data, rank, start, seed, error)
        # float32 rounds the running error, so stop a hair later than it says.
        aim = goal * (1 - 100 * np.finfo(data.dtype).eps)
        stop = {"tol": 0, "callback": lambda state: getattr(state, field) <= aim}
        result, own = timed_at_rest(ours, data, rank, loss, init=start, **stop)
        own = own if error(data, *result.factors) <= goal else np.inf
        return theirs, own, theirs / own, count

    runs = np.array([once(seed) for seed in range(RUNS)])
    theirs, own, ratio, count = np.median(runs, axis=0)
    spread = f"{runs[:, 2].min():.1f}–{runs[:, 2].max():.1f}"
    return name, rank, f"{count:.0f}", f"{theirs:.3g}", f"{own:.3g}", f"{ratio:.1f}", spread


def double():
    table(HEADER, (race(name, load(), rank) for name, load, rank in ALL_CASES))


def single():
    table(HEADER, (race(name, load().astype("f4"), rank) for name, (load, rank) in CASES.items()))


def small():
    random = np.random.default_rng(0)
    noise, planted = random.random((100, 50)), random.random((100, 5)) @ random.random((5, 50))
    cases = {"100 × 50, uniform": noise, "100 × 50, rank 5 and noise": planted + 0.1 * noise}
    table(HEADER, (race(name, data, 5) for name, data in cases.items()))


def defaults():
    """Both libraries' `NMF(rank).fit`. The target is the error at which scikit-learn's stops."""

    def row(name, data, rank):
        @cache
        def fit(kind, seed, **options):
            model = kind(rank, random_state=seed, **options)
            left, seconds = timed_at_rest(model.fit_transform, data)
            return seconds, frobenius(data, left, model.components_), model.n_iter_

        def time_to(kind, seed, goal, most):
            count = fewest(lambda count: fit(kind, seed, max_iter=count)[1] <= goal, most)
            return fit(kind, seed, max_iter=count)[0] if count <= most else np.inf

        mfkit.NMF(rank, max_iter=2).fit(data)  # compile
        theirs, ours = (fit(kind, 0) for kind in (NMF, mfkit.NMF))
        pairs = (NMF, theirs[2]), (mfkit.NMF, ours[2])
        times = [time_to(kind, 0, 1.001 * theirs[1], most) for kind, most in pairs]
        whole = (text for s, error, _ in (theirs, ours) for text in (f"{s:.2f}", f"{error:.4f}"))
        return name, rank, *(f"{seconds:.2f}" for seconds in times), *whole

    header = ["data", "rank", "scikit-learn to the target, s", "mfkit to the target, s"]
    header += ["scikit-learn's whole fit, s", "error", "mfkit's whole fit, s", "error"]
    table(header, (row(name, load(), rank) for name, load, rank in ALL_CASES))


def counts():
    peer = partial(scikit_learn_to_goal, solver="mu", beta_loss="kullback-leibler")
    table(
        HEADER,
        [race("a tenth of the pbmc cells", datasets.pbmc()[::10], 20, peer, "kullback-leibler")],
    )


def rcppml():
    """RcppML at its defaults. It takes no start, so mfkit begins from a random one of its own."""
    probe = ["Rscript", "-e", "library(RcppML)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("skipped: Rscript with RcppML is not installed (Debian: r-cran-rcppml)")
        return

    def row(name):
        (load, rank), folder = CASES[name], tempfile.TemporaryDirectory()
        scipy.io.mmwrite(f"{folder.name}/data.mtx", data := load(), field="real")
        convert = (
            'saveRDS(as(Matrix::readMM("data.mtx"), "CsparseMatrix"), "data.rds", compress = FALSE)'
        )
        subprocess.run(["Rscript", "-e", convert], cwd=folder.name, check=True)

        @cache
        def fit(seed, most):
            arguments = [folder.name, *map(str, (rank, seed + 1, joblib.cpu_count(), most))]
            command = ["Rscript", "-e", R_PROGRAM, *arguments]
            subprocess.run(command, check=True, capture_output=True)
            seconds, count, left, right = np.split(
                np.fromfile(f"{folder.name}/fit.bin"), [1, 2, 2 + rank * data.shape[0]]
            )
            factors = left.reshape(-1, rank), right.reshape(rank, -1)
            return frobenius(data, *factors), int(count[0]), seconds[0]

        def peer(data, rank, start, seed, error):
            final, most, _ = fit(seed, 100)  # its default
            count = fewest(lambda count: fit(seed, count)[0] <= 1.001 * final, most)
            return 1.001 * final, count, fit(seed, count)[2]

        with folder:
            return race(name, data, rank, peer)

    table(HEADER, map(row, ["TDT2", "log1p of pbmc"]))


def curves():
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for ax, name in zip(axes, ["CBCL", "log1p of pbmc"], strict=True):
        data, rank = CASES[name][0](), CASES[name][1]
        ours(data, rank, max_iter=3)  # compile
        start = factors = ours(data, rank, seed=0, max_iter=0).factors
        history, points = ours(data, rank, init=start, tol=0, max_iter=200).history, [(0, 0)]
        for count in (3, 3, 6, 13, 25, 50, 100):
            factors, seconds = timed_at_rest(scikit_learn, data, rank, factors, 0, count)
            points.append((points[-1][0] + seconds, frobenius(data, *factors)))
        ax.semilogx(history.time[3:], history.relative_error[3:], label="mfkit")
        ax.semilogx(*np.transpose(points[1:]), "o-", label="scikit-learn")
        ax.set(title=name, xlabel="seconds", ylabel="relative error")
        ax.tick_params(which="minor", labelbottom=False)
    axes[0].legend()
    keep(figure, "error_against_time")
