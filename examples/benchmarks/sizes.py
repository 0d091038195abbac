"""Memory and time on large problems, each in a process of its own, and the driver's overhead."""

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import mfkit
from examples import datasets
from examples.benchmarks.paths import log_cosh
from examples.report import in_own_process, peak_megabytes, table, timed

RUNS = 5


def per_iteration(problem, solver="auto", count=6, **options):
    times = mfkit.solve(problem, solver, seed=0, max_iter=count, tol=0, **options).history.time
    return np.median(np.diff(times)[1:])


def random_entries(shape, count):
    random = np.random.default_rng(0)
    where = (random.integers(size, size=count, dtype=np.int32) for size in shape)
    return scipy.sparse.coo_array((random.random(count), tuple(where)), shape).tocsr()


def graph_case(nodes, edges):
    half = random_entries((nodes, nodes), edges)
    problem = mfkit.SymmetricFactorization(half + half.T, 20, regularizer="nonnegative")
    return f"graph, {nodes} nodes, {edges} edges, rank 20", per_iteration(problem)


def observed_case(rows, entries):
    data = mfkit.Observed(random_entries((rows, 20_000), entries))
    problem = mfkit.Factorization(data, 20, left=mfkit.L2(1.0), right=mfkit.L2(1.0))
    return f"`Observed`, {rows} × 20000, {entries} entries, rank 20", per_iteration(
        problem, count=4
    )


def relu_case():
    problem = mfkit.ReLUFactorization(datasets.labelled("TDT2")[0], 30)
    return "ReLU, TDT2, rank 30", per_iteration(problem, count=3)


def own_loss_case():
    problem = mfkit.Factorization(
        random_entries((6000, 6000), 360_000),
        20,
        loss=log_cosh,
        left="nonnegative",
        right="nonnegative",
    )
    return "a user's log cosh, sparse 6000 × 6000, rank 20", per_iteration(problem)


def sources_case():
    problem = mfkit.HeterogeneousFactorization(np.random.default_rng(0).random((100, 100, 60)), 3)
    return "100 sources of 100 × 60, ranks 3 and 3", per_iteration(problem, count=20)


def measured(case, *arguments):
    label, seconds = case(*arguments)
    return label, f"{seconds:.3f}", peak_megabytes()


def memory():
    cases = [
        (graph_case, 20_000, 200_000),
        (graph_case, 200_000, 2_000_000),
        (graph_case, 200_000, 4_000_000),
        (observed_case, 10_000, 1_000_000),
        (observed_case, 100_000, 10_000_000),
        (relu_case,),
        (own_loss_case,),
        (sources_case,),
    ]
    table(["problem", "s per iteration", "peak MB"], (in_own_process(measured, *c) for c in cases))


def nmf(data, rank):
    return mfkit.Factorization(data, rank, left="nonnegative", right="nonnegative")


def limit():
    """An iteration beside its two products in BLAS, and two threads beside one."""
    random = np.random.default_rng(0)
    left, right = random.random((10_000, 50)), random.random((50, 5000))
    dense = left @ right + random.random((10_000, 5000))
    # BLAS gets the faster of the two layouts of each product.
    pairs = [(right, dense.T), (dense, right.T)], [(left.T, dense), (dense.T, left)]

    def products():
        return sum(min(timed(np.matmul, *pair)[1] for pair in ways) for ways in pairs)

    def once(problem):
        blas, both = products(), per_iteration(problem, count=12)
        with threadpool_limits(1):
            one, blas_on_one = per_iteration(problem, count=12), products()
        return both, both / blas, one / both, blas_on_one / blas

    def row(name, problem):
        runs = np.array([once(problem) for _ in range(RUNS)])
        seconds, ratio, own, blas = np.median(runs, axis=0)
        ratio = f"{ratio:.2f}" if name.startswith("dense") else ""
        spread = f"{runs[:, 2].min():.2f}–{runs[:, 2].max():.2f}"
        return name, f"{1e3 * seconds:.0f}", ratio, f"{own:.2f}", spread, f"{blas:.2f}"

    cases = {
        "dense 10,000 × 5,000, rank 50": nmf(dense, 50),
        "sparse 100,000 × 20,000, 10 million entries, rank 50": nmf(
            random_entries((100_000, 20_000), 10**7), 50
        ),
    }
    header = ["data", "iteration, ms", "over its products in BLAS", "speed-up of two cores"]
    table([*header, "range", "BLAS's own speed-up"], (row(*case) for case in cases.items()))


def relu_products():
    """An iteration has five products: a prediction and a cross term for each side, and one more."""

    def row(name, data, rank):
        (m, n), random = data.shape, np.random.default_rng(0)
        u, v, w = random.random((m, rank)), random.random((rank, n)), random.random((m, n))

        def products():
            return [np.matmul(u, v, out=w) for _ in range(3)], w @ v.T, u.T @ w

        blas = np.median([timed(products)[1] for _ in range(9)])
        own = per_iteration(mfkit.ReLUFactorization(data, rank), count=30)
        return name, rank, f"{1e3 * own:.1f}", f"{1e3 * blas:.1f}", f"{own / blas:.2f}"

    cases = [
        ("mnist_5k", datasets.labelled("mnist_5k")[0], 25),
        ("mycielskian11", datasets.graph("mycielskian11"), 15),
    ]
    table(
        ["data", "rank", "iteration, ms", "its products in BLAS, ms", "ratio"],
        (row(*c) for c in cases),
    )


def overhead():
    """Time whole iterations of a tiny problem, and the same steps without the driver."""
    problem = mfkit.Factorization(np.eye(4) + 1, 2, left="nonnegative", right="nonnegative")
    solver, count = mfkit.get("solvers", "hals")(), 5000
    point = problem.as_point(mfkit.solve(problem, solver, seed=0, max_iter=2).factors)
    state = solver.init(problem, point, mfkit.core.Budget(count, np.inf))

    def bare(point=point):
        for _ in range(count):
            point = solver.step(problem, point, state)

    def driven():
        mfkit.solve(problem, "hals", max_iter=count, tol=0)

    steps, whole = np.min([(timed(bare)[1], timed(driven)[1]) for _ in range(RUNS)], axis=0)
    micro = (f"{1e6 * seconds / count:.0f}" for seconds in (whole, steps, whole - steps))
    table(["iteration, µs", "step alone, µs", "driver and objective, µs"], [micro])
