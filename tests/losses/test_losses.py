import copy
import tracemalloc

import autograd
import autograd.numpy as anp
import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from numpy.random import default_rng
from scipy.special import kl_div

import mfkit
from helpers import assert_descends, assert_same_factors, iterates, nmf, planted, random_start
from mfkit import L1, L2, NonNegative
from mfkit.losses import BetaDivergence, Huber

A = planted() / planted().max()
COUNTS = default_rng(10).poisson(3 * planted()).astype(float)
WEIGHTS = default_rng(11).uniform(0, 2, A.shape) * (default_rng(12).random(A.shape) < 0.8)

FORMULAS = {
    "squared": lambda a, x: (a - x) ** 2 / 2,
    "huber": lambda a, x: anp.where(anp.abs(a - x) < 1, (a - x) ** 2 / 2, anp.abs(a - x) - 0.5),
    "logistic": lambda a, x: anp.log(1 + anp.exp(x)) - a * x,
    "kullback-leibler": lambda a, x: a * anp.log(a / x) - a + x,
    "itakura-saito": lambda a, x: a / x - anp.log(a / x) - 1,
}


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize(
    "weights", [None, WEIGHTS, scipy.sparse.csr_array(WEIGHTS)], ids=["plain", "dense", "sparse"]
)
@pytest.mark.parametrize("side", [0, 1])
def test_a_models_derivatives_match_autograd(name, weights, side):
    problem = nmf(A, loss=name, weights=weights)
    point = problem.as_point(random_start(A.shape))

    def cost(z):
        product = point[0].T @ z if side else z.T @ point[1]
        return anp.sum((1 if weights is None else WEIGHTS) * FORMULAS[name](A, product))

    x, model, direction = (
        point[side],
        problem.model(point, side),
        default_rng(13).random(point[side].shape),
    )
    assert problem.evaluate(point).objective == pytest.approx(cost(x))
    for each in (model, model.quadratic(x)):
        np.testing.assert_allclose(each.gradient(x), autograd.grad(cost)(x), atol=1e-9)
    bend = autograd.grad(lambda z: anp.sum(autograd.grad(cost)(z) * direction))(x)
    np.testing.assert_allclose(model.hessian_product(x, direction), bend, atol=1e-8)


@pytest.mark.parametrize("beta", [0, 0.5, 1, 1.5, 2, 3])
def test_mu_follows_fevotte_and_idier(beta):
    exponent = 1 / (2 - beta) if beta < 1 else 1 / (beta - 1) if beta > 2 else 1
    x, y = random_start(A.shape)
    loss = "squared" if beta == 2 else BetaDivergence(beta)
    for got in iterates(nmf(A, loss=loss), "mu", 8, init=(x, y)):
        x *= ((A * (x @ y) ** (beta - 2)) @ y.T / ((x @ y) ** (beta - 1) @ y.T)) ** exponent
        y *= (x.T @ (A * (x @ y) ** (beta - 2)) / (x.T @ (x @ y) ** (beta - 1))) ** exponent
        assert_same_factors(got, (x, y))


@pytest.mark.parametrize("loss", ["squared", "kullback-leibler", "itakura-saito"])
@pytest.mark.parametrize("solver", ["mu", "hals", "anls", "palm", "palm-na"])
def test_penalized_divergences_descend(loss, solver):
    side = NonNegative() + L1(0.05) + L2(0.5)
    result = mfkit.solve(nmf(A, left=side, right=side, loss=loss), solver, seed=0, max_iter=25)
    assert_descends(result.history.objective)


@pytest.mark.parametrize("solver", ["auto", "mu", "palm"])
def test_sparse_counts_give_the_result_of_dense_ones(solver):
    dense, sparse = (
        mfkit.solve(nmf(data, loss="kullback-leibler"), solver, seed=0, max_iter=6)
        for data in (COUNTS, scipy.sparse.csr_array(COUNTS))
    )
    assert_same_factors(sparse.factors, dense.factors, 1e-6)
    product = sparse.factors.left @ sparse.factors.right
    assert sparse.objective == pytest.approx(kl_div(COUNTS, product).sum())
    assert sparse.relative_error == pytest.approx(
        np.linalg.norm(COUNTS - product) / np.linalg.norm(COUNTS)
    )


