"""The same solvers on Dask: on two worker processes, and on the local scheduler."""

import os
import pickle
import signal
import threading
import time

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse
from distributed import Client
from numpy.random import default_rng

import mfkit
from helpers import assert_same_factors, nmf, planted, planted_sources
from mfkit import NonNegative, TopK
from mfkit.problems.sources.sites import SNAPSHOT_EVERY
from mfkit_hmf import ExactAlternating

A = planted(40, 30) * (default_rng(10).random((40, 30)) < 0.7)
GAPPED = np.where(default_rng(11).random(A.shape) < 0.2, np.nan, A)
GAPPED[:13, :11] = np.nan  # one whole chunk
CHUNKS = (13, 0, 20, 7), (11, 19)
SOURCES = planted_sources(missing=0.1, noise=0.2)[0]


def dense(x):
    return da.from_array(x, CHUNKS if x.shape == A.shape else (17, 8))


def sparse(x):
    return dense(x).map_blocks(scipy.sparse.csr_array, meta=scipy.sparse.csr_array((0, 0)))


def symmetric(wrap):
    return mfkit.SymmetricFactorization(wrap(A @ A.T), 3, regularizer=NonNegative())


def heterogeneous(wrap):
    return mfkit.HeterogeneousFactorization([wrap(x) for x in SOURCES], 2)


CASES = {
    "dense": (lambda wrap: nmf(wrap(A)), dense, "auto"),
    "sparse": (lambda wrap: nmf(wrap(A)), sparse, "palm-na"),
    "top-k": (lambda wrap: nmf(wrap(A), left=NonNegative() + TopK(9)), dense, "auto"),
    "missing": (lambda wrap: nmf(wrap(GAPPED)), dense, "auto"),
    "sparse, missing": (lambda wrap: nmf(wrap(GAPPED)), sparse, "a-naum"),
    "counts": (lambda wrap: nmf(wrap(A), loss="kullback-leibler"), sparse, "mu"),
    "weighted": (lambda wrap: nmf(wrap(GAPPED), weights=wrap(A + 0.5)), dense, "auto"),
    "symmetric": (symmetric, sparse, "auto"),
    "relu": (lambda wrap: mfkit.ReLUFactorization(wrap(A), 3), sparse, "auto"),
    "aapb": (lambda wrap: mfkit.ReLUFactorization(wrap(A), 3), dense, "aapb"),
    "heterogeneous": (heterogeneous, dense, "auto"),
    "hmf": (heterogeneous, dense, "hmf"),
}


def flat(factors):
    return [np.concatenate(x) if isinstance(x, list) else x for x in factors]


def assert_matches_one_machine(case, count=5, **options):
    build, wrap, solver = CASES[case]
    start = mfkit.solve(build(np.asarray), seed=0, max_iter=0)
    # On Dask, "auto" neither extrapolates nor anneals the factors that stay with the workers.
    local = ExactAlternating() if case == "heterogeneous" else solver
    expected = mfkit.solve(build(np.asarray), local, init=start, max_iter=count, tol=0)
    got = mfkit.solve(build(wrap), solver, init=start, max_iter=count, tol=0, **options)
    assert got.objective == pytest.approx(expected.objective)
    assert_same_factors(flat(got.factors), flat(expected.factors), 1e-6)


@pytest.mark.parametrize("case", CASES)
def test_the_factors_are_those_of_one_machine(scheduler, case):
    # The local scheduler is cheap, so it checks more steps. Workers add only the transport.
    assert_matches_one_machine(case, 3 if scheduler == "workers" else 5)


def test_default_starts_and_the_estimators_work_on_workers(client):
    for case, local in {"relu": "auto", "heterogeneous": ExactAlternating()}.items():
        build, wrap, _ = CASES[case]
        got = mfkit.solve(build(wrap), seed=0, max_iter=2)
        expected = mfkit.solve(build(np.asarray), local, seed=0, max_iter=2)
        assert got.history.objective == pytest.approx(expected.history.objective)
    models = [mfkit.NMF(3, random_state=0, max_iter=6, tol=0) for _ in range(2)]
    codes = [m.fit_transform(x) for m, x in zip(models, (dense(GAPPED), GAPPED), strict=True)]
    np.testing.assert_allclose(*codes, atol=1e-6)


@pytest.mark.parametrize(("case", "at"), [("dense", 3), ("heterogeneous", SNAPSHOT_EVERY + 3)])
def test_a_killed_worker_costs_only_time(client, case, at):
    victim = next(iter(client.run(os.getpid).values()))

    def kill(state):
        if state.n_iter == at:
            threading.Timer(0.01, os.kill, (victim, signal.SIGKILL)).start()

    assert_matches_one_machine(case, at + 4, callback=kill)
    assert not psutil.pid_exists(victim)


