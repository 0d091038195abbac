"""The fused pass over sparse data takes the steps of the loops that it stands for."""

import numpy as np
import pytest
import scipy.sparse
from threadpoolctl import threadpool_limits

import mfkit
from mfkit import L1, L2, Alternating, Box, CoupledFactorization, Factor, NonNegative, Term, TopK
from mfkit_standard import HALS, Extrapolated
from mfkit_standard.updates import fused

RANK, SHAPE = 6, (333, 901)


@pytest.fixture
def data():
    return scipy.sparse.random_array(SHAPE, density=0.08, rng=0, format="csr")


@pytest.fixture
def start():
    random = np.random.default_rng(1)
    return 0.2 * random.random((SHAPE[0], RANK)), 0.2 * random.random((RANK, SHAPE[1]))


@pytest.fixture
def fused_steps(monkeypatch):
    """The weight of each fused step that has been taken."""
    weights, advance = [], fused.FusedSweeps.advance

    def noted(self, problem, weight):
        weights.append(weight)
        return advance(self, problem, weight)

    monkeypatch.setattr(fused.FusedSweeps, "advance", noted)
    return weights


def textbook(X, W, H, count, weight):
    """Ang and Gillis's extrapolated HALS. Return the objective after each iteration."""

    def sweep(x, gram, cross):
        x = x.copy()
        for k in range(len(x)):
            x[k] = np.maximum(x[k] + (cross[k] - gram[k] @ x) / gram[k, k], 0)
        return x

    W, ceiling, objectives = W.T, 1.0, [np.inf]
    ahead_W, ahead_H = W, H
    for i in range(count):
        push = weight if i else 0
        new_W = sweep(ahead_W, ahead_H @ ahead_H.T, ahead_H @ X.T)
        ahead_W = np.maximum(new_W + push * (new_W - W), 0)
        new_H = sweep(ahead_H, ahead_W @ ahead_W.T, ahead_W @ X)
        objectives.append(np.sum((X - ahead_W.T @ new_H) ** 2) / 2)
        ahead_H = np.maximum(new_H + push * (new_H - H), 0)
        if objectives[-1] > objectives[-2]:
            ahead_W, ahead_H, ceiling, weight = new_W, new_H, weight, weight / 1.5
        elif i:
            weight, ceiling = min(ceiling, 1.05 * weight), min(1.0, 1.01 * ceiling)
        W, H = new_W, new_H
    return objectives[1:]


def test_it_is_the_textbook_method_through_restarts(data, start, fused_steps):
    problem = mfkit.Factorization(data, RANK, left=NonNegative(), right=NonNegative())
    solver = Extrapolated(Alternating(HALS()), weight=1.0)
    result = mfkit.solve(problem, solver, init=start, tol=0, max_iter=25)
    expected = textbook(data.toarray(), *start, 25, 1.0)
    assert len(fused_steps) == 25
    assert (np.diff(expected) > 0).any()
    np.testing.assert_allclose(result.history.objective[1:], expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("left", "right"),
    [(NonNegative() + L1(0.05), L2(0.1)), (Box(0.01, 0.5), Box(0.02, 0.4)), (None, None)],
)
def test_it_matches_the_same_data_held_dense(data, start, fused_steps, left, right):
    sparse, dense = (
        mfkit.solve(
            mfkit.Factorization(each, RANK, left=left, right=right), init=start, tol=0, max_iter=8
        )
        for each in (data, data.toarray())
    )
    assert len(fused_steps) == 8
    np.testing.assert_allclose(sparse.history.objective, dense.history.objective, rtol=1e-10)
    for ours, theirs in zip(sparse.factors, dense.factors, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_a_term_takes_it_too_and_threads_change_nothing(fused_steps):
    data = scipy.sparse.random_array((3000, 4000), density=0.03, rng=0, format="csr")
    W, H = (
        Factor(name, shape, regularizer="nonnegative")
        for name, shape in {"W": (3000, RANK), "H": (RANK, 4000)}.items()
    )
    problem = CoupledFactorization([Term(data, W @ H)])
    result = mfkit.solve(problem, seed=0, tol=0, max_iter=4)
    with threadpool_limits(1):
        alone = mfkit.solve(problem, seed=0, tol=0, max_iter=4)
    assert len(fused_steps) == 8
    product = result.factors.W @ result.factors.H
    assert result.objective == pytest.approx(np.sum((product - data) ** 2) / 2, rel=1e-12)
    np.testing.assert_allclose(result.factors.H, alone.factors.H, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"right": TopK(50)},
        {"fixed": {"right": np.ones((1, SHAPE[1]))}},
        {"weights": np.full((SHAPE[0], 1), 2.0)},
    ],
)
def test_other_problems_take_the_general_steps(data, fused_steps, options):
    problem = mfkit.Factorization(data, RANK, **options)
    result = mfkit.solve(problem, Extrapolated(Alternating(HALS())), seed=0, max_iter=3)
    assert not fused_steps
    assert result.objective < result.history.objective[0]
