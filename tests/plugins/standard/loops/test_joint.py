"""Tied blocks reach their minimum, whatever the units of known arrays and the weights of ties."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize

import mfkit
from helpers import planted
from mfkit import L1, L2, CoupledFactorization, Factor, NonNegative, Term, UnitBall
from mfkit.core import Point
from mfkit.problems import Linearization

M, N = 60, 20


def fit(*terms, solver="auto", **options):
    return mfkit.solve(CoupledFactorization(terms), solver, seed=0, **options)


def with_gaps(data, share, random):
    return np.where(random.random(data.shape) < share, np.nan, data)


def regression(seed, gaps):
    """Return data, a standardised design, the same in other units, and the least objective."""
    random = np.random.default_rng(seed)
    plain = np.c_[random.normal(size=(M, 3)), np.arange(M) % 28 / 8]
    data = plain @ random.normal(size=(4, N)) + 3 + 0.1 * random.normal(size=(M, N))
    data = with_gaps(data, gaps, random)
    odd = plain * np.r_[10 ** random.uniform(-6, 6, 3), 8] + [0, 0, 0, 20200101]
    design, known = np.c_[plain, np.ones(M)], ~np.isnan(data)
    best = sum(
        np.linalg.lstsq(design[at], y[at])[1][0] for y, at in zip(data.T, known.T, strict=True)
    )
    return data, plain, odd, best / 2


@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_units_and_offsets_of_covariates_do_not_matter(seed, gaps):
    data, _, odd, best = regression(seed, gaps)
    design = np.c_[odd, np.ones(M)]
    results = [
        fit(Term(data, odd @ Factor("B", (4, N)) + Factor("b", (1, N)))),
        fit(Term(data, design @ Factor("B", (5, N)))),
        fit(Term(data.T, Factor("B", (N, 5)) @ design.T)),
        mfkit.solve(mfkit.Factorization(data, 5, fixed={"left": design}), seed=0),
    ]
    assert [x.status for x in results] == ["converged"] * 4
    np.testing.assert_allclose([x.objective for x in results], best, rtol=1e-4)


@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("form", ["added", "inside", "logistic"])
def test_a_factor_model_reaches_what_it_reaches_with_standardised_covariates(form, gaps):
    data, plain, odd, _ = regression(0, gaps)
    inside = np.sort(np.nan_to_num(data, nan=3), axis=1)[:, [5, 15]] @ planted(2, N, seed=1)
    data = 0.05 * data + inside if form == "inside" else data + 3 * planted(M, N, 2)
    W, H = Factor("W", (M, 2), regularizer=L2(1.0)), Factor("H", (2, N), regularizer=L2(1.0))

    def objective(Z):
        if form == "inside":
            V = Factor("V", (2, N), regularizer=UnitBall())
            term = Term(data, (W + Z @ Factor("B", (4, 2))) @ V + Factor("b", (1, N)))
            runs = (mfkit.solve(CoupledFactorization([term]), seed=seed) for seed in (0, 1))
            return min(runs, key=lambda run: run.objective)  # this model has local minima
        model = W @ H + Z @ Factor("B", (4, N)) + Factor("b", (1, N))
        if form == "logistic":
            return fit(Term(0.5 + 0.4 * np.tanh(data / 4 - 1), model, loss="logistic"))
        return fit(Term(data, model))

    own, expected = objective(odd), objective(plain)
    assert own.status == "converged"
    assert own.objective < 1.002 * expected.objective


def test_a_named_solver_is_judged_but_not_helped():
    data, _, odd, best = regression(0, 0)
    result = fit(
        Term(data, np.c_[odd, np.ones(M)] @ Factor("B", (5, N))), solver="hals", max_iter=100
    )
    assert result.objective > 2 * best
    assert result.status != "converged"


@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("own", [NonNegative(), NonNegative() + L1(0.01), mfkit.Simplex()], ids=str)
def test_a_heavy_tie_reaches_the_model_with_one_shared_factor(weight, own):
    data = planted(M, N)
    bound = NonNegative() if isinstance(own, mfkit.Simplex) else NonNegative() + UnitBall()
    U, V = (Factor(name, (M // 2, 3), regularizer=bound) for name in "UV")
    G, H = (Factor(name, (3, N), regularizer=own) for name in "GH")
    tied = fit(Term(data[::2], U @ G), Term(data[1::2], V @ H), Term(0, G - H, weights=weight))
    both = Factor("G", (3, N), regularizer=own + own)
    shared = fit(Term(data[::2], U @ both), Term(data[1::2], V @ both))
    assert tied.objective < 1.01 * shared.objective


@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("length", [40, 400])
def test_stiff_smoothing_reaches_what_no_other_method_improves_on(weight, length):
    random, grid = np.random.default_rng(0), np.linspace(0, 1, length)
    data = random.random((30, 2)) @ np.exp(-(((grid - [[0.2], [0.8]]) / 0.3) ** 2))
    data += 0.02 * random.normal(size=data.shape)
    D = np.diff(np.eye(length), 2)
    W, H = Factor("W", (30, 2), regularizer=L2(1.0)), Factor("H", (2, length))
    result = fit(Term(data, W @ H), Term(0, H @ D, weights=weight), Term(0, H))
    # In the basis that whitens the penalty on H, the minimum shrinks singular values by one.
    strengths, basis = np.linalg.eigh(weight * D @ D.T)
    strengths[:2] = 0
    left = result.factors.W
    gram, rotation = np.linalg.eigh(left.T @ left)
    cross = rotation.T @ left.T @ data @ basis
    best = (
        np.sum(data**2) + np.sum(left**2) - np.sum(cross**2 / (gram[:, None] + strengths + 1))
    ) / 2
    assert result.status == "converged"
    assert result.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_converged_means_that_lbfgs_on_all_blocks_gains_nothing(seed):
    random = np.random.default_rng(seed)
    units, plain = 10 ** random.uniform(-6, 6, 2), random.random((M, 2))
    data = with_gaps(
        planted(M, N, 2, seed=seed) + plain @ random.random((2, N)), seed % 2 / 4, random
    )
    sign, loss = [None, NonNegative()][seed // 2 % 2], ["squared", "huber"][seed // 4 % 2]
    penalty = L2(0.1) + sign if sign else L2(0.1)
    W, H = Factor("W", (M, 2), regularizer=penalty), Factor("H", (2, N), regularizer=penalty)
    result = fit(
        Term(data, W @ H + plain * units @ Factor("B", (2, N), regularizer=sign), loss=loss)
    )

    def objective(flat):
        left, right, slopes = (x.reshape(2, -1) for x in anp.split(flat, [2 * M, 2 * (M + N)]))
        errors = anp.abs(left.T @ right + plain @ slopes - np.nan_to_num(data))
        costs = anp.where((errors < 1) | (loss == "squared"), errors**2 / 2, errors - 0.5)
        return anp.sum(costs * ~np.isnan(data)) + 0.05 * (anp.sum(left**2) + anp.sum(right**2))

    left, right, slopes = result.factors
    start = np.concatenate([x.ravel() for x in (left.T, right, units[:, None] * slopes)])
    bounds = [(0 if sign else None, None)] * len(start)
    polished = scipy.optimize.minimize(
        autograd.value_and_grad(objective), start, jac=True, bounds=bounds
    )
    assert result.status == "converged"
    assert result.objective == pytest.approx(objective(start))
    assert polished.fun > (1 - 1e-3) * result.objective


@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("whole", [False, True])
def test_the_gradient_and_the_gauss_newton_product_are_autograds(gaps, whole):
    random = np.random.default_rng(0)
    data, Z = with_gaps(planted(9, 7), gaps, random), random.normal(size=(9, 2))
    U, B, V, S = Factor("U", (9, 3)), Factor("B", (2, 3)), Factor("V", (3, 7)), Factor("S", (9, 7))
    model = (U + Z @ B) @ V
    problem = CoupledFactorization([Term(data, model + S if whole else model, weights=2.0)])
    x, d = (tuple(random.normal(size=f.shape) for f in (U, V, B, S)[: 3 + whole]) for _ in "xd")

    def errors(x):
        return ((x[0] + Z @ x[2]) @ x[1] + sum(x[3:]) - np.nan_to_num(data)) * ~np.isnan(data)

    backward, at = autograd.make_vjp(errors)(x)
    view, point = problem.view(Linearization), problem.as_point(x)
    found = view.gradient(point), view.gauss_newton(point)(problem.as_point(d))
    for own, entries in zip(found, [at, autograd.make_jvp(errors)(x)(d)[1]], strict=True):
        for a, b in zip(problem.pack(Point(own.values)), backward(2 * entries), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-10)


def test_plain_nmf_takes_no_joint_step():
    assert mfkit.core.Trait.TIED_BLOCKS not in mfkit.Factorization(planted(), 3).traits


def test_float32_is_warned_of_where_it_cannot_hold_the_answer():
    data, plain, odd, _ = regression(0, 0)
    B, C, data = Factor("B", (4, N)), Factor("C", (4, N)), data.astype("f4")
    CoupledFactorization([Term(data, plain @ B)])
    for terms in ([Term(data, odd @ B)], [Term(data, plain @ B), Term(0, B - C, weights=1e9)]):
        with pytest.warns(mfkit.FitWarning, match="float64"):
            CoupledFactorization(terms)


def test_the_intercept_is_that_of_the_array_as_it_was_given():
    data, _, odd, best = regression(0, 0)
    B, V, b = Factor("B", (4, 4)), Factor("V", (4, N)), Factor("b", (1, N))
    for term in (Term(data, odd @ B @ V - 2 * b), Term(data.T, (odd @ B @ V - 2 * b).T)):
        found = (result := fit(term)).factors
        errors = odd @ found.B @ found.V - 2 * found.b - data
        assert np.sum(errors**2) / 2 == pytest.approx(best, rel=1e-4)
        assert fit(term, init=result, max_iter=0).objective == pytest.approx(best, rel=1e-4)
