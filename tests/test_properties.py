"""Seeded properties of random problems."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import mfkit
from mfkit import L0, L1, L2, Box, GroupLasso, NonNegative, NuclearNorm, Simplex, TopK, UnitBall
from mfkit.core import UnsupportedError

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
MONOTONE = ["hals", "anls", "gcd", "palm", "palm-na", "bpg", "apb", "ppalm"]


@st.composite
def matrices(draw):
    random, shape = np.random.default_rng(draw(SEEDS)), [draw(st.integers(1, 9)) for _ in range(2)]
    return random.random(shape) * (random.random(shape) < draw(st.floats(0.3, 1)))


def run(problem, solver, **options):
    try:
        return mfkit.solve(problem, solver, seed=0, max_iter=6, tol=0, **options)
    except UnsupportedError:
        return assume(False)


@settings(max_examples=150)
@given(
    matrices(),
    RANKS,
    REGULARIZERS,
    REGULARIZERS,
    st.booleans(),
    st.sampled_from(["auto", "a-naum", "ipalm", *MONOTONE]),
)
def test_results_are_finite_feasible_truthful_and_monotone_where_promised(
    data, rank, left, right, relu, solver
):
    kind = mfkit.ReLUFactorization if relu else mfkit.Factorization
    x, y = (result := run(kind(data, rank, left=left, right=right), solver)).factors
    penalty, product = left.value(x.T) + right.value(y), x @ y
    model = np.maximum(product, 0) if relu else product
    residual = np.where(data > 0, product, model) - data
    assert np.isfinite(penalty)
    assert result.objective == pytest.approx(np.sum(residual**2) / 2 + penalty, abs=1e-9)
    assert result.relative_error == pytest.approx(
        np.linalg.norm(model - data) / (np.linalg.norm(data) or 1), abs=1e-6
    )
    if solver in MONOTONE:
        assert np.diff(result.history.objective).max() <= 1e-9


@given(
    matrices(),
    RANKS,
    SCALE_FREE,
    st.sampled_from(["auto", "hals", "palm", "bpg", "a-naum"]),
    st.integers(-20, 20),
)
@settings(max_examples=60)
def test_sparse_equals_dense_and_scaling_the_data_scales_the_answer(
    data, rank, side, solver, power
):
    assume(rank < np.linalg.matrix_rank(data))  # else rounding picks among exact solutions
    dense, sparse, scaled = (
        np.matmul(
            *run(mfkit.Factorization(given, rank, left=side, right=NonNegative()), solver).factors
        )
        for given in (data, scipy.sparse.csr_array(data), 4.0**power * data)
    )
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
