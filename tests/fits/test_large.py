"""The shortcuts that only large data takes, against the formulas in NumPy."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse

import mfkit
from mfkit import L2, Factor, Factorization, Observed, SparseWeights
from mfkit.core import Alternating
from mfkit.fits.entrywise import EntrywiseModel
from mfkit.fits.mostly_even import MostlyEvenFit
from mfkit.losses import Huber
from mfkit.support.threads import sharded_threads
from mfkit_standard import ListedConjugateGradient

SHAPE, RANK = (430, 700), 6
COSTS = {
    "squared": ("squared", lambda a, x: (a - x) ** 2 / 2),
    "huber": (
        Huber(0.1),
        lambda a, x: anp.where(abs(a - x) < 0.1, (a - x) ** 2 / 2, 0.1 * abs(a - x) - 0.005),
    ),
    "logistic": ("logistic", lambda a, x: anp.log1p(anp.exp(x)) - a * x),
    "counts": ("kullback-leibler", lambda a, x: a * anp.log(a / x) - a + x),
    "own": 2 * (lambda a, x: anp.log(anp.cosh(a - x)),),
}


def table(seed=0):
    random = np.random.default_rng(seed)
    factors = random.random((SHAPE[0], RANK)) / 2, random.random((RANK, SHAPE[1])) / 2
    return np.clip(np.matmul(*factors) + 0.03 * random.standard_normal(SHAPE), 0.01, 1), factors


def weighted(kind, data):
    """Return the data and the weights to pass, and the weight of every entry."""
    random = np.random.default_rng(1)
    chances, full = random.random(SHAPE), random.uniform(0.2, 2, SHAPE)
    stored = scipy.sparse.csr_array(3 * full * (chances < 0.03))
    return {
        "none": (data, None, 1.0),
        "few gaps": (np.where(chances < 0.02, np.nan, data), None, chances >= 0.02),
        "many gaps": (np.where(chances < 0.4, np.nan, data), None, chances >= 0.4),
        "rows": (data, full[:, :1], full[:, :1]),
        "columns and gaps": (
            np.where(chances < 0.02, np.nan, data),
            full[:1],
            full[:1] * (chances >= 0.02),
        ),
        "entries": (data, full, full),
        "sparse": (data, SparseWeights(stored, 0.5), np.where(chances < 0.03, 3 * full, 0.5)),
    }[kind]


KINDS = ["none", "few gaps", "many gaps", "rows", "columns and gaps", "entries", "sparse"]

MOSTLY_EVEN = ["few gaps", "rows", "columns and gaps", "sparse"]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("loss", "kind"),
    [("squared", kind) for kind in KINDS]
    + [(loss, k) for loss in [*COSTS][1:] for k in ("none", "entries")],
)
def test_the_objective_and_its_gradients_follow_the_formula(loss, kind, order):
    (data, _), (_, factors) = table(), table(seed=2)
    given, weights, everywhere = weighted(kind, data)
    sides = {"left": "nonnegative", "right": "nonnegative"}
    problem = Factorization(
        np.asarray(given, order=order), RANK, weights=weights, loss=COSTS[loss][0], **sides
    )
    value, (by_left, by_right) = autograd.value_and_grad(
        lambda x: anp.sum(everywhere * COSTS[loss][1](data, x[0] @ x[1]))
    )(factors)
    if loss == "squared":
        assert isinstance(problem.fit, MostlyEvenFit) == (kind in MOSTLY_EVEN)
    with sharded_threads():
        point = problem.as_point(factors)
        assert problem.evaluate(point).objective == pytest.approx(value, rel=1e-10)
        for index, expected in enumerate([by_left.T, by_right]):
            found = problem.model(point, index).gradient(point[index])
            np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_default_fits_as_well_as_the_planted_factors(kind):
    data, factors = table()
    given, weights, everywhere = weighted(kind, data)
    problem = Factorization(given, RANK, weights=weights, left="nonnegative", right="nonnegative")
    found = mfkit.solve(problem, seed=0, max_iter=60).factors
    own, planted = (np.sum(everywhere * (data - x @ y) ** 2) for x, y in (found, factors))
    assert own < planted


@pytest.mark.parametrize("listed", ["observed", "sparse weights"])
@pytest.mark.parametrize("pinned", [False, True])
def test_enough_conjugate_steps_solve_each_row(listed, pinned):
    random, rank = np.random.default_rng(0), 13
    data, known = table()[0], random.random(SHAPE) < 0.25
    weights, right = known * random.uniform(1, 4, SHAPE), random.standard_normal((rank, SHAPE[1]))
    given, passed = Observed(scipy.sparse.csr_array(known * data)), scipy.sparse.csr_array(weights)
    if listed == "sparse weights":
        given, passed, weights = data, SparseWeights(passed, 0.5), np.where(known, weights, 0.5)
    fixed = {"right": right} | ({"left": {0: np.ones(SHAPE[0])}} if pinned else {})
    problem = Factorization(given, rank, weights=passed, left=L2(0.7), fixed=fixed)
    solver = Alternating(ListedConjugateGradient(steps=2 * rank, enough=0))
    found = mfkit.solve(problem, solver, seed=0, max_iter=1).factors.left[:, int(pinned) :]
    free, rest = right[int(pinned) :], data - pinned * right[0]
    for row, w, a in zip(found, weights, rest, strict=True):
        expected = np.linalg.solve(free * w @ free.T + 0.7 * np.eye(len(free)), free @ (w * a))
        np.testing.assert_allclose(row, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "shared"), [("many gaps", True), ("entries", True), ("rows", False)]
)
def test_columns_that_are_much_alike_share_a_gram_matrix(kind, shared):
    data, factors = table()
    given, weights, _ = weighted(kind, data)
    problem = Factorization(given, RANK, weights=weights)
    point = problem.as_point(factors)
    assert (problem.model(point, 0).approximated(point[0]) is not None) == shared


@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize("store", ["gaps", "observed"])
@pytest.mark.parametrize("width", [1, 2])
def test_an_offset_forms_only_its_own_gram_matrices(monkeypatch, loss, store, width):
    data, random = table()[0], np.random.default_rng(0)
    known, design = random.random(SHAPE) < 0.5, random.normal(size=(SHAPE[0], width))
    given = np.where(known, data, np.nan)
    given = given if store == "gaps" else Observed(scipy.sparse.csr_array(known * data))
    W, H, B = Factor("W", (SHAPE[0], 4)), Factor("H", (4, SHAPE[1])), Factor("B", (width, SHAPE[1]))
    problem = mfkit.CoupledFactorization([mfkit.Term(given, W @ H + design @ B, loss=loss)])
    point = mfkit.core.Point(random.normal(size=block.shape) for block in problem.blocks)
    errors = point[0].T @ point[1] + design @ point[2] - data
    weights = known / (1 if loss == "squared" else np.maximum(np.abs(errors), 1))
    monkeypatch.delattr(EntrywiseModel, "_map_quadratics")

    def check(strip, at):
        expected = np.einsum("ik,il,ij->jkl", design, design, weights[:, at])
        np.testing.assert_allclose(strip.gram, expected)
        np.testing.assert_allclose(
            strip.gradient(point[2][:, at]), design.T @ (weights * errors)[:, at]
        )
        return point[2][:, at]

    problem.model(point, 2).by_columns(point[2], check)
    assert problem.model(point, 0).listed(point[0]) or store == "gaps" or loss == "huber"
