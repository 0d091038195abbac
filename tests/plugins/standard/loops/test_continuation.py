import numpy as np
import pytest
from scipy.optimize import nnls

import mfkit
from helpers import assert_same_factors, keep_largest, nmf, planted
from mfkit import L0, L1, L2, Box, NonNegative, TopK
from mfkit.core import Point
from mfkit_standard import Continuation
from mfkit_standard.loops import exchange
from mfkit_standard.loops.exchange import exchanged

SPARSE = NonNegative() + TopK(8)


def overlapping(seed):
    """Return data whose components all overlap much, as those of images do."""
    random = np.random.default_rng(seed)
    return random.random((40, 12)) ** 4 @ (1 + random.random((12, 50)))


def exchanged_by_trial(data, x, y, keep, l1, l2):
    """For each component, refit each row with it and without it, and keep those that gain most."""

    def refit(row, support):
        gram = y[support] @ y[support].T + l2 * np.eye(support.sum())
        values = np.zeros(len(y))
        values[support] = np.linalg.solve(gram, y[support] @ row - l1)
        penalty = l1 * values.sum() + l2 / 2 * values @ values
        return np.sum((row - values @ y) ** 2) / 2 + penalty, values

    for this in np.eye(len(y), dtype=bool):
        rows = list(zip(data, x != 0, strict=True))
        losses_with, x_with = zip(*(refit(row, s | this) for row, s in rows), strict=True)
        losses_without, x_without = zip(*(refit(row, s & ~this) for row, s in rows), strict=True)
        gains = np.subtract(losses_without, losses_with)
        x = np.where(keep_largest(gains, keep)[:, None] > 0, x_with, x_without)
    return x


@pytest.mark.parametrize(
    ("extra", "l1", "l2"), [(L2(0.3), 0, 0.3), (NonNegative() + L1(0.2), 0.2, 0)], ids=str
)
def test_an_exchange_keeps_the_entries_that_gain_most_after_a_refit(extra, l1, l2):
    random = np.random.default_rng(0)
    y = random.random((4, 60)) ** 3
    data = (1 + random.random((20, 4))) @ y  # so no refit has a negative entry
    x = keep_largest(random.random((20, 4)), 8)
    problem = nmf(data, 4, left=TopK(8) + extra)
    found = exchanged(problem, Point([x.T.copy(), y]), 0, 0.0, random)[0].T
    assert ((found != 0) != (x != 0)).any()
    np.testing.assert_allclose(found, exchanged_by_trial(data, x, y, 8, l1, l2), atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_noisy_exchanges_stay_feasible_beside_vanished_and_repeated_components(dtype):
    random = np.random.default_rng(0)
    data, y = planted().astype(dtype), random.random((6, 24)).astype(dtype)
    y[0], y[1] = 0, y[2]
    start = Point([keep_largest(random.random((30, 6)), 8).T.astype(dtype, order="C"), y])
    found = exchanged(nmf(data, 6, left=SPARSE), start, 0, 2.0, random)[0]
    assert found.dtype == dtype
    assert np.count_nonzero(found, axis=1).max() == 8
    for row, embedding in zip(data, found.T, strict=True):
        if (support := embedding != 0).any():
            np.testing.assert_allclose(embedding[support], nnls(y[support].T, row)[0], atol=1e-4)


@pytest.mark.parametrize(
    ("rank", "left", "expected"),
    [
        (3, SPARSE + L1(0.1) + L2(0.1), True),
        (3, TopK(8), True),
        (23, SPARSE, False),
        (3, TopK(8) + L1(0.1), False),
        (3, SPARSE + L0(0.1), False),
        (3, TopK(8) + Box(0, 1), False),
        (3, TopK(2, per="embedding"), False),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*can be evaded:mfkit.FitWarning")
def test_exchanges_are_only_for_blocks_that_a_small_linear_solve_refits(
    monkeypatch, rank, left, expected
):
    calls = []
    monkeypatch.setattr(exchange, "exchange", lambda *arguments: calls.append(arguments))
    result = mfkit.solve(
        nmf(planted(), rank, left=left, right=NonNegative() + L2(0.1)), seed=0, max_iter=30
    )
    assert bool(calls) == expected
    assert np.isfinite(left.value(result.factors.left.T))


@pytest.mark.parametrize("seed", range(2))
def test_tightening_finds_a_better_support_and_the_search_a_better_one_still(seed):
    problem = nmf(overlapping(seed), 8, left=SPARSE)
    solvers = ["hals", Continuation("hals", steps=80, search=0), Continuation("hals", steps=80)]
    at_once, tightened, searched = (
        mfkit.solve(problem, solver, seed=seed, max_iter=130).objective for solver in solvers
    )
    assert searched < 0.97 * tightened < 0.97**2 * at_once


def test_the_run_goes_on_from_the_best_point_of_the_search(monkeypatch):
    def lost_in_the_end(problem, point, index, noise, random):
        return point if noise > 0.5 else Point(random.random(x.shape) for x in point.values)

    monkeypatch.setattr("mfkit_standard.loops.continuation.exchanged", lost_in_the_end)
    problem, solver = nmf(planted(), left=TopK(20)), Continuation("hals", steps=40)
    objectives = mfkit.solve(problem, solver, seed=0, max_iter=60).history.objective
    assert objectives[40] <= objectives[10:40].min() < 0.95 * objectives[39]


def test_a_search_is_repeatable_and_is_skipped_from_a_solution():
    problem, solver = nmf(planted(), left=SPARSE), Continuation("hals", steps=40)
    first, again = (mfkit.solve(problem, solver, seed=0) for _ in range(2))
    assert_same_factors(first.factors, again.factors, 0)
    assert mfkit.solve(problem, solver, init=first).n_iter < 20


def test_a_search_leaves_known_components_alone():
    known = np.linspace(1, 2, 30)
    problem = nmf(planted(), left=SPARSE, fixed={"left": {1: known}})
    left = mfkit.solve(problem, Continuation("hals", steps=20), seed=0, max_iter=30).factors.left
    np.testing.assert_array_equal(left[:, 1], known)
    assert np.count_nonzero(left, axis=0).tolist() == [8, 30, 8]


def test_a_known_factor_has_no_constraint_to_tighten():
    known = keep_largest(np.random.default_rng(0).random((30, 3)), 8)
    problem = nmf(planted(), left=SPARSE, fixed={"left": known})
    assert mfkit.solve(problem, Continuation("hals"), seed=0).n_iter < 50
