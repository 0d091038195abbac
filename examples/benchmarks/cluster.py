"""Dask on two worker processes: memory on a large file, time beside threads, and bytes sent."""

import tempfile
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

import mfkit
from examples.report import in_own_process, peak_megabytes, table


def two_workers(limit):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    return LocalCluster(memory_limit=limit, dashboard_address=None, **options)


def solve(data, count, **options):
    problem = mfkit.Factorization(data, 20, left="nonnegative", right="nonnegative")
    return mfkit.solve(problem, seed=0, max_iter=count, tol=0, **options)


def seconds(result):
    return np.median(np.diff(result.history.time)[1:])


def from_files(folder):
    with two_workers("1GB") as cluster, Client(cluster) as client:
        files = (dask.delayed(np.load)(path) for path in sorted(Path(folder).iterdir()))
        result = solve(da.concatenate([da.from_delayed(f, (1500, 10_000), "f4") for f in files]), 6)
        workers = max(client.run(peak_megabytes).values())
    errors = " → ".join(f"{error:.3f}" for error in result.history.relative_error[[0, -1]])
    return peak_megabytes(), workers, f"{seconds(result):.1f}", errors


def larger_than_memory():
    """150,000 × 10,000 in float32: 6 GB in 100 files."""
    random = np.random.default_rng(0)
    right = random.random((20, 10_000), "f4") ** 4
    with tempfile.TemporaryDirectory() as folder:
        for i in range(100):
            np.save(f"{folder}/{i:03}.npy", random.random((1500, 20), "f4") ** 4 @ right)
        header = ["client, MB", "largest worker, MB", "s per iteration", "relative error"]
        table(header, [in_own_process(from_files, folder)])


def beside_threads():
    """25,000 × 10,000 in float64: 2 GB."""
    data = da.random.default_rng(0).random((25_000, 10_000), chunks=(1250, 10_000))
    threads = seconds(solve(data.compute(), 12))
    with two_workers("6GB") as cluster, Client(cluster):
        before = {}

        def count(state):
            before[state.n_iter] = psutil.net_io_counters(pernic=True)["lo"].bytes_sent

        workers = seconds(solve(data, 12, callback=count))
    sent, factors = (before[12] - before[2]) / 10 / 1e6, 20 * sum(data.shape) * 8 / 1e6
    row = f"{threads:.3f}", f"{workers:.3f}", f"{workers / threads:.2f}", f"{sent:.1f}", factors
    table(["two threads, s", "two workers, s", "ratio", "MB sent", "factors, MB"], [row])


def long_run():
    data, memory = da.random.default_rng(0).random((4000, 1000), chunks=(500, 1000)), []
    with two_workers("2GB") as cluster, Client(cluster):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]

        def weigh(state):
            memory.append(sum(process.memory_info().rss for process in family) / 1e6)

        times = np.diff(solve(data, 500, callback=weigh).history.time)
    spans = [slice(first, first + 100) for first in range(0, 500, 100)]
    rows = (
        (s.stop, f"{1e3 * np.median(times[s]):.0f}", f"{np.median(memory[s]):.0f}") for s in spans
    )
    table(["up to iteration", "ms per iteration", "all processes, MB"], rows)
