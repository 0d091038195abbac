"""Nonnegative CP beside TensorLy, on one thread, and a sparse tensor's memory."""

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import mfkit
from examples import datasets
from examples.report import available, in_own_process, peak_megabytes, table, timed


def beside_tensorly():
    """Both get the same start. The target is 1.001 times the error of TensorLy's default run."""
    if not available("tensorly"):
        return
    from tensorly.decomposition import non_negative_parafac, non_negative_parafac_hals

    def row(name, data, rank):
        known, values = ~np.isnan(data), np.nan_to_num(data)

        def ours(**options):
            problem = mfkit.TensorFactorization(data, rank, regularizers="nonnegative")
            return mfkit.solve(problem, **options)

        def theirs(start, count=100):
            options = {"init": (np.ones(rank), [x.copy() for x in start]), "n_iter_max": count}
            if known.all():
                return non_negative_parafac_hals(values, rank, return_errors=True, **options)
            return non_negative_parafac(
                values, rank, mask=1.0 * known, return_errors=True, **options
            )

        def once(seed):
            start = ours(seed=seed, max_iter=0, init="random").factors
            fit, errors = theirs(start)
            goal = (
                1.001 * np.linalg.norm((fit.to_tensor() - values)[known]) / np.linalg.norm(values)
            )
            peer = timed(theirs, start, 1 + np.argmax(np.array(errors) <= 1.001 * errors[-1]))[1]
            stop = {"tol": 0, "callback": lambda state: state.relative_error <= goal}
            result, own = timed(ours, init=start, seed=seed, **stop)
            own = own if result.relative_error <= goal else np.inf
            return goal, peer, own, peer / own

        ours(max_iter=3)  # compile
        goal, peer, own, ratio = np.median([once(seed) for seed in range(3)], axis=0)
        return name, rank, f"{goal:.4f}", f"{peer:.3g}", f"{own:.3g}", f"{ratio:.1f}"

    frames = np.load(datasets.path("escalator.npz"))["frames"].astype(float)
    kinetic = np.load(datasets.path("kinetic.npz"))["X"].astype(float)
    cases = [("escalator", frames, 10), ("kinetic, gaps as zeros", np.nan_to_num(kinetic), 4)]
    cases += [("kinetic, gaps masked", kinetic, 4)]
    with threadpool_limits(1):
        header = ["tensor", "rank", "target", "TensorLy, s", "mfkit, s", "times sooner"]
        table(header, (row(*case) for case in cases))


def _fit_sparse():
    random = np.random.default_rng(0)
    where = 1000 * random.integers(10, size=10**6) + random.integers(1000, size=(3, 10**6))
    counts = scipy.sparse.coo_array((1.0 + random.poisson(1, 10**6), where), (10**4,) * 3)
    problem = mfkit.TensorFactorization(
        counts, 10, regularizers="nonnegative", loss="kullback-leibler"
    )
    result = mfkit.solve(problem, seed=0, max_iter=20)
    return f"{np.median(np.diff(result.history.time)):.2f}", peak_megabytes()


def sparse_tensor():
    """A million counts in a tensor of 10,000³, at rank 10 under the Kullback-Leibler loss."""
    table(["s per iteration", "peak MB"], [in_own_process(_fit_sparse)])
