"""Least squares on ratings and on clicks, beside R's softImpute and rsparse, and `implicit`.

Both sides minimise the same objective, which is recomputed from their factors.
"""

import functools
import importlib.util
import os
import shutil
import subprocess
import tempfile

import joblib
import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import mfkit
from examples import datasets
from examples.benchmarks.applications import RUNS, planted_ratings
from examples.report import fewest, table, timed_at_rest

# For each seed, prints 1.001 times the objective of rsparse's ten iterations, and each peer's
# seconds to it. softImpute is given up once it has taken longer than rsparse; its time is then
# printed as negative.
R_PROGRAM = """
arguments <- commandArgs(TRUE); setwd(arguments[1]); numbers <- as.numeric(arguments[-1])
rank <- numbers[1]; l2 <- numbers[2]; size <- numbers[3]
library(Matrix); library(softImpute); library(rsparse)
options(rsparse_omp_threads = numbers[4]); lgr::get_logger("rsparse")$set_threshold("off")
i <- readBin("i", "integer", size) + 1L; j <- readBin("j", "integer", size) + 1L
values <- readBin("values", "double", size); data <- sparseMatrix(i, j, x = values)
incomplete <- as(data, "Incomplete")
objective <- function(u, v) {
  errors <- values - softImpute:::suv(as.matrix(u), as.matrix(v), i, j)
  (sum(errors^2) + l2 * (sum(u^2) + sum(v^2))) / 2
}
by_rsparse <- function(count) {
  model <- WRMF$new(rank, l2, dynamic_lambda = FALSE, feedback = "explicit")
  time <- system.time(u <- model$fit_transform(data, n_iter = count, convergence_tol = -1))
  c(objective(u, t(model$components)), time[["elapsed"]])
}
by_soft_impute <- function(count) {
  time <- system.time(fit <- softImpute(incomplete, rank, l2, maxit = count, final.svd = FALSE))
  roots <- diag(sqrt(fit$d), length(fit$d))
  c(objective(fit$u %*% roots, fit$v %*% roots), time[["elapsed"]])
}
for (seed in seq_len(numbers[5])) {
  run <- function(peer, count) { set.seed(seed); peer(count) }
  best <- run(by_rsparse, 10); goal <- 1.001 * best[1]
  for (count in 9:1) { if ((now <- run(by_rsparse, count))[1] > goal) break; best <- now }
  count <- 1
  while ((soft <- run(by_soft_impute, count))[1] > goal && soft[2] < best[2] && count < 100)
    count <- count + 1
  cat(format(goal, digits = 15), best[2], if (soft[1] > goal) -soft[2] else soft[2], "\n")
}
"""


def squares(entries, left, right):
    """Return the squared errors and the squared predictions at the entries of a COO array."""
    left, right = left.T.astype(np.float64), right.astype(np.float64)
    predicted = sum(u[entries.row] * v[entries.col] for u, v in zip(left, right, strict=True))
    return np.sum((entries.data - predicted) ** 2), np.sum(predicted**2)


def penalty(l2, factors):
    return l2 * sum(np.sum(np.square(x, dtype=np.float64)) for x in factors)


def seconds_to(goal, objective, build, **options):
    """Return the seconds of a whole call of mfkit that reaches `goal`, or infinity."""
    stop = {
        "tol": 0,
        "max_iter": 100,
        "callback": lambda state: state.objective <= goal * (1 - 1e-5),
    }
    result, seconds = timed_at_rest(lambda: mfkit.solve(build(), **stop, **options))
    return seconds if objective(*result.factors) <= goal else np.inf


def movielens(folds):
    if "MOVIELENS" in os.environ:
        yield datasets.MovieLens(os.environ["MOVIELENS"]).matrix(folds)
    else:
        print("MovieLens skipped: MOVIELENS does not name its folder")


