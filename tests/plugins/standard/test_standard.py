import numpy as np
import pytest
from scipy.optimize import lsq_linear, nnls

import mfkit
from helpers import (
    assert_descends,
    assert_same_factors,
    iterates,
    keep_largest,
    nmf,
    planted,
    random_start,
)
from mfkit import L0, L1, L2, Box, GroupLasso, NonNegative, NuclearNorm, Simplex, TopK, UnitBall
from mfkit_standard import HALS, Backtracking, Extrapolated, Online, PairwiseCoordinates

A = planted(70, 45)


class Opaque(mfkit.Regularizer):
    """Hides every shortcut of a regularizer, but for `separable`."""

    def __init__(self, inner, separable="factor"):
        self.inner, self.separable = inner, separable

    def value(self, x):
        return self.inner.value(x)

    def prox(self, x, step):
        return self.inner.prox(x, step)


def test_hals_follows_its_definition():
    x, y = random_start(A.shape)
    x = keep_largest(x, 20)
    for got in iterates(nmf(A, left=NonNegative() + TopK(20)), "hals", 8, init=(x, y)):
        for k in range(3):
            rest = A - x @ y + np.outer(x[:, k], y[k])
            x[:, k] = keep_largest(rest @ y[k] / (y[k] @ y[k]), 20)
        for k in range(3):
            rest = A - x @ y + np.outer(x[:, k], y[k])
            y[k] = np.maximum(x[:, k] @ rest / (x[:, k] @ x[:, k]), 0)
        assert_same_factors(got, (x, y))


@pytest.mark.parametrize(
    "regularizer",
    [
        NonNegative(),
        L1(0.2) + L2(0.3),
        Box(0.1, 0.8),
        NonNegative() + L0(0.05),
        Box(-0.1, 0.7) + TopK(9) + L1(0.05),
    ],
    ids=repr,
)
def test_the_compiled_sweep_matches_the_prox(regularizer):
    fast, slow = (
        iterates(nmf(A, left=given, right=UnitBall()), "hals", 5, init=random_start(A.shape))[-1]
        for given in (regularizer, Opaque(regularizer, "component"))
    )
    assert_same_factors(fast, slow)


@pytest.mark.parametrize("weights", [None, 1 + A], ids=["plain", "weighted"])
def test_shuffled_and_relaxed_sweeps_reach_the_minimum_of_overlapping_components_sooner(weights):
    parts = 1 + random_start(A.shape, 12)[1]
    problem = nmf(A + A[:, :12] @ parts, 12, fixed={"right": parts}, weights=weights)
    scales = np.ones_like(A) if weights is None else np.sqrt(weights)
    rows = zip(problem.data.matrix, scales, strict=True)
    least = sum(nnls((parts * scale).T, row * scale)[1] ** 2 for row, scale in rows) / 2

    def objectives(**options):
        solver = mfkit.Alternating(HALS(sweeps=20, enough=0, **options))
        return mfkit.solve(problem, solver, seed=0, max_iter=60, tol=0).history.objective

    cyclic, stirred = objectives(), objectives(shuffle=True, relaxation=1.4)
    assert_descends(stirred)
    assert stirred[-1] == pytest.approx(least)
    assert stirred[8] - least < (cyclic[8] - least) / 2


@pytest.mark.parametrize("regularizer", [L0(0.05), NonNegative() + TopK(9)], ids=repr)
def test_only_a_convex_regularizer_is_relaxed(regularizer):
    problem = nmf(A, left=regularizer, right=regularizer)
    plain, relaxed = (
        iterates(problem, mfkit.Alternating(HALS(relaxation=factor)), 2, seed=0)[-1]
        for factor in (1, 1.9)
    )
    assert_same_factors(relaxed, plain, 0)


def test_anls_solves_each_block_exactly():
    x, y = start = random_start(A.shape, 6)
    for got in iterates(nmf(A, 6), "anls", 3, init=start):
        x = np.array([nnls(y.T, row)[0] for row in A])
        y = np.array([nnls(x, column)[0] for column in A.T]).T
        assert_same_factors(got, (x, y), 1e-7)


def test_anls_takes_two_bounds():
    start = random_start(A.shape)
    (got,) = iterates(nmf(A, left=Box(0.1, 0.5)), "anls", 1, init=start)
    expected = [lsq_linear(start[1].T, row, (0.1, 0.5), method="bvls").x for row in A]
    np.testing.assert_allclose(got.left, expected, atol=1e-9)


@pytest.mark.parametrize("solver", ["hals", "anls"])
def test_the_objective_never_rises(solver):
    penalty = NonNegative() + L1(0.01) + L2(0.01)
    result = mfkit.solve(nmf(A, left=penalty, right=penalty), solver, seed=0, max_iter=30)
    assert_descends(result.history.objective)


def test_a_mismatch_names_both_parts_and_what_would_work():
    with pytest.raises(TypeError, match=r"'anls' cannot handle .*TopK.* 'left'.*'hals'"):
        mfkit.solve(nmf(A, left=NonNegative() + TopK(5)), "anls")


@pytest.mark.parametrize("loop", ["hals", "anls", "palm", "bpg"])
def test_extrapolation_speeds_up_any_loop(loop):
    problem = nmf(planted(60, 50, 8, noise=0), 8)
    plain, pushed = (
        mfkit.solve(problem, solver, seed=0, max_iter=60) for solver in (loop, Extrapolated(loop))
    )
    assert pushed.objective < 0.8 * plain.objective


