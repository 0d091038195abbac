import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import mfkit
from helpers import assert_same_factors, nmf, planted
from mfkit import L1, Alternating, NonNegative, Status, UnitBall
from mfkit.core import OuterLoop, Point

A = planted()


def test_the_result_reports_what_a_direct_computation_gives():
    problem = nmf(A, left=NonNegative() + L1(0.1), right=UnitBall())
    result = mfkit.solve(problem, "palm", seed=0, max_iter=7, tol=0)
    x, y = result.factors
    error = np.linalg.norm(A - x @ y)
    assert result.relative_error == pytest.approx(error / np.linalg.norm(A))
    assert result.objective == pytest.approx(error**2 / 2 + 0.1 * x.sum())
    assert (result.status, result.n_iter) == ("max_iter", 7)
    assert [len(array) for array in result.history] == [8, 8, 8]
    assert (np.diff(result.history.time) > 0).all()
    assert "max_iter after 7 iterations" in repr(result)


@pytest.mark.parametrize(("dtype", "noise"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_a_tiny_error_is_not_lost_to_cancellation(dtype, noise):
    data = planted(noise=noise).astype(dtype)
    x, y = (result := mfkit.solve(nmf(data), seed=0)).factors
    direct = np.linalg.norm(data - x.astype(float) @ y) / np.linalg.norm(data)
    assert direct < 10 * noise
    assert result.relative_error == pytest.approx(direct, rel=1e-2)


def test_a_callback_sees_each_iteration_and_stops_the_run():
    seen = []
    result = mfkit.solve(nmf(A), seed=0, callback=lambda s: seen.append(s.n_iter) or s.n_iter == 3)
    assert (seen, result.status, result.n_iter) == ([1, 2, 3], Status.CALLBACK, 3)


def test_max_time_ends_a_run_that_has_no_other_limit():
    assert mfkit.solve(nmf(A), "palm", tol=0, max_time=0.05).status == Status.MAX_TIME


def test_ctrl_c_returns_the_best_factors_so_far():
    def interrupt(state):
        if state.n_iter == 4:
            raise KeyboardInterrupt

    result = mfkit.solve(nmf(A), "hals", seed=0, callback=interrupt)
    assert result.status == Status.INTERRUPTED
    assert_same_factors(result.factors, mfkit.solve(nmf(A), "hals", seed=0, max_iter=4).factors)


class Inflate(OuterLoop):
    def step(self, problem, point, state):
        return Point(1e40 * x for x in point.values)


def test_a_run_that_blows_up_says_so_and_keeps_its_best_point():
    with np.errstate(all="ignore"):
        result = mfkit.solve(nmf(A), Inflate(), seed=0)
    assert result.status == Status.DIVERGED
    assert_same_factors(result.factors, mfkit.solve(nmf(A), seed=0, max_iter=0).factors)


def test_a_solver_that_goes_uphill_for_a_while_is_left_to_come_down_again():
    class Detour(OuterLoop):
        def init(self, problem, point, budget):
            return [1.01] * 25 + [0.99] * 100

        def step(self, problem, point, state):
            return point.replace(0, state.pop(0) * point[0])

    # The left factor starts at twice its best size, so growing it is uphill.
    ones = np.ones((2, 1))
    problem = mfkit.Factorization(ones @ ones.T, 1, fixed={"right": ones.T})
    result = mfkit.solve(problem, Detour(), init=(2 * ones, ones.T), max_iter=80)
    assert result.status == Status.MAX_ITER
    np.testing.assert_allclose(result.factors.left, 2 * 1.01**25 * 0.99**55)


def test_a_tighter_tol_runs_longer_and_zero_runs_to_the_end():
    counts = [mfkit.solve(nmf(A), "hals", seed=0, tol=tol).n_iter for tol in (1e-1, 1e-3, 0)]
    assert counts[0] < counts[1] < counts[2] == 1000


def test_an_earlier_result_is_a_start():
    first = mfkit.solve(nmf(A), "hals", seed=0, max_iter=3)
    resumed = mfkit.solve(nmf(A), "hals", init=pickle.loads(pickle.dumps(first)), max_iter=3)
    assert_same_factors(resumed.factors, mfkit.solve(nmf(A), "hals", seed=0, max_iter=6).factors)


def test_each_block_can_have_its_own_updates():
    solver = Alternating({"left": ["prox-gradient", "trust-region"], "right": "anls"})
    mixed, default = (mfkit.solve(nmf(A), given, seed=0, tol=1e-9) for given in (solver, "auto"))
    assert mixed.objective == pytest.approx(default.objective, rel=1e-4)
    with pytest.raises(ValueError, match="Did you mean 'left'"):
        mfkit.solve(nmf(A), Alternating({"lfet": "hals", "right": "hals"}))
    with pytest.raises(ValueError, match="no entry for block 'right'"):
        mfkit.solve(nmf(A), Alternating({"left": "hals"}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "palmna"}, "Did you mean 'palm-na'"),
        ({"init": "nndsdv"}, "Did you mean 'nndsvd'"),
        ({"maxiter": 3}, "Did you mean 'max_iter'"),
        ({"max_iter": 2.5}, "max_iter must be an integer"),
        ({"tol": -1}, "tol must lie"),
        ({"seed": "a"}, "seed must be"),
        ({"callback": 3}, "callback must be callable"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mfkit.solve(nmf(A), **options)


def test_progress_goes_to_stderr(capsys):
    mfkit.solve(nmf(A), max_iter=3, progress=True)
    assert "relative error" in capsys.readouterr().err


def test_solves_on_two_threads_agree_and_leave_no_setting_changed():
    problem = nmf(planted(600, 500, 10), 10)
    alone = mfkit.solve(problem, seed=0, max_iter=20)
    before = threadpoolctl.threadpool_info(), list(warnings.filters), np.geterr()
    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(lambda _: mfkit.solve(problem, seed=0, max_iter=20), range(4)):
            assert_same_factors(result.factors, alone.factors, 0)
    assert before == (threadpoolctl.threadpool_info(), warnings.filters, np.geterr())


def test_shards_give_the_result_of_one_thread():
    problem = nmf(planted(900, 700, 10), 20)
    with threadpoolctl.threadpool_limits(1):
        serial = mfkit.solve(problem, "hals", seed=0, max_iter=5)
    assert_same_factors(mfkit.solve(problem, "hals", seed=0, max_iter=5).factors, serial.factors)


def test_import_loads_no_heavy_library(tmp_path):
    # The submodules are asked for afterwards: each must load without an import of its own.
    code = "import sys, mfkit; print(*sys.modules); mfkit.starts.NNDSVD, mfkit.manifolds.Support"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert not {"sklearn", "pymanopt", "autograd", "matplotlib", "numba", "dask"} & set(loaded)


def test_the_quickstart_saves_its_picture(tmp_path, request):
    script = request.config.rootpath / "examples" / "quickstart.py"
    env = os.environ | {"MPLBACKEND": "agg"}
    printed = subprocess.check_output([sys.executable, script], cwd=tmp_path, env=env, text=True)
    assert float(printed.split()[2].rstrip(".")) < 0.32
    assert (tmp_path / "parts.png").stat().st_size > 5000


def test_a_subclass_that_overrides_finish_gets_the_start():
    starts = []

    class Watched(mfkit.Factorization):
        def finish(self, result, start, best):
            starts.append(self.pack(start))
            return result

    random = np.random.default_rng(0)
    given = random.random((8, 2)), random.random((2, 6))
    mfkit.solve(Watched(random.random((8, 6)), 2), init=given)
    for seen, expected in zip(starts[0], given, strict=True):
        np.testing.assert_array_equal(seen, expected)
