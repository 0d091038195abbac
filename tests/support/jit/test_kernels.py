"""Where compiled kernels are kept, and what a faulty cache or a Ctrl-C costs."""

import os
import signal
import sys

import numba
import numpy as np
import pytest

from helpers import run_python
from mfkit.compiled import inline, kernel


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
