"""Seeded properties of random problems."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import mfkit
from helpers import SOLVERS, flattened, takes
from mfkit import L0, L1, L2, Box, GroupLasso, NonNegative, NuclearNorm, Simplex, TopK, UnitBall

pytestmark = pytest.mark.filterwarnings("ignore::mfkit.FitWarning")

PER = st.sampled_from(["component", "embedding", "factor"])
STRENGTH = st.floats(0.01, 2)
SCALE_FREE = st.sampled_from([NonNegative(), NonNegative() + TopK(2), TopK(3, per="factor"), None])
REGULARIZERS = st.one_of(
    st.sampled_from([NonNegative(), Box(-0.5, 0.7), NonNegative() + TopK(2)]),
    *(st.builds(kind, STRENGTH) for kind in (L0, L1, L2, NuclearNorm)),
    *(st.builds(kind, per=PER) for kind in (Simplex, UnitBall)),
    st.builds(GroupLasso, STRENGTH, per=PER),
    st.builds(TopK, st.integers(1, 4), per=PER),
)
SEEDS, RANKS = st.integers(0, 10**6), st.integers(1, 4)
MONOTONE = ["hals", "anls", "gcd", "palm", "palm-na", "bpg", "apb", "ppalm", "mu"]
MONOTONE += ["sym-anls", "sym-hals", "sym-gcd", "sym-pgd"]


@st.composite
def matrices(draw):
    random, shape = np.random.default_rng(draw(SEEDS)), [draw(st.integers(1, 9)) for _ in range(2)]
    return random.random(shape) * (random.random(shape) < draw(st.floats(0.3, 1)))


def solvers(problem):
    """Draw among the registered solvers that take `problem`."""
    return st.sampled_from([name for name in SOLVERS if takes(name, problem)])


def run(problem, solver):
    return mfkit.solve(problem, solver, seed=0, max_iter=6, tol=0)


def check_report(result, solver, objective, models, data):
    assert np.isfinite(objective)  # a penalty is infinite where a factor is not feasible
    assert result.objective == pytest.approx(objective, abs=1e-9)
    error = np.linalg.norm(models - data) / (np.linalg.norm(data) or 1)
    assert result.relative_error == pytest.approx(error, abs=1e-6)
    if solver in MONOTONE:
        assert np.diff(result.history.objective).max(initial=0) <= 1e-9


@settings(max_examples=150)
@given(matrices(), RANKS, REGULARIZERS, REGULARIZERS, st.booleans(), st.data())
def test_results_are_finite_feasible_truthful_and_monotone_where_promised(
    data, rank, left, right, relu, draws
):
    kind = mfkit.ReLUFactorization if relu else mfkit.Factorization
    solver = draws.draw(solvers(problem := kind(data, rank, left=left, right=right)))
    x, y = (result := run(problem, solver)).factors
    penalty, product = left.value(x.T) + right.value(y), x @ y
    model = np.maximum(product, 0) if relu else product
    residual = np.where(data > 0, product, model) - data
    check_report(result, solver, np.sum(residual**2) / 2 + penalty, model, data)


@settings(max_examples=60)
@given(matrices(), RANKS, REGULARIZERS, st.just("auto") | STRENGTH, st.data())
def test_so_are_symmetric_ones(half, rank, side, coupling, draws):
    data = half @ half.T
    problem = mfkit.SymmetricFactorization(data, rank, regularizer=side, coupling=coupling)
    solver = draws.draw(solvers(problem))
    x, y = (result := run(problem, solver)).factors
    squares = np.sum((x @ y - data) ** 2) + result.coupling * np.sum((x.T - y) ** 2)
    if coupling == "auto":
        assert np.array_equal(x.T, y)
        solver = None  # it descends on U and V, and reports the objective of U alone
    check_report(result, solver, squares / 2 + side.value(x.T) + side.value(y), x @ y, data)


@given(matrices(), st.integers(1, 2), st.integers(0, 2), st.floats(0, 1), st.data())
def test_so_are_heterogeneous_ones(data, rank, unique_rank, l2, draws):
    sources = [data, data[::2, ::-1] ** 2]
    problem = mfkit.HeterogeneousFactorization(sources, rank, unique_rank=unique_rank, l2=l2)
    solver = draws.draw(solvers(problem))
    shared, *own = factors = (result := run(problem, solver)).factors
    models = np.vstack([a @ shared + b @ unique for unique, a, b in zip(*own, strict=True)])
    squares = np.sum((models - np.vstack(sources)) ** 2)
    squares += l2 * sum(np.sum(x**2) for x in flattened(factors))
    assert all(np.abs(unique @ shared.T).max(initial=0) < 1e-8 for unique in factors.unique)
    check_report(result, solver, squares / 2, models, np.vstack(sources))


@settings(max_examples=60)
@given(matrices(), RANKS, SCALE_FREE, st.integers(-20, 20), st.data())
def test_sparse_equals_dense_and_scaling_the_data_scales_the_answer(data, rank, side, power, draws):
    assume(rank < np.linalg.matrix_rank(data))  # else rounding picks among exact solutions
    problems = [
        mfkit.Factorization(given, rank, left=side, right=NonNegative())
        for given in (data, scipy.sparse.csr_array(data), 4.0**power * data)
    ]
    solver = draws.draw(solvers(problems[0]))
    dense, sparse, scaled = (np.matmul(*run(problem, solver).factors) for problem in problems)
    np.testing.assert_allclose(sparse, dense, atol=1e-6)
    np.testing.assert_allclose(scaled / 4.0**power, dense, atol=1e-6)


@given(REGULARIZERS, SEEDS, st.floats(0.01, 10))
@settings(max_examples=100)
def test_each_prox_beats_random_feasible_points(regularizer, seed, step):
    x, *others = np.random.default_rng(seed).standard_normal((20, 3, 5))
    best, *rivals = (
        step * regularizer.value(z) + np.sum((z - x) ** 2) / 2
        for z in [regularizer.prox(x, step), *(regularizer.project(x + 0.3 * y) for y in others)]
    )
    assert best <= min(rivals) + 1e-12


@given(matrices(), RANKS, st.sampled_from([np.float32, np.float64]))
def test_save_then_load_is_the_identity(tmp_path_factory, data, rank, dtype):
    result = run(mfkit.Factorization(data.astype(dtype), rank), "auto")
    mfkit.save(result, path := tmp_path_factory.mktemp("saved") / "result.npz")
    np.testing.assert_equal(vars(mfkit.load(path)), vars(result))
