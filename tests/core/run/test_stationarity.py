"""What "converged" and "stalled" mean."""

import autograd.numpy as anp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import mfkit
from examples.compatibility import PROBLEMS
from helpers import nmf, planted, random_start
from mfkit import Alternating, Status
from mfkit.core import LineSearch, Update
from mfkit.core.run.stationarity import stationarity

A = planted()


class Stuck(Update):
    def apply(self, model, block, x, state):
        return x


class GivingUp(LineSearch):
    def init(self, problem, point):
        pass

    def search(self, problem, point, sweep, state):
        return point


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_solver_that_does_not_move_has_stalled_and_the_default_converges(name):
    stuck = type("Anywhere", (Stuck,), {"accepts": lambda *_: True})()
    for solver in (Alternating(stuck), Alternating(stuck, GivingUp())):
        result = mfkit.solve(PROBLEMS[name](), solver, init="random", seed=0)
        assert (result.status, result.stationarity > 1e-3) == (Status.STALLED, True)
    result = mfkit.solve(PROBLEMS[name](), seed=0, tol=1e-4)
    assert (result.status, result.stationarity <= 1e-4) == (Status.CONVERGED, True)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_stationarity_is_the_relative_fall_of_a_projected_gradient_step_on_each_block(scale):
    x, y = random_start(A.shape)

    def objective(x, y):
        return np.sum((A - x @ y) ** 2) / 2

    residual = x @ y - A
    left = np.maximum(x - residual @ y.T / np.linalg.norm(y, 2) ** 2, 0)
    fall = objective(x, y) - objective(left, y)
    problem = nmf(scale * A, fixed={"right": y})
    result = mfkit.solve(problem, Alternating(Stuck()), init=(scale * x, y))
    assert result.stationarity == pytest.approx(fall / objective(x, y))


def test_a_solver_that_crawls_goes_on():
    class Crawling(Update):
        def apply(self, model, block, x, state):
            return block.descend(x, model.gradient(x), 1e4 * model.lipschitz())

    result = mfkit.solve(nmf(A), Alternating(Crawling()), seed=0, tol=1e-2, max_iter=50)
    assert result.status == Status.MAX_ITER
    assert np.isnan(result.stationarity)
    assert result.solver == "Alternating(Crawling())"


@pytest.mark.parametrize("shift", [0, -4, -100])
def test_a_minimum_of_zero_or_below_is_converged(shift):
    problem = mfkit.CustomProblem(lambda x: anp.sum(x**2 - 2 * x + 1) + shift, {"x": (2, 2)})
    result = mfkit.solve(problem, seed=0)
    assert (result.status, result.stationarity < 1e-9) == (Status.CONVERGED, True)


def test_an_estimator_warns_of_a_stall_and_a_file_keeps_it(tmp_path):
    with pytest.warns(ConvergenceWarning, match="stopped moving"):
        result = mfkit.NMF(3, solver=Alternating(Stuck())).fit(A).result_
    mfkit.save(result, tmp_path / "result")
    loaded = mfkit.load(tmp_path / "result")
    assert (loaded.status, loaded.stationarity, loaded.solver) == (
        "stalled",
        result.stationarity,
        result.solver,
    )


LEFT, RIGHT = mfkit.Factor("left", (len(A), 3)), mfkit.Factor("right", (3, A.shape[1]))
GAPS = np.where(np.random.default_rng(0).random(A.shape) < 0.2, np.nan, 0)
ZERO_DATA = {
    "dense": lambda: mfkit.Factorization(0 * A, 3),
    "gapped": lambda: mfkit.Factorization(GAPS, 3),
    "penalty": lambda: mfkit.CoupledFactorization([mfkit.Term(0, LEFT @ RIGHT)]),
    "difference": lambda: mfkit.CoupledFactorization(
        [mfkit.Term(0, LEFT @ RIGHT - planted(noise=0))]
    ),
}


@pytest.mark.parametrize("name", ZERO_DATA)
def test_an_exact_fit_of_zero_data_has_converged(name):
    problem = ZERO_DATA[name]()
    for seed in range(6):
        result = mfkit.solve(problem, init=random_start(A.shape, seed=seed), seed=0)
        assert (result.status, result.objective < 1e-15) == (Status.CONVERGED, True)
    stuck = mfkit.solve(problem, Alternating(Stuck()), init=random_start(A.shape))
    assert stuck.status == Status.STALLED


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_components_that_cancel_to_zero_data_are_a_solution(scale):
    x, y = random_start(A.shape)
    x[:, 1:], y[2] = x[:, :1], -y[0] - y[1]
    result = mfkit.solve(ZERO_DATA["dense"](), Alternating(Stuck()), init=(scale * x, y))
    assert result.status == Status.CONVERGED


def test_a_long_block_is_checked_in_strips_to_the_same_result():
    random = np.random.default_rng(0)
    X, W, H = random.random((6, 5000)), random.random((6, 2)), random.random((2, 5000))
    problem = mfkit.Factorization(
        X, 2, right=mfkit.NonNegative() + mfkit.L1(0.1), fixed={"left": W}
    )

    def objective(H):
        return np.sum((X - W @ H) ** 2) / 2 + 0.1 * H.sum()

    stepped = np.maximum(H - (W.T @ (W @ H - X) + 0.1) / np.linalg.norm(W, 2) ** 2, 0)
    expected = 1 - objective(stepped) / objective(H)
    assert stationarity(problem, problem.as_point((W, H)), 1e-5) == pytest.approx(expected)
