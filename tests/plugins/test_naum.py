import itertools
import pickle

import numpy as np
import pytest
from scipy.optimize import nnls

import mfkit
from helpers import assert_descends, assert_same_factors, iterates, nmf, planted
from mfkit import Alternating, NonNegative, SymmetricFactorization
from mfkit_naum import AverageNonmonotone
from mfkit_standard import Slack

M = planted(14, 14, 4, noise=0.1)
M = M @ M.T + 0.05 * np.random.default_rng(0).random((14, 14))
M /= M.max()
START = np.random.default_rng(1).random((2, 14, 3))
SCHEMES = ["proximal", "prox-linear", "hierarchical"]


def naive_update(scheme, x, other, z, alpha, coupling, weight):
    """Equations U1a, U2a and U3a."""
    if scheme == "prox-linear":
        slope = alpha * (x @ other.T - z) @ other
        return np.maximum((coupling * other + weight * x - slope) / (coupling + weight), 0)
    if scheme == "proximal":
        roots = np.sqrt([alpha, coupling, weight])
        stacked = np.vstack([roots[0] * other, roots[1] * np.eye(3), roots[2] * np.eye(3)])
        targets = np.hstack([roots[0] * z, roots[1] * other, roots[2] * x])
        return np.array([nnls(stacked, target)[0] for target in targets])
    x = x.copy()
    for i, y in enumerate(other.T):
        rest = z - x @ other.T + np.outer(x[:, i], y)
        total = alpha * rest @ y + coupling * y + weight * x[:, i]
        x[:, i] = np.maximum(total / (alpha * y @ y + coupling + weight), 0)
    return x


def naive_naum(left, right, alpha, coupling, known, average=True):
    """Algorithm 1, with the settings of section 6."""

    def objective(x, y):
        return (np.sum((known * (x @ y.T - M)) ** 2) + coupling * np.sum((x - y) ** 2)) / 2

    beta = alpha / (alpha - 1)
    safe = alpha + 2 * max(0, -alpha, -alpha - beta) * max(1, alpha**2 / (alpha + beta) ** 2)
    (x, y), mu, sigma = START, 1, 1
    past = [reference := objective(x, y)]
    while True:
        z = x @ y.T + beta / (alpha + beta) * known * (M - x @ y.T)
        mu, sigma = max(0.1 * mu, 1), max(0.1 * sigma, 1)
        most = safe * np.linalg.norm(y, 2) ** 2 + 1e-4
        while True:
            mu = min(mu, most)
            u = naive_update(left, x, y, z, alpha, coupling, mu)
            v = naive_update(right, y, u, z.T, alpha, coupling, sigma)
            if objective(u, v) - reference <= -5e-5 * (np.sum((u - x) ** 2) + np.sum((v - y) ** 2)):
                break
            if mu == most:
                sigma = min(4 * sigma, safe * np.linalg.norm(u, 2) ** 2 + 1e-4)
            else:
                mu, sigma = 4 * mu, 4 * sigma
        x, y = u, v
        past.append(objective(x, y))
        reference = 0.8 * reference + 0.2 * past[-1] if average else max(past[-4:])
        yield x, y.T


def assert_lock_step(name, left, right, alpha, coupling=1.0, known=True):
    known = np.broadcast_to(known, M.shape)
    data = np.where(known, M, np.nan)
    problem = SymmetricFactorization(data, 3, regularizer=NonNegative(), coupling=coupling)
    solver = mfkit.get("solvers", name)(alpha, left=left, right=right)
    got = iterates(problem, solver, 25, init=(START[0], START[1].T))
    expected = naive_naum(left, right, alpha, coupling, known, name == "a-naum")
    for factors, naive in zip(got, expected, strict=False):
        assert_same_factors(factors, naive, 1e-7)


