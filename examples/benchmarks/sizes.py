"""Memory and time on large problems, each in a process of its own, and the driver's overhead."""

import numpy as np
import scipy.sparse

import mfkit
from examples import datasets
from examples.report import in_own_process, peak_megabytes, run, table, timed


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
    ]
    table(["problem", "s per iteration", "peak MB"], (in_own_process(measured, *c) for c in cases))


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

    steps = min(timed(bare)[1] for _ in range(3))
    whole = min(timed(mfkit.solve, problem, "hals", max_iter=count, tol=0)[1] for _ in range(3))
    micro = (f"{1e6 * seconds / count:.0f}" for seconds in (whole, steps, whole - steps))
    table(["iteration, µs", "step alone, µs", "driver and objective, µs"], [micro])


if __name__ == "__main__":
    run(memory, relu_products, overhead)
