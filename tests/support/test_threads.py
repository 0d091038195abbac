"""BLAS's threads around solves, and the limits of a container."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from helpers import run_python
from mfkit.support import blas, memory, threads


class Library:
    """A BLAS with four threads, whose limit holds for the process or for one thread."""

    def __init__(self, per_thread):
        self.limit = threading.local() if per_thread else self

    @property
    def num_threads(self):
        return getattr(self.limit, "count", 4)

    def set_num_threads(self, count):
        self.limit.count = count


@pytest.fixture
def install(monkeypatch):
    def install(per_thread):
        library = Library(per_thread)
        monkeypatch.setattr(blas, "_libraries", lambda kind: [library] * (kind == per_thread))
        return library

    monkeypatch.setattr(threads, "_cores", lambda: 8)
    monkeypatch.setattr(threads, "_pool", threads._pool.__wrapped__)
    return install


@pytest.mark.parametrize("per_thread", [False, True])
def test_overlapping_solves_and_their_shards_see_one_thread_and_give_all_back(install, per_thread):
    library, other = install(per_thread), ThreadPoolExecutor(1)
    first, second = threads.sharded_threads(), threads.sharded_threads()
    first.__enter__(), other.submit(second.__enter__).result()
    assert threads._pool().submit(lambda: library.num_threads).result() == 1
    assert library.num_threads == other.submit(lambda: library.num_threads).result() == 1
    assert threads.shard_count(1e12) == other.submit(threads.shard_count, 1e12).result() == 4
    first.__exit__(None, None, None), other.submit(second.__exit__, None, None, None).result()
    assert library.num_threads == other.submit(lambda: library.num_threads).result() == 4


def test_a_limit_that_is_lifted_during_a_solve_is_not_made_permanent(install):
    library = install(False)
    library.set_num_threads(2)
    with threads.sharded_threads():
        library.set_num_threads(4)
    assert library.num_threads == 4


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_during_another_threads_solve_gets_its_threads_back(install):
    library, other, solve = install(False), ThreadPoolExecutor(1), threads.sharded_threads()
    other.submit(solve.__enter__).result()
    if (child := os.fork()) == 0:
        os._exit(library.num_threads)
    other.submit(solve.__exit__, None, None, None).result()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 4


def test_where_no_blas_is_found_the_environment_limits_the_shards(install, monkeypatch):
    monkeypatch.setattr(blas, "_libraries", lambda kind: [])
    monkeypatch.setenv("OMP_NUM_THREADS", "3,1")
    with threads.sharded_threads():
        assert threads.shard_count(1e12) == 3


def test_solves_and_restarts_run_on_a_thread_after_the_main_one_has_ended(tmp_path):
    code = """
        import threading
        import numpy as np, mfkit

        def work():
            threading.main_thread().join()
            problem = mfkit.Factorization(np.random.default_rng(0).random((900, 700)), 20)
            print(mfkit.solve(problem, max_iter=2).n_iter, end=" ")
            print(mfkit.restarts(problem, 2, max_iter=3).best.n_iter)

        threading.Thread(target=work).start()
    """
    assert run_python(code, tmp_path) == "2 3\n"


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/jobs/7", "jobs/memory.max"),
        ("4:memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes"),
        ("4:memory:/docker/abc", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_control_group_is_read(tmp_path, membership, file):
    for name, text in {"proc/self/cgroup": membership, f"sys/fs/cgroup/{file}": "12345\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert memory._memory(tmp_path) == 12345