def test_auto_recovers_an_exact_factorization():
    result = mfkit.solve(nmf(planted(noise=0)), seed=0)
    assert result.status == "converged"
    assert result.relative_error < 1e-10


def test_auto_without_constraints_finds_the_truncated_svd():
    result = mfkit.solve(mfkit.Factorization(A - A.mean(), 2), seed=0, tol=1e-12)
    values = np.linalg.svd(A - A.mean(), compute_uv=False)
    assert result.objective == pytest.approx((values[2:] ** 2).sum() / 2)


@pytest.mark.parametrize(
    "regularizer",
    [
        Simplex(per="embedding"),
        Simplex(),
        GroupLasso(0.1, per="embedding") + NonNegative(),
        NuclearNorm(0.1),
        Opaque(NonNegative() + L1(0.1)),
    ],
    ids=repr,
)
def test_auto_reaches_a_fixed_point_of_the_prox_gradient_map(regularizer):
    problem = nmf(A, left=L2(0.1), right=regularizer)
    x, y = mfkit.solve(problem, seed=0, tol=1e-12, max_iter=3000).factors
    step = 1 / np.linalg.norm(x, 2) ** 2
    moved = regularizer.prox(y - step * x.T @ (x @ y - A), step)
    assert np.linalg.norm(moved - y) < 1e-5 * np.linalg.norm(y)


@pytest.mark.parametrize("max_iter", [0, 1, 2, 7, 30])
@pytest.mark.parametrize("per", ["component", "embedding", "factor"])
def test_continuation_cut_short_is_feasible(per, max_iter):
    problem = nmf(A, left=NonNegative() + TopK(2, per=per))
    axis = {"component": 0, "embedding": 1, "factor": None}[per]
    for options in [{"max_iter": max_iter}, {"callback": lambda s: s.n_iter >= max_iter}]:
        x, y = (result := mfkit.solve(problem, seed=0, **options)).factors
        assert np.max(np.count_nonzero(x, axis=axis)) <= 2
        assert result.objective == pytest.approx(np.linalg.norm(A - x @ y) ** 2 / 2)


def test_continuation_beats_the_paper_on_faces(datasets):
    problem = nmf(datasets.cbcl(), 49, left=NonNegative() + TopK(fraction=0.05))
    result = mfkit.solve(problem, seed=0, callback=lambda state: state.relative_error < 0.097)
    assert result.relative_error < 0.097
    assert np.count_nonzero(result.factors.left, axis=0).max() <= 0.05 * len(result.factors.left)


def test_pairwise_steps_reach_the_least_squares_on_the_simplex():
    right = np.random.default_rng(0).random((5, A.shape[1]))
    problem = mfkit.Factorization(A / 2, 5, left=Simplex(per="embedding"), fixed={"right": right})
    solver = mfkit.core.Alternating(PairwiseCoordinates())
    found = mfkit.solve(problem, solver, seed=0, tol=0, max_iter=30).factors.left
    # A heavy row of ones holds the sum at 1.
    expected = [nnls(np.vstack([right.T, 1e5 * np.ones(5)]), np.r_[row, 1e5])[0] for row in A / 2]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("loss", ["squared", "kullback-leibler"])
@pytest.mark.filterwarnings("ignore:.*no data:mfkit.FitWarning")
def test_online_takes_an_empty_batch_and_a_tiny_one_counts_as_zero(loss):
    def run(scale):
        data = A.astype(np.float32)
        data[10:20], data[20:30] = scale * data[10:20], np.nan
        return mfkit.solve(nmf(data, loss=loss), Online(batch_size=10), seed=0, max_iter=2)

    tiny, zero = run(1e-22), run(0)
    assert_descends(tiny.history.objective)
    assert_same_factors(tiny.factors, zero.factors, 1e-3)


@pytest.mark.parametrize("loss", ["squared", "kullback-leibler"])
def test_online_weighs_the_penalty_against_all_rows(loss):
    problem = nmf(A, 1, left=NonNegative() + L2(3.0), right=NonNegative() + L2(3.0), loss=loss)
    last = iterates(problem, Online(batch_size=35, forget=0.5), 40, seed=0)[-1]
    assert_same_factors(last, mfkit.solve(problem, seed=0, tol=1e-10).factors, 0.03)


def test_online_refuses_the_sums_of_another_rank():
    with pytest.raises(ValueError, match=r"past holds .* \(2, 45\), but .* \(3, 45\)"):
        mfkit.solve(nmf(A), Online(past=(5, np.eye(2), np.ones((2, 45)))))


def test_backtracking_accepts_only_a_sufficient_decrease():
    # With orthonormal components, an exact step gains half of its squared length, and no more.
    data, start, parts = 5 * A, np.zeros((len(A), 3)), np.eye(3, A.shape[1])
    problem = mfkit.Factorization(data, 3, fixed={"right": parts})
    solver = mfkit.Alternating("hals", line_search=Backtracking(decrease=4.0))
    before, after = (f.left for f in iterates(problem, solver, 2, init=(start + 1, parts)))
    gain = (np.sum((data - before @ parts) ** 2) - np.sum((data - after @ parts) ** 2)) / 2
    assert gain >= 4.0 / 2 * np.sum((after - before) ** 2) > 0
