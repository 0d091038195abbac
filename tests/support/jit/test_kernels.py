"""Where compiled kernels are kept, and what a faulty cache or a Ctrl-C costs."""

import os
import signal
import sys
import threading

import numba
import numpy as np
import pytest
import scipy.sparse

import mfkit
from helpers import run_python
from mfkit.compiled import inline, kernel
from mfkit.data import as_data
from mfkit.data.stores.observed import sample
from mfkit.support.jit.kernel_cache import KernelCache
from mfkit.support.notices import Notice


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "mfkit"


def call(helper="x + SHIFT", shift=1):
    """Define a kernel as a new process would; return its answer and whether it was compiled."""
    library = type(sys)("library")
    library.SHIFT, library.inline = shift, inline
    exec(f"@inline\ndef helper(x): return {helper}", vars(library))
    space = {"library": library, "kernel": kernel, "__name__": "plugin"}
    exec("@kernel\ndef double(x): return 2 * library.helper(x)", space)
    return space["double"](10), bool(space["double"].stats.cache_misses)


def test_a_kernel_is_compiled_once_and_again_when_anything_that_it_uses_changes():
    assert [call(), call()] == [(22, True), (22, False)]
    assert call("x - SHIFT") == (18, True)
    assert call(shift=2) == (24, True)
    assert call() == (22, False)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-40] + bytes(9) + b[-31:]])
def test_a_damaged_file_costs_one_compilation(cache, suffix, damage):
    call()
    (file,) = cache.glob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [call(), call()] == [(22, True), (22, False)]


def test_a_cache_that_cannot_be_written_costs_a_compilation(cache):
    cache.parent.touch()  # unlike permissions, a file in the way stops root too
    assert [call(), call()] == [(22, True)] * 2


def test_ctrl_c_during_a_compilation_arrives_whole_when_that_ends():
    def press(x):
        pass

    @numba.extending.overload(press)
    def _(x):
        os.kill(os.getpid(), signal.SIGINT)
        return lambda x: x

    interrupted = kernel(lambda x: press(x))
    with pytest.raises(KeyboardInterrupt):
        interrupted(np.float64(1))
    assert interrupted.signatures
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.skipif(sys.platform != "linux", reason="the folder is that of Linux")
def test_the_cache_is_in_the_users_folder_and_serves_the_next_process(tmp_path):
    code = """
        import numpy as np
        from mfkit.data.kernels.embeddings import _transpose, embed
        embed(np.ones((2, 3)), np.dtype(float))
        print(len(_transpose.stats.cache_hits))
    """
    variables = {"XDG_CACHE_HOME": tmp_path, "NUMBA_CACHE_DIR": None}
    assert [run_python(code, tmp_path, **variables) for _ in range(2)] == ["0\n", "1\n"]
    assert list(tmp_path.glob("mfkit/*.nbi"))


def test_without_the_compiler_a_vector_kernel_names_the_variable(tmp_path):
    code = """
        import pytest, mfkit
        with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
            mfkit.solve(mfkit.Factorization([[1, 2], [3, 5]], 1))
    """
    run_python(code, tmp_path, NUMBA_DISABLE_JIT=1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sparse_products_take_any_rank(dtype):
    random = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((37, 3000), density=0.002, rng=0, dtype=dtype, format="csr")
    for rank in [*range(1, 100, 3), 200]:
        left, right = (random.random((n, rank)).astype(dtype) for n in matrix.shape)
        cross = as_data(matrix, rank).cross(0, right.T.copy())
        np.testing.assert_allclose(cross.T, matrix @ right, rtol=1e-5)
        expected = (left @ right.T)[matrix.tocoo().coords]
        np.testing.assert_allclose(sample(matrix, left, right).data, expected, rtol=1e-5)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_after_one_fit_no_other_rank_size_or_seed_needs_another_kernel(store, monkeypatch):
    def fit(rank, size):
        data = np.random.default_rng(rank).poisson(0.5, (size, 70)).astype(float)
        mfkit.NMF(rank, max_iter=3, tol=0, random_state=size).fit_transform(store(data))

    fit(4, 60)
    loaded = []
    monkeypatch.setattr(KernelCache, "load_overload", lambda self, *_: loaded.append(self))
    for rank, size in [(1, 20), (9, 3000), (30, 100), (55, 900)]:
        fit(rank, size)
    assert loaded == []


def test_a_long_wait_is_announced_once_and_only_to_someone_who_is_watching(monkeypatch, capsys):
    notice = Notice("compiling", 0.0)
    for watching in (False, True, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda watching=watching: watching)
        with notice.waiting():
            for timer in (x for x in threading.enumerate() if isinstance(x, threading.Timer)):
                timer.join()
    assert capsys.readouterr().err == "compiling\n"


def test_a_cache_that_others_may_write_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "mfkit").mkdir()
    (tmp_path / "mfkit").chmod(0o777)
    code = "from mfkit.compiled import kernel\nprint(kernel(lambda x: x + 1)(1))"
    assert "other users may write" in run_python(code, tmp_path, NUMBA_CACHE_DIR=tmp_path)
    assert not list((tmp_path / "mfkit").iterdir())