@pytest.mark.parametrize(("left", "right"), list(itertools.product(SCHEMES, SCHEMES)))
@pytest.mark.parametrize("alpha", [0.2, 0.6, 2.0])
def test_all_nine_pairs_follow_algorithm_1(left, right, alpha):
    assert_lock_step("a-naum", left, right, alpha)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_m_naum_and_sampled_entries_follow_it_too(scheme):
    assert_lock_step("m-naum", scheme, scheme, 0.4, coupling=0.0)
    known = (M == 1) | (np.random.default_rng(2).random(M.shape) < 0.7)
    assert_lock_step("a-naum", scheme, scheme, 0.6, known=known)


def test_the_reference_value_never_rises_though_the_objective_does():
    solver = mfkit.get("solvers", "a-naum")(0.3)
    objectives = mfkit.solve(nmf(planted()), solver, seed=0, tol=0, max_iter=150).history.objective
    references = list(itertools.accumulate(objectives, lambda old, new: 0.8 * old + 0.2 * new))
    assert_descends(references)
    assert np.diff(objectives).max() > 0


@pytest.mark.parametrize("name", ["a-naum", "m-naum"])
def test_a_rectangular_problem_is_solved(name):
    result, best = (mfkit.solve(nmf(planted()), s, seed=0, tol=1e-9) for s in (name, "anls"))
    assert result.objective == pytest.approx(best.objective, rel=1e-3)


@pytest.mark.parametrize("search", [*mfkit.available("line_searches"), AverageNonmonotone(share=1)])
@pytest.mark.filterwarnings("ignore:.*never got below:mfkit.FitWarning")
def test_a_line_search_tames_an_update_that_would_diverge(search):
    class Reckless(mfkit.core.Update):
        def apply(self, model, block, x, state):
            return block.descend(
                x, model.gradient(x), model.proximal_weight + 0.05 * model.lipschitz()
            )

    wild, tame = (
        mfkit.solve(nmf(planted()), Alternating(Reckless(), given), seed=0, max_iter=300)
        for given in (None, search)
    )
    assert tame.relative_error < 0.04 < wild.relative_error
    if search == "backtracking":
        assert_descends(tame.history.objective)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_negative_alpha_reaches_the_same_minimum(scheme):
    problem, start = (
        mfkit.Factorization(M, 1, left="nonnegative", right="nonnegative"),
        (START[0][:, :1], START[1].T[:1]),
    )
    solver = mfkit.get("solvers", "a-naum")(-0.5, left=scheme, right=scheme)
    result = mfkit.solve(problem, solver, init=start, tol=1e-10)
    assert result.objective == pytest.approx(np.sum(np.linalg.svd(M)[1][1:] ** 2) / 2, rel=1e-6)


def test_a_step_under_a_negative_alpha_is_that_of_equation_u3a():
    x, y = START
    z = x @ y.T + (M - x @ y.T) / -0.5
    problem = mfkit.Factorization(M, 3, left="nonnegative", right="nonnegative")
    (step,) = iterates(problem, Slack(mfkit.Alternating("hals"), alpha=-0.5), 1, init=(x, y.T))
    expected = naive_update("hierarchical", x, y, z, -0.5, 0, np.linalg.norm(y, 2) ** 2)
    np.testing.assert_allclose(step.left, expected, atol=1e-10)


@pytest.mark.parametrize("solver", ["auto", "a-naum"])
def test_a_rectangular_matrix_is_recovered_from_linear_measurements(solver):
    truth = planted(12, 7, 2, noise=0)
    operator = np.linalg.qr(np.random.default_rng(0).standard_normal((84, 65)))[0].T
    problem = mfkit.Factorization(operator @ truth.ravel(), 2, operator=operator, shape=(12, 7))
    result = mfkit.solve(pickle.loads(pickle.dumps(problem)), solver, seed=0, max_iter=5000)
    np.testing.assert_allclose(result.predict(problem), truth, atol=1e-5)
    with pytest.raises(mfkit.core.UnsupportedError, match="operator"):
        mfkit.bootstrap(problem, result)
