"""The regularizers of shape and the concave ones, against slow exact methods."""

import itertools

import numpy as np
import pytest
from scipy.optimize import isotonic_regression, lsq_linear, nnls

import mfkit
from helpers import KINDS, assert_descends, nmf, objective, planted
from mfkit import (
    L1,
    L2,
    MCP,
    SCAD,
    Box,
    Monotone,
    NonNegative,
    PerComponent,
    Smooth,
    TopK,
    TotalVariation,
    Unimodal,
)
from mfkit.testing import check_regularizer

ALL = [Smooth(0.7), Smooth(0.7, 1), TotalVariation(0.3), Monotone(), Monotone(False), Unimodal()]
ALL += [MCP(0.4), SCAD(0.4)]


def slow_prox(own, x, step, nonnegative):
    identity, floor = np.eye(len(x)), 0 if nonnegative else -np.inf
    if isinstance(own, Smooth):
        stacked = np.r_[identity, np.sqrt(step * own.strength) * np.diff(identity, own.order, 0)]
        target = np.r_[x, np.zeros(len(x) - own.order)]
        return nnls(stacked, target)[0] if nonnegative else np.linalg.lstsq(stacked, target)[0]
    if isinstance(own, TotalVariation):  # its dual is a bounded least-squares problem
        bound, count = step * own.strength, len(x) - 1
        columns = np.c_[np.diff(identity), identity[:, : len(x) * nonnegative]]
        low = np.where(is_jump := np.arange(columns.shape[1]) < count, -bound, -np.inf)
        return x - columns @ lsq_linear(columns, x, (low, is_jump * bound), "bvls", 1e-14).x
    if isinstance(own, Monotone):  # a first value, and rises that are not negative
        sums = np.tri(len(x)) if own.increasing else np.tri(len(x))[::-1]
        low = np.r_[floor, np.zeros(len(x) - 1)]
        return sums @ lsq_linear(sums, x, (low, np.inf), "bvls", 1e-14).x
    if isinstance(own, Unimodal):
        fits = (
            np.r_[
                isotonic_regression(x[:k]).x if k else [],
                isotonic_regression(x[k:], increasing=False).x,
            ]
            for k in range(len(x))
        )
        return min((np.maximum(fit, floor) for fit in fits), key=lambda fit: np.sum((fit - x) ** 2))
    grid = np.linspace(0, 5, 500_001)
    if isinstance(own, MCP):
        slopes = np.maximum(own.strength - grid / own.gamma, 0)
    else:
        slopes = np.clip((own.gamma * own.strength - grid) / (own.gamma - 1), 0, own.strength)
    sizes = np.abs(np.maximum(x, floor))[:, None]
    return np.sign(x) * grid[np.argmin((grid - sizes) ** 2 / 2 + step * slopes.cumsum() * 1e-5, 1)]


@pytest.mark.parametrize("own", ALL, ids=repr)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_prox_is_exact(own, nonnegative):
    whole, x = (
        own + NonNegative() if nonnegative else own,
        np.random.default_rng(0).normal(size=(3, 9)),
    )
    assert whole.has_exact_prox
    for step in (0.1, 1, 2.7, 3, 30):
        expected = [slow_prox(own, row, step, nonnegative) for row in x]
        np.testing.assert_allclose(whole.prox(x, step), expected, atol=3e-5)
    check_regularizer(whole)


@pytest.mark.filterwarnings("ignore::mfkit.FitWarning")
@pytest.mark.parametrize(
    ("own", "kind"), list(itertools.product(ALL[1:], ["plain", "symmetric", "relu"])), ids=repr
)
def test_each_works_in_each_problem(own, kind):
    data = planted(16, 16)
    problem = KINDS[kind](10 * data @ data.T, 2, own + NonNegative())
    result = mfkit.solve(problem, seed=0, max_iter=30)
    assert result.objective == pytest.approx(objective(problem, result.factors))
    assert result.objective < result.history.objective[0]


def test_peaks_are_resolved_better_than_by_plain_nmf():
    random, times = np.random.default_rng(0), np.linspace(0, 1, 80)[:, None]
    peaks, spectra = np.exp(-(((times - [0.25, 0.5, 0.75]) / 0.2) ** 2)), random.random((3, 40))
    data, cosines = peaks @ spectra + 0.02 * random.standard_normal((80, 40)), []
    for left in (NonNegative(), NonNegative() + Unimodal()):
        result = mfkit.solve(nmf(data, left=left), seed=0)
        found, true = (
            x / np.linalg.norm(x, axis=1)[:, None] for x in (result.factors.right, spectra)
        )
        cosines.append((found @ true.T).max(axis=0).mean())
    assert result.status == "converged"
    assert cosines[1] > max(cosines[0], 0.995)


def test_arrays_speak_of_the_factor_as_it_stands_in_the_result():
    data, strengths = planted(), np.array([[0.0, 0.1, 0.5]])
    highs = np.linspace(0.2, 1, 24)[None]
    problem = nmf(data, left=NonNegative() + L1(strengths) + L2(strengths), right=Box(0, highs))
    result = mfkit.solve(problem, seed=0)
    left, right = result.factors
    naive = np.sum((data - left @ right) ** 2) / 2 + np.sum(strengths * (left + left**2 / 2))
    assert result.objective == pytest.approx(naive)
    assert (right <= highs).all()
    assert result.status == "converged"


def test_each_component_may_have_its_own_budget_and_regularizer():
    own = PerComponent({0: Monotone() + NonNegative()}, others=Box(0, 1))
    left, right = mfkit.solve(
        nmf(planted(), left=NonNegative() + TopK([3, 10, 30], per="component"), right=own), seed=0
    ).factors
    assert ((left > 0).sum(axis=0) <= [3, 10, 30]).all()
    assert (left[:, 2] > 0).sum() > 10
    assert np.diff(right[0]).min() >= -1e-12
    assert right[1:].max() <= 1


def test_nan_leaves_an_entry_of_a_fixed_factor_free():
    known = np.where(np.eye(3, 24) > 0, 1.0, np.nan)
    result = mfkit.solve(nmf(planted(), fixed={"right": known}), seed=0)
    np.testing.assert_array_equal(result.factors.right.diagonal(), 1)
    assert_descends(np.minimum.accumulate(result.history.objective))
    assert result.relative_error < 0.1


@pytest.mark.parametrize("own", [L1(0.2), mfkit.GroupLasso(0.2), MCP(0.2), Unimodal()], ids=repr)
def test_a_multiple_scales_the_value_and_the_step(own):
    x = own.project(np.random.default_rng(0).normal(size=(2, 7)))
    assert (2 * own).value(x) == pytest.approx(2 * own.value(x))
    np.testing.assert_allclose((2 * own).prox(x, 0.5), own.prox(x, 1.0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: L1(np.ones((3, 30))), r"'left'.*\(3, 30\)"),
        (lambda: L1(np.ones(3)), r"\[:, None\]"),
        (lambda: PerComponent({3: NonNegative()}), "'left'.*component 3"),
        (lambda: TopK([1, 2], per="component"), "'left'"),
        (lambda: Box(np.full((1, 3), 2.0), 3) + Box(0, 1), "'left'"),
    ],
)
def test_a_bad_regularizer_is_refused_before_the_first_iteration(build, message):
    with pytest.raises(ValueError, match=message):
        mfkit.solve(nmf(planted(), left=build()), max_iter=0)
