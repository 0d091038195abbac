"""Weights of every form, where the data or the weights are on Dask."""

import pickle
import re

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.random import default_rng

import mfkit
from helpers import assert_same_factors, nmf, planted, random_start
from mfkit import CoupledFactorization, Factor, SparseWeights, Term

pytestmark = pytest.mark.usefixtures("one_thread")

A = planted(40, 36) / 3 * (default_rng(10).random((40, 36)) < 0.8)
GAPS = default_rng(11).random(A.shape) < 0.15
GAPPED = np.where(GAPS, np.nan, A)
FULL = default_rng(12).uniform(0.5, 2, A.shape) * (default_rng(13).random(A.shape) < 0.9)
FULL[:13, :11] = 0  # one whole chunk
COLUMN, ROW = default_rng(14).uniform(0.5, 2, (40, 1)), default_rng(15).uniform(0.5, 2, (1, 36))
STORED = default_rng(16).random(A.shape) < 0.4
LISTED = scipy.sparse.csr_array((FULL[STORED], np.nonzero(STORED)), A.shape)  # it stores zeros too
START = random_start(A.shape)


def chunked(x, chunks=((13, 0, 27), (11, 25))):
    return da.from_array(x, chunks, asarray=False)


def unaligned(x):
    return chunked(x, (25, 20))


#: The weights as they are passed, and written out.
WEIGHTS = {
    "dask": (chunked(FULL), FULL),
    "dask, in other chunks": (unaligned(FULL), FULL),
    "dask, from the data": (chunked(A) + 1, A + 1),
    "dask column": (unaligned(COLUMN), COLUMN),
    "dask, sparse": (unaligned(LISTED), FULL * STORED),
    "array": (FULL, FULL),
    "column": (COLUMN, COLUMN),
    "row": (ROW, ROW),
    "sparse": (LISTED, FULL * STORED),
    "SparseWeights": (SparseWeights(LISTED, 0.5), np.where(STORED, FULL, 0.5)),
    "SparseWeights, dask": (SparseWeights(unaligned(LISTED), 0.5), np.where(STORED, FULL, 0.5)),
}
#: The data as it is passed, and which of its entries are known.
DATAS = [
    (chunked(A), 1),
    (chunked(GAPPED), ~GAPS),
    (chunked(scipy.sparse.csr_array(A)), 1),
    (chunked(scipy.sparse.csr_array(GAPPED)), ~GAPS),
]
#: Each loss, and its derivative in the prediction.
LOSSES = {
    "squared": (lambda x, p: (p - x) ** 2 / 2, lambda x, p: p - x),
    "huber": (lambda x, p: scipy.special.huber(1, p - x), lambda x, p: np.clip(p - x, -1, 1)),
    "logistic": (lambda x, p: np.logaddexp(0, p) - x * p, lambda x, p: scipy.special.expit(p) - x),
    "kullback-leibler": (scipy.special.kl_div, lambda x, p: 1 - x / p),
}


def assert_follows_the_formula(problem, loss, weights, data=A):
    (left, right), (cost, slope) = START, LOSSES[loss]
    point, product = problem.as_point(START), left @ right
    assert problem.evaluate(point).objective == pytest.approx(np.sum(weights * cost(data, product)))
    slopes = weights * slope(data, product)
    for index, expected in enumerate([right @ slopes.T, left.T @ slopes]):
        np.testing.assert_allclose(problem.model(point, index).gradient(point[index]), expected)


def one_term(data, **options):
    W, H = (Factor(n, x.shape, regularizer="nonnegative") for n, x in zip("WH", START, strict=True))
    return CoupledFactorization([Term(data, W @ H, **options)])


@pytest.mark.parametrize("form", WEIGHTS)
@pytest.mark.parametrize("loss", LOSSES)
def test_the_objective_and_its_gradients_are_those_of_the_formula(form, loss):
    given, weights = WEIGHTS[form]
    # Each form meets every kind of data, and so does each loss.
    data, known = DATAS[(list(WEIGHTS).index(form) + list(LOSSES).index(loss)) % len(DATAS)]
    assert_follows_the_formula(one_term(data, weights=given, loss=loss), loss, known * weights)


@pytest.mark.parametrize("form", ["dask", "SparseWeights, dask"])
def test_data_in_memory_and_penalties_take_weights_on_dask(form):
    given, weights = WEIGHTS[form]
    observed = mfkit.Observed(scipy.sparse.coo_array((A[~GAPS], np.nonzero(~GAPS)), A.shape))
    for data in (GAPPED, observed):
        problem = one_term(data, weights=given)
        for each in (problem, pickle.loads(pickle.dumps(problem))):
            assert_follows_the_formula(each, "squared", ~GAPS * weights)
    assert_follows_the_formula(one_term(0, weights=given), "squared", weights, 0 * A)