def completion_in_r():
    """The ratings are centred, and there are no offsets, which softImpute does not fit."""
    probe = ["Rscript", "-e", "library(softImpute); library(rsparse)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("skipped: Rscript with softImpute and rsparse is not installed")
        return

    def row(name, entries, rank, l2):
        entries.data -= entries.data.mean()
        with tempfile.TemporaryDirectory() as folder:
            for file, array in {"i": entries.row, "j": entries.col, "values": entries.data}.items():
                array.astype(float if file == "values" else np.int32).tofile(f"{folder}/{file}")
            numbers = map(str, (rank, l2, entries.nnz, joblib.cpu_count(), RUNS))
            printed = subprocess.check_output(["Rscript", "-e", R_PROGRAM, folder, *numbers])
        goals, rsparse, soft = np.array(printed.split(), float).reshape(-1, 3).T
        compressed = entries.tocsr()  # as the peers get it

        def build():
            return mfkit.Factorization(
                mfkit.Observed(compressed), rank, left=mfkit.L2(l2), right=mfkit.L2(l2)
            )

        def objective(*factors):
            return (squares(entries, *factors)[0] + penalty(l2, factors)) / 2

        mfkit.solve(build(), max_iter=2)  # compile
        own = [seconds_to(goal, objective, build, seed=seed) for seed, goal in enumerate(goals)]
        ratio = np.median(np.minimum(rsparse, np.abs(soft)) / own)
        slowest = f"{'over ' * bool(np.median(soft) < 0)}{np.median(np.abs(soft)):.3g}"
        return name, slowest, f"{np.median(rsparse):.3g}", f"{np.median(own):.3g}", f"{ratio:.1f}"

    def rows():
        for ratings in movielens(range(10)):
            yield row("MovieLens-100k", ratings.tocoo(), 10, 12.0)
        yield row("10 million planted", planted_ratings()[0], 20, 1.0)

    table(["data", "softImpute, s", "rsparse, s", "mfkit, s", "times sooner"], rows())


def planted_clicks():
    """Return 10 million ones in 100,000 × 20,000: each user has 5 of 50 tastes in items."""
    random, (users, items), count = np.random.default_rng(0), (100_000, 20_000), 10_800_000
    tastes = random.integers(50, size=(users, 5))
    favourites = np.array([random.permutation(items) for _ in range(50)])
    who, ranks = random.integers(users, size=count), random.exponential(150, count).astype(int)
    what = favourites[tastes[who, random.integers(5, size=count)], ranks % items]
    places = random.permutation(np.unique(who * items + what))[:10_000_000]
    where = tuple(x.astype(np.int32) for x in np.divmod(places, items))
    return scipy.sparse.csr_array((np.ones(len(places)), where), (users, items))


def implicit_feedback(rank=32, weight=5.0, l2=30.0):
    """The target is 1.001 times the objective of the peer's 15 iterations, in its float32."""
    if not importlib.util.find_spec("implicit"):
        print("skipped: implicit is not installed")
        return
    from implicit.cpu.als import AlternatingLeastSquares

    def row(name, clicks):
        clicks = clicks.astype(np.float32)
        entries, weights = clicks.tocoo(), weight * clicks

        def build():
            sides = {"left": mfkit.L2(l2), "right": mfkit.L2(l2)}
            return mfkit.Factorization(clicks, rank, weights=mfkit.SparseWeights(weights), **sides)

        def objective(left, right):
            errors, listed = squares(entries, left, right)
            u = left.astype(float)
            v = right.astype(float)
            everywhere = np.vdot(u.T @ u, v @ v.T)
            return (weight * errors + everywhere - listed + penalty(l2, (u, v))) / 2

        def once(seed):
            random = np.random.default_rng(seed)
            start = [
                0.01 * random.random((n, rank), np.float32) for n in clicks.shape
            ]  # the peer's

            @functools.cache
            def theirs(count):
                with threadpool_limits(1, "blas"):  # as its docs ask; it has threads of its own
                    model = AlternatingLeastSquares(rank, l2, iterations=count)
                    model.user_factors, model.item_factors = (x.copy() for x in start)
                    seconds = timed_at_rest(
                        model.fit, scipy.sparse.csr_matrix(weights), show_progress=False
                    )[1]
                return seconds, objective(model.user_factors, model.item_factors.T)

            goal = 1.001 * theirs(15)[1]
            peer = theirs(fewest(lambda count: theirs(count)[1] <= goal, 15))[0]
            own = seconds_to(goal, objective, build, init=(start[0], start[1].T))
            return peer, own, peer / own

        mfkit.solve(build(), max_iter=3)  # compile
        peer, own, ratio = np.median([once(seed) for seed in range(RUNS)], axis=0)
        return name, f"{peer:.3g}", f"{own:.3g}", f"{ratio:.1f}"

    def rows():
        for ratings in movielens(range(8)):
            yield row("MovieLens-100k", (ratings.T >= 4).tocsr())
        yield row("10 million planted", planted_clicks())

    table(["data", "implicit, s", "mfkit, s", "times sooner"], rows())
