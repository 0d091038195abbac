"""Sources that stay on their Dask workers, and a count of the bytes that travel."""

import numpy as np
from distributed import Client, LocalCluster

import mfkit
from examples.report import table


def simulate(site, rows=20_000):
    """Return one site's table: 3 components that all sites share, and 2 of its own."""
    shared, random = np.random.default_rng(0).normal(size=(3, 50)), np.random.default_rng(site + 1)
    components = np.vstack([shared, random.normal(size=(2, 50))])
    return random.normal(size=(rows, 5)) @ components + 0.1 * random.normal(size=(rows, 50))


def count_bytes(dask_worker):
    """Return how many bytes of results this worker has sent, to the client and to other workers."""
    return dask_worker.transfer_outgoing_bytes_total


def traffic(client, solver, iterations, rows=20_000):
    """Return the bytes that leave the workers in each iteration and in the whole solve."""
    workers = list(client.nthreads())
    sites = [client.submit(simulate, i, rows, workers=x, pure=False) for i, x in enumerate(workers)]
    counts = []

    def note(state=None):
        counts.append(sum(client.run(count_bytes).values()))

    note()
    problem = mfkit.HeterogeneousFactorization(sites, 3, unique_rank=2)
    result = mfkit.solve(problem, solver, seed=0, max_iter=iterations, tol=0, callback=note)
    note()
    return result, np.diff(counts[1:-1]).max(), counts[-1] - counts[0]


if __name__ == "__main__":
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        rows = ((x, 2 * simulate(0).nbytes, *traffic(client, x, 25)[1:]) for x in ("auto", "hmf"))
        table(["solver", "bytes of data", "most sent in an iteration", "sent in all"], rows)