def test_chunks_are_made_on_the_workers_and_stay_there(client):
    def make(block, parent=os.getpid()):  # noqa: B008
        assert os.getpid() != parent
        return block

    big = (
        da.random.default_rng(0)
        .random((4000, 500), chunks=(500, 250))
        .map_blocks(make, meta=np.empty((0, 0)))
    )
    sources = [big[i : i + 500] for i in range(0, 4000, 500)]
    cases = {nmf(big, 2): 12, mfkit.HeterogeneousFactorization(sources, 1): 2 * SNAPSHOT_EVERY + 5}
    for problem, iterations in cases.items():
        counts, held = [], []

        def record(state, counts=counts, held=held, last=iterations):
            if state.n_iter in (3, last):
                moves = client.run(
                    lambda dask_worker: sum(x["total"] for x in dask_worker.transfer_incoming_log)
                )
                counts.append(sum(moves.values()))
            held.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

        mfkit.solve(problem, seed=0, max_iter=iterations, tol=0, callback=record)
        assert counts[1] - counts[0] < big.nbytes / 4
        assert max(held[iterations // 2 :]) < 1.3 * max(held[: iterations // 2]) + 20


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_weights_and_held_out_entries_never_come_to_the_client(client, monkeypatch):
    received, gather = [], client.gather

    def counted(*futures, **options):
        received.append(len(pickle.dumps(results := gather(*futures, **options))))
        return results

    random = da.random.default_rng(0)
    data, weights = (random.random((600, 600), chunks=(300, 600)) for _ in range(2))
    data = da.where(data < 0.1, np.nan, data)
    monkeypatch.setattr(client, "gather", counted)
    mfkit.solve(nmf(data, 1, weights=weights), seed=0, max_iter=1)
    mfkit.select_rank(data, [1], holdout=0.3, repeats=1, max_iter=1, seed=0)
    filled = mfkit.MatrixCompletion(1, l2=1.0, max_iter=1, random_state=0).fit_transform(data)
    assert 0 < max(received) < data.nbytes / 10
    assert not da.isnan(filled).any().compute()


def test_without_a_client_chunks_are_streamed_and_never_all_held():
    lock, alive, most = threading.Lock(), set(), []

    class Chunk(bytearray):
        def __del__(self):
            alive.discard(id(self))

    def read(seed):
        buffer = Chunk(default_rng(seed).random((20, 30)).tobytes())
        with lock:
            alive.add(id(buffer))
            most.append(len(alive))
        return np.frombuffer(buffer).reshape(20, 30)

    data = da.concatenate(
        [da.from_delayed(dask.delayed(read)(i), (20, 30), float) for i in range(40)]
    )
    with dask.config.set(num_workers=2):
        mfkit.solve(nmf(data), seed=0, max_iter=2)
    assert len(most) > 3 * 40
    assert max(most) <= 8


def test_a_snapshot_on_disk_lets_a_new_client_resume(client, tmp_path):
    problem, path = heterogeneous(dense), tmp_path / "snapshot.npz"
    whole = mfkit.solve(problem, seed=0, max_iter=7, tol=0, callback=mfkit.Snapshot(path, every=4))
    assert mfkit.load(path).n_iter == 4
    resumed = mfkit.solve(heterogeneous(dense), init=mfkit.load(path), max_iter=3, tol=0)
    assert_same_factors(flat(resumed.factors), flat(whole.factors), 1e-6)


def test_ctrl_c_on_workers_returns_the_best_factors(client):
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
    options = {"tol": 0, "max_time": 60, "callback": lambda s: s.n_iter == 2 and timer.start()}
    result = mfkit.solve(nmf(dense(A)), seed=0, **options)
    assert result.status == "interrupted"
    assert result.objective == result.history.objective.min()
    deadline = time.monotonic() + 20
    while any(client.processing().values()):
        assert time.monotonic() < deadline


def with_entry(value):
    data = A.copy()
    data[35, 20] = value
    return dense(data)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: nmf(dense(A)[dense(A)[:, 0] > 0]), "unknown chunk sizes"),
        (lambda: nmf(with_entry(np.inf)), r"1 infinite entry \(at row 35, column 20\)"),
        (lambda: mfkit.NMF(2).fit(with_entry(-1)), r"1 negative entry \(at row 35, column 20\)"),
        (lambda: nmf(dense(A * np.nan)), "every entry"),
        (lambda: nmf(da.ones(5)), "2-D"),
        (lambda: mfkit.SymmetricFactorization(dense(A @ A.T), 2, weights=A @ A.T), "coupling"),
        (
            lambda: mfkit.solve(mfkit.ReLUFactorization(dense(A), 2), "3b-nmd"),
            "cannot run on Dask.*'aapb'",
        ),
        (lambda: mfkit.SymmetricNMF().fit(dense(A)), "not gathered"),
        (lambda: mfkit.HeterogeneousAutoencoder().fit([dense(A)]), "would gather"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


def test_a_cluster_with_no_workers_is_woken_or_refused(small_cluster):
    problem, expected = nmf(dense(A)), mfkit.solve(nmf(A), seed=0, max_iter=2).objective
    with small_cluster(n_workers=0, processes=False) as empty, Client(empty):
        with pytest.raises(RuntimeError, match="no workers"):
            mfkit.solve(problem)
        empty.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
        assert mfkit.solve(problem, seed=0, max_iter=2).objective == pytest.approx(expected)


def test_a_solve_runs_inside_a_task_and_a_problem_outlives_a_restart(small_cluster):
    def in_task(data=A):
        problem = mfkit.Factorization(da.from_array(data, (20, 30)), 2)
        return mfkit.solve(problem, seed=0, max_iter=1).objective

    expected = mfkit.solve(mfkit.Factorization(A, 2), seed=0, max_iter=1).objective
    with small_cluster(n_workers=1) as one, Client(one) as client:
        assert client.submit(in_task).result(timeout=60) == pytest.approx(expected)
        problems = nmf(dense(A)), heterogeneous(dense)
        before = [mfkit.solve(problem, seed=0, max_iter=2).objective for problem in problems]
        with pytest.raises(RuntimeError, match="restarted"):
            mfkit.solve(problems[1], callback=lambda state: client.restart() and None)
        after = [mfkit.solve(problem, seed=0, max_iter=2).objective for problem in problems]
    assert after == pytest.approx(before)