def test_sparse_counts_stay_sparse():
    problem = nmf(
        scipy.sparse.random_array((10**5, 10**5), density=1e-5, rng=0), loss="kullback-leibler"
    )
    mfkit.solve(problem, max_iter=2)  # visiting 10¹⁰ zeros would take minutes
    tracemalloc.start()
    assert mfkit.solve(problem, max_iter=3).n_iter == 3
    assert tracemalloc.get_traced_memory()[1] < 1e8
    tracemalloc.stop()


@pytest.mark.parametrize("name", FORMULAS)
def test_auto_ends_at_a_stationary_point_and_a_users_formula_gets_as_far(name):
    data, side = (1 + A) / 2, NonNegative() + L2(0.01)
    builtin, formula = (
        nmf(data, left=side, right=side, loss=loss)
        for loss in (name, lambda a, x: FORMULAS[name](a, x + 1e-12))
    )
    options = {"seed": 0, "tol": 1e-8, "max_iter": 2000}
    own = mfkit.solve(builtin, **options)
    users = mfkit.solve(formula, **options, callback=lambda s: s.objective < 1.01 * own.objective)
    x, y = own.factors
    slope = autograd.grad(lambda z: anp.sum(FORMULAS[name](data, z @ y)))(x) + 0.01 * x
    assert np.abs(np.minimum(x, slope)).max() < 1e-2
    assert users.objective == pytest.approx(own.objective, rel=1e-2)


@pytest.mark.parametrize("loss", ["kullback-leibler", "itakura-saito"])
@pytest.mark.parametrize("solver", ["auto", "mu"])
def test_a_divergence_has_no_scale_of_its_own(loss, solver):
    errors = [
        mfkit.solve(
            nmf((scale * A).astype(np.float32), loss=loss), solver, seed=0, max_iter=10
        ).relative_error
        for scale in (1, 1e-15, 1e15)
    ]
    assert errors[1:] == pytest.approx([errors[0]] * 2, rel=1e-2)


def test_huber_ignores_outliers_that_the_squared_loss_follows():
    dirty = A + 3 * (default_rng(14).random(A.shape) < 0.02)
    robust, plain = (
        np.median(np.abs(np.matmul(*mfkit.solve(nmf(dirty, loss=loss), seed=0).factors) - A))
        for loss in (Huber(0.02), "squared")
    )
    assert robust < plain / 3


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (A - 0.1, {"loss": "kullback-leibler"}, "negative entries"),
        (COUNTS, {"loss": "itakura-saito"}, "zeros.*only positive"),
        (COUNTS, {"loss": "logistic"}, "from 0 to 1"),
        (A, {"loss": "kullback-leibler", "right": None}, "NonNegative.*'right'"),
        (A, {"loss": "hubber"}, "Did you mean 'huber'"),
        (A, {"loss": lambda a, x: anp.sum(a - x)}, "one finite number for each entry"),
        (A, {"loss": lambda a, x: np.nan * x}, "one finite number"),
        (A, {"loss": lambda a, x: x.nonsense}, "the loss '<lambda>' raised AttributeError"),
    ],
)
def test_a_loss_that_does_not_fit_is_refused(data, options, message):
    with pytest.raises((ValueError, mfkit.core.PartError), match=message):
        nmf(data, **options)


