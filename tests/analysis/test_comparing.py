"""What the author of a solver is given: a bench, a test, and the parts to write it from."""

import itertools
import time

import numpy as np
import pytest
from pymanopt.optimizers import TrustRegions

import mfkit
from helpers import nmf, planted
from mfkit.core import OuterLoop, Point
from mfkit.problems import Sampling
from mfkit.testing import check_solver
from mfkit_standard import OnProductManifold


class Failing(OuterLoop):
    def step(self, problem, point, state):
        raise ZeroDivisionError("a slip")


class Counting(OuterLoop):
    steps_per_iteration, count = 7, 0

    def step(self, problem, point, state):
        type(self).count += 1
        return point * 0.99


def test_solvers_share_their_starts_and_a_failure_stops_no_other():
    problems = {"plain": nmf(planted()), "sparse": nmf(planted(), right=mfkit.TopK(2))}
    solvers = {"auto": "auto", "anls": mfkit.Alternating("anls"), "bad": Failing()}
    record = {"largest": lambda state: state.factors.left.max()}
    race = mfkit.compare(problems, solvers, seeds=2, record=record, max_iter=30)
    starts = race.runs.query("iteration == 0 and problem == 'plain'").groupby("seed")
    assert starts["largest"].nunique().tolist() == [1, 1]
    assert "refused" in race.failures["sparse", "anls"]
    assert "a slip" in race.failures["plain", "bad"]
    assert np.isnan(race.table().to_numpy()).tolist() == [[False, False, True], [False, True, True]]
    own = race.runs.query("problem == 'plain'")
    best, reached = own["objective"].min(), []
    for _, run in own.query("solver == 'anls'").groupby("seed"):
        gaps = (run["objective"] - best) / (run["objective"].iloc[0] - best)
        reached.append(run["time"][gaps <= 0.01].min())
    assert race.table().loc["plain", "anls"] == pytest.approx(np.median(reached))


def test_the_clock_leaves_out_callbacks(monkeypatch):
    ticks, skipped = itertools.count(), [0]
    monkeypatch.setattr(time, "perf_counter", lambda: 1e-3 * next(ticks) + skipped[0])

    def slow(state):
        skipped[0] += 1000

    result = mfkit.solve(nmf(planted()), seed=0, max_iter=5, callback=slow)
    assert 0 < result.history.time[-1] < 1000 < skipped[0]


def test_a_solver_may_take_several_steps_between_evaluations():
    assert mfkit.solve(nmf(planted()), Counting(), seed=0, max_iter=3, tol=0).n_iter == 3
    assert Counting.count == 21


def test_stationarity_is_the_drivers_measure_at_any_point():
    result = mfkit.solve(problem := nmf(planted()), seed=0, tol=1e-9)
    assert mfkit.stationarity(problem, result.factors) < 1e-8
    assert mfkit.stationarity(problem, [2 * x for x in result.factors]) > 0.5


def test_points_are_vectors():
    a, b = Point([np.eye(2), np.ones((1, 3))]), Point([np.ones((2, 2)), np.ones((1, 3))])
    assert (np.float64(2) * a - b / 2).inner(-b) == -(2 * 5 - 7 / 2)


def test_batches_of_rows_add_up_to_the_whole_loss():
    weights = np.random.default_rng(0).random((30, 24))
    problem = nmf(planted(), weights=weights)
    point = problem.as_point(mfkit.solve(problem, seed=0, max_iter=1).factors)
    parts = (problem.view(Sampling).batch(0, rows, point) for rows in np.split(np.arange(30), 3))
    total = sum(batch.evaluate(own).objective for batch, (own,) in parts)
    assert total == pytest.approx(np.sum(weights * (planted() - point[0].T @ point[1]) ** 2) / 2)


@pytest.mark.parametrize(
    "optimizer",
    ["conjugate-gradient", TrustRegions(max_iterations=3, verbosity=0)],
    ids=["named", "given"],
)
def test_pymanopt_on_all_blocks_finds_the_truncated_svd(optimizer):
    problem = mfkit.Factorization(data := planted(), 2)
    result = mfkit.solve(problem, OnProductManifold(optimizer), init="random", seed=0, tol=1e-9)
    assert result.objective == pytest.approx(np.sum(np.linalg.svd(data)[1][2:] ** 2) / 2, rel=1e-5)


@pytest.mark.parametrize("solver", ["auto", "palm", "gauss-newton"])
def test_built_in_solvers_pass_the_check(solver):
    check_solver(solver)


@pytest.mark.parametrize(
    ("step", "fault"),
    [(lambda x: x, "leaves"), (lambda x: -x, "infeasible"), (lambda x: x.values, "no Point")],
)
def test_the_check_finds_a_bad_solver(step, fault):
    bad = type("Bad", (OuterLoop,), {"step": lambda self, problem, point, state: step(point)})
    with pytest.raises(AssertionError, match=fault):
        check_solver(bad())
