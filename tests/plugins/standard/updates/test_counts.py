"""Coordinate Newton steps on counts, against L-BFGS-B on the plain formula."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import mfkit
from helpers import nmf, objective, planted
from mfkit import L1, L2, CoupledFactorization, Factor, NonNegative, Term
from mfkit.losses import NegativeBinomial

RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.poisson(6 * planted()).astype(float)
KNOWN, WEIGHTS, SIZES = (
    RANDOM.random((3, 24)) + 0.01,
    RANDOM.random((30, 24)),
    RANDOM.random((30, 1)) + 0.5,
)


def cost(means, dispersion):
    if dispersion is None:
        return COUNTS * anp.log((COUNTS + (COUNTS == 0)) / means) - COUNTS + means
    total = COUNTS + dispersion
    return cost(means, None) + COUNTS - means - total * anp.log(total / (means + dispersion))


@pytest.mark.parametrize("dispersion", [None, 4.0])
@pytest.mark.parametrize(
    "case", ["plain", "sparse", "weights", "gaps", "sizes", "offset", "penalties"]
)
def test_a_block_reaches_its_minimum(case, dispersion):
    weights = {"weights": WEIGHTS, "gaps": WEIGHTS > 0.3}.get(case, 1.0)
    data = np.where(weights, COUNTS, np.nan) if case != "sparse" else scipy.sparse.csr_array(COUNTS)
    sizes, offset, strength = (
        SIZES if case == "sizes" else 1.0,
        0.3 * (case == "offset"),
        0.7 * (case == "penalties"),
    )
    W = Factor("W", (30, 3), regularizer=NonNegative() + L1(strength) + L2(strength))
    model = sizes * (W @ Factor("H", (3, 24), fixed=KNOWN))
    loss = NegativeBinomial(dispersion) if dispersion else "kullback-leibler"
    term = Term(
        data,
        model + np.full((1, 24), offset) if offset else model,
        loss=loss,
        weights=weights * 1.0,
    )
    result = mfkit.solve(CoupledFactorization([term]), seed=0, tol=1e-10)

    def naive(flat):
        means = sizes * (flat.reshape(30, 3) @ KNOWN) + offset
        return anp.sum(weights * cost(means, dispersion)) + strength * anp.sum(flat + flat**2 / 2)

    options = {"jac": True, "bounds": [(1e-12, None)] * 90, "tol": 1e-13}
    best = scipy.optimize.minimize(autograd.value_and_grad(naive), np.ones(90), **options)
    assert "CoordinateNewton" in result.solver
    assert naive(result.factors.W.ravel() + 1e-12) == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize("depth", [0.1, 30, 1e4, 1e6])
def test_the_negative_binomial_ends_below_the_true_factors_at_any_depth(depth):
    random = np.random.default_rng(0)
    left, right = random.gamma(1.0, size=(120, 3)), random.gamma(1.0, depth / 3, size=(3, 80))
    counts = random.poisson(left @ right * random.gamma(10, 0.1, (120, 80)))
    result = mfkit.solve(problem := nmf(counts, loss=NegativeBinomial(10.0)), seed=0)
    assert result.status == "converged"
    assert result.objective < objective(problem, (left, right))


@pytest.mark.parametrize("scale", [1e-15, 1e15])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_scale_of_the_counts_does_not_matter(scale, dtype):
    problems = (nmf((x * COUNTS).astype(dtype), loss="kullback-leibler") for x in (1, scale))
    one, other = (mfkit.solve(problem, seed=0).objective for problem in problems)
    assert other / scale == pytest.approx(one, rel=1e-3)