@pytest.mark.parametrize(
    "loss",
    [
        lambda a, x: anp.where(anp.abs(a - x) < 1, (a - x) ** 2 / 2, anp.abs(a - x) - 0.5),
        lambda a, x: anp.logaddexp(a - x, x - a),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_users_loss_that_is_linear_far_out_recovers_a_planted_matrix(loss, seed):
    random = default_rng(0)
    data = 30 * random.random((40, 3)) @ random.random((3, 12))
    problem = mfkit.Factorization(data, 3, loss=loss)
    result = mfkit.solve(
        problem, seed=seed, max_iter=100, callback=lambda state: state.relative_error < 1e-6
    )
    assert result.relative_error < 1e-6


class Scaled(mfkit.Loss):
    broadcast_parameters = ("scale",)

    def __init__(self, scale):
        self.scale = scale

    def value(self, observed, predicted):
        return self.scale * (observed - predicted) ** 2 / 2


@pytest.mark.parametrize("shape", [(700,), (600, 1), (600, 700)])
@pytest.mark.parametrize("store", ["dense", "fortran", "sparse", "gapped", "observed", "dask"])
def test_an_array_parameter_is_cut_to_each_tile(shape, store):
    random = default_rng(0)
    data = random.random((600, 700)) * (random.random((600, 700)) < 0.2)
    scale, known = random.uniform(1, 9, shape), data > 0 if store in ("gapped", "observed") else 1
    given = {
        "dense": data,
        "fortran": np.asfortranarray(data),
        "sparse": scipy.sparse.csr_array(data),
        "gapped": np.where(known, data, np.nan),
        "observed": mfkit.Observed(scipy.sparse.csr_array(data)),
        "dask": dask.array.from_array(data, (350, 300)),
    }[store]
    x, y = random.random((600, 2)), random.random((2, 700))
    point = (problem := mfkit.Factorization(given, 2, loss=Scaled(scale))).as_point((x, y))
    slope = known * scale * (x @ y - data)
    assert problem.evaluate(point).objective == pytest.approx(np.sum(slope * (x @ y - data)) / 2)
    np.testing.assert_allclose(problem.model(point, 0).gradient(point[0]), y @ slope.T)
    np.testing.assert_allclose(problem.model(point, 1).gradient(point[1]), x.T @ slope)


def test_an_array_parameter_that_does_not_broadcast_is_refused():
    with pytest.raises(ValueError, match=r"delta of Huber has shape \(3,\).*\(3, 1\)"):
        mfkit.Factorization(np.ones((3, 4)), 1, loss=Huber(np.ones(3)))


@pytest.mark.parametrize("kind", [Huber, mfkit.losses.NegativeBinomial, Scaled])
def test_an_array_parameter_with_the_labels_in_another_order_is_refused(kind):
    table = pd.DataFrame(np.arange(1.0, 13).reshape(3, 4), list("abc"), list("wxyz"))
    for parameter in (table.mean(), table[["w"]], table):
        got, expected = (
            mfkit.solve(nmf(table, loss=kind(each)), seed=0, max_iter=1).objective
            for each in (parameter, parameter.to_numpy())
        )
        assert got == pytest.approx(expected)
        with pytest.raises(ValueError, match=f"of {kind.__name__} has the .* in another order"):
            nmf(table, loss=copy.deepcopy(kind(parameter.iloc[::-1])))


def test_the_negative_binomial_loss_is_the_gap_in_scipys_log_likelihood():
    counts, means, sizes = (
        np.array([0.0, 1, 7, 40]),
        np.array([0.3, 2, 7, 9]),
        np.array([1, 3, 5, 0.5]),
    )
    gap = np.subtract(
        *(
            scipy.stats.nbinom.logpmf(counts, sizes, sizes / (sizes + mean))
            for mean in (counts, means)
        )
    )
    np.testing.assert_allclose(
        mfkit.losses.NegativeBinomial(sizes).value(counts, means), gap, atol=1e-12
    )


@pytest.mark.parametrize("kind", ["loss", "divergence", "cost", "centred cost"])
def test_a_users_function_does_not_depend_on_the_units(kind):
    random = default_rng(0)
    data = random.random((20, 2)) @ random.random((2, 12)) + 0.02 * random.random((20, 12))
    data = data - data.mean() if kind == "centred cost" else data

    def error(scale):
        if "cost" in kind:
            shapes = {"u": (20, 3), "v": (3, 12)}
            problem = mfkit.CustomProblem(lambda u, v: anp.sum((scale * data - u @ v) ** 2), shapes)
        else:
            losses = {
                "loss": lambda a, x: (a - x) ** 2,
                "divergence": lambda a, x: (a - x) ** 2 / a,
            }
            problem = mfkit.Factorization(scale * data, 3, loss=losses[kind])
        return np.linalg.norm(
            data - np.matmul(*mfkit.solve(problem, seed=0, max_iter=15).factors) / scale
        )

    assert [error(1e-12), error(1e12)] == pytest.approx([error(1.0)] * 2, rel=0.1)
