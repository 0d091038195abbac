"""What a solve leaves behind, and where it can run."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import mfkit
from helpers import nmf, planted
from mfkit.core.run import progress
from mfkit.support import derivatives, threads
from mfkit.support.errors import ignoring_warnings_of

LARGE_DATA = planted(900, 700, 10)
LARGE = nmf(LARGE_DATA, 20)


def test_a_thousand_solves_leak_neither_memory_nor_threads():
    data = planted(12, 10)

    def solve_many(count):
        for i in range(count):
            mfkit.solve(nmf(data), ["auto", "a-naum"][i % 2], seed=i, max_iter=1)
        mfkit.solve(LARGE, max_iter=1)
        gc.collect()
        return tracemalloc.get_traced_memory()[0], threading.active_count()

    solve_many(2)
    tracemalloc.start()
    memory, running = np.transpose([solve_many(count) for count in (1, 200, 200, 200, 200, 200)])
    tracemalloc.stop()
    # A leak shows in every batch; the interpreter's own tables grow by a jump, in one at most.
    assert np.sort(np.diff(memory))[-2] < 30_000
    assert running[-1] == running[0]


@pytest.mark.parametrize("solver", ["auto", "a-naum", "aapb", "sym-pgd"])
def test_a_long_run_holds_no_earlier_iterates(solver):
    data, sizes = planted(200, 200), []
    problem = mfkit.SymmetricFactorization(data + data.T, 20, regularizer="nonnegative")
    mfkit.solve(problem, solver, max_iter=2)
    gc.disable()  # a cycle would hold its arrays until some later collection
    tracemalloc.start()
    mfkit.solve(
        problem,
        solver,
        seed=0,
        max_iter=60,
        tol=0,
        callback=lambda _: sizes.append(tracemalloc.get_traced_memory()[0]),
    )
    tracemalloc.stop()
    gc.enable()
    assert min(sizes[-10:]) < max(sizes[:10]) + 10 * 200 * 20 * 8


def test_a_real_ctrl_c_returns_the_best_factors_and_leaves_no_thread_busy(monkeypatch):
    shards, submit = [], threads.submit
    monkeypatch.setattr(threads, "shard_count", lambda work: 2)
    monkeypatch.setattr(threads, "submit", lambda *job: shards.append(submit(*job)) or shards[-1])
    before = threadpoolctl.threadpool_info()
    timer = threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT))
    result = mfkit.solve(
        LARGE, tol=0, max_time=60, callback=lambda s: s.n_iter == 2 and timer.start()
    )
    # Ctrl-C can fall between the submission of the last shard and the code that waits for it.
    assert {shard.done() for shard in shards[:-1]} == {True}
    assert result.status == "interrupted"
    assert result.objective == result.history.objective.min()
    residual = LARGE_DATA - np.matmul(*result.factors)
    assert result.objective == pytest.approx(np.sum(residual**2) / 2)
    assert before == threadpoolctl.threadpool_info()


def test_ctrl_c_in_one_shard_waits_for_the_running_one_and_drops_the_rest(monkeypatch):
    """A shard that ran on could write to arrays that the caller has already handed out."""
    began, finished = threading.Event(), []

    def shard(start, stop):
        if start == 0:
            began.wait(60)
            raise KeyboardInterrupt
        began.set()
        time.sleep(0.2)
        finished.append(start)

    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(threads, "_pool", lambda: pool)
        with pytest.raises(KeyboardInterrupt):
            threads.map_shards(shard, range(20))
        on_return = list(finished)
    assert on_return == finished
    assert 1 <= len(finished) < 18


def objective_of_large(_=None):
    return mfkit.solve(LARGE, seed=0, max_iter=3).objective


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_solves_after_its_parent_has():
    expected, context = objective_of_large(), multiprocessing.get_context("fork")
    answers = context.SimpleQueue()
    child = context.Process(target=lambda: answers.put(objective_of_large()))
    child.start()
    child.join(60)
    assert child.exitcode == 0
    assert answers.get() == expected


@pytest.mark.parametrize(
    ("terminal", "patience", "shown"), [(True, 0, True), (True, np.inf, False), (False, 0, False)]
)
def test_by_default_only_a_long_run_on_a_terminal_shows_a_bar(
    terminal, patience, shown, capsys, monkeypatch
):
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    mfkit.solve(nmf(planted()), max_iter=3)
    assert bool(capsys.readouterr().err) == shown


def test_second_derivatives_are_right_while_another_thread_differentiates():
    """One trace ends between the start of two nested ones, unless it is made to wait."""
    x, began, nested = np.array([1.0, 2.0]), threading.Event(), threading.Event()

    def slow(z):
        began.set()
        nested.wait(0.2)
        return z**2

    def slope(z):
        nested.set()
        other.join()
        return derivatives.gradient(lambda y: y * y * z, z)  # 2z²

    (other := threading.Thread(target=derivatives.gradient, args=(slow, x))).start()
    began.wait()
    np.testing.assert_allclose(derivatives.gradient(slope, x), 4 * x)


def test_threads_that_overlap_in_hiding_a_warning_leave_no_filter_behind():
    before, first, second = (
        list(warnings.filters),
        ignoring_warnings_of("a"),
        ignoring_warnings_of(__name__),
    )
    first.__enter__(), second.__enter__()
    warnings.warn("ab", mfkit.FitWarning, stacklevel=1)  # an error here, were it not hidden
    first.__exit__(None, None, None), second.__exit__(None, None, None)
    assert warnings.filters == before