@pytest.mark.parametrize(
    ("form", "loss", "solver"),
    [
        ("dask, in other chunks", "squared", "auto"),
        ("column", "huber", "auto"),
        ("row", "logistic", "auto"),
        ("dask, sparse", "squared", "palm-na"),
        ("SparseWeights", "kullback-leibler", "mu"),
    ],
)
def test_a_solve_takes_the_steps_that_it_takes_in_memory(form, loss, solver):
    given, weights = WEIGHTS[form]
    problems = (
        nmf(chunked(GAPPED), weights=given, loss=loss),
        nmf(GAPPED, weights=weights, loss=loss),
    )
    got, expected = (mfkit.solve(x, solver, init=START, max_iter=2, tol=0) for x in problems)
    assert_same_factors(got.factors, expected.factors, 1e-7)
    assert got.relative_error == pytest.approx(expected.relative_error)


@pytest.mark.parametrize(
    ("weights", "gaps"), [(COLUMN, 0), (ROW, 9), (None, 9), (SparseWeights(LISTED, 0.5), 9)]
)
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_the_shortcut_for_nearly_even_weights_takes_the_steps_of_memory(weights, gaps, store):
    data = A.copy()
    data[range(gaps), range(20, 20 + gaps)] = np.nan  # the other chunks have none
    problems = [nmf(x, weights=weights) for x in (chunked(store(data)), store(data))]
    got, expected = (mfkit.solve(x, init=START, max_iter=2, tol=0) for x in problems)
    assert_same_factors(got.factors, expected.factors, 1e-7)
    assert got.relative_error == pytest.approx(expected.relative_error)


@pytest.mark.parametrize("form", ["dask", "column", "SparseWeights, dask"])
def test_weights_outlive_pickling_and_a_change_of_precision(form):
    given, weights = WEIGHTS[form]
    problem = pickle.loads(pickle.dumps(nmf(chunked(A), weights=given)))
    assert_follows_the_formula(problem, "squared", weights)
    single = chunked(A.astype("f4"))
    assert mfkit.solve(nmf(single, weights=given), max_iter=1).factors.left.dtype == "f4"
    W, H = Factor("W", (40, 3)), Factor("H", (3, 36))
    mixed = CoupledFactorization([Term(single, W @ H, weights=given), Term(A, W @ H)])
    expected = np.sum((weights + 1) * (START[0] @ START[1] - A) ** 2) / 2
    assert mixed.evaluate(mixed.as_point(START)).objective == pytest.approx(expected)


def spoiled(value, weights=FULL):
    weights = weights.copy()
    weights[[30, 35], [-1, 0]] = value
    return weights


BAD = {
    "negative": spoiled(-1),
    "NaN": spoiled(np.nan),
    "infinite": spoiled(np.inf),
    "negative column": spoiled(-1, COLUMN),
    "negative, sparse": scipy.sparse.csr_array(spoiled(-1)),
    "sparse row": scipy.sparse.csr_array(ROW),
    "transposed": FULL.T,
    "vector": ROW[0],
    "complex": FULL + 0j,
    "zero": 0 * FULL,
}


@pytest.mark.parametrize("fault", BAD)
def test_bad_weights_get_the_error_that_they_get_in_memory(fault):
    weights, lazy = BAD[fault], chunked(BAD[fault], 20)
    with pytest.raises((TypeError, ValueError), match="weight") as expected:
        nmf(A, weights=weights)
    attempts = [(chunked(A), weights), (chunked(A), lazy), (A, lazy)]
    if scipy.sparse.issparse(weights):
        attempts.append((chunked(A), SparseWeights(lazy)))
    for data, given in attempts:
        with pytest.raises(expected.type, match=re.escape(str(expected.value))):
            nmf(data, weights=given)


def test_an_entry_of_weight_zero_may_lie_outside_the_domain_of_the_loss():
    data, options = np.where(FULL > 0, A, -1), {"loss": "kullback-leibler"}
    assert_follows_the_formula(nmf(chunked(data), weights=FULL, **options), options["loss"], FULL)
    data[35, 20] = -1
    with pytest.raises(ValueError, match=r"1 negative entry \(at row 35, column 20\)"):
        nmf(chunked(data), weights=FULL, **options)
