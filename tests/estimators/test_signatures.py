"""The consensus of several runs, and assignment to a dictionary."""

import itertools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import cosine_similarity

import mfkit
from helpers import nmf
from mfkit import L0, NMF, Alternating, NonNegative, assign
from mfkit_standard import Online


def draw_tumours():
    random = np.random.default_rng(0)
    catalogue = random.dirichlet([0.5] * 40, 12)
    exposures = np.pad(random.uniform(300, 2000, (25, 3)), ((0, 0), (0, 9)))
    tumours = random.poisson(exposures @ catalogue)
    mixed = random.poisson(3000 * random.dirichlet([0.3] * 3, 60) @ catalogue[:3])
    return catalogue, exposures, tumours, mixed


CATALOGUE, EXPOSURES, TUMOURS, MIXED = draw_tumours()
TYPES = [f"type {j}" for j in range(40)]


def test_the_consensus_outvotes_a_best_run_that_has_a_stray_component():
    runs = mfkit.restarts(nmf(MIXED), 6, seed=0)
    runs.best.factors.right[0] = 50 * np.eye(40)[0]
    left, right = runs.consensus.factors
    assert cosine_similarity(CATALOGUE[:3], right).max(axis=1).min() > 0.99
    refitted = [scipy.optimize.nnls(right.T, row)[0] for row in MIXED]
    np.testing.assert_allclose(left, refitted, atol=1e-2 * left.max())
    np.testing.assert_equal(pickle.loads(pickle.dumps(runs)).consensus.factors.right, right)


def test_the_better_of_two_runs_counts_twice_and_gives_the_scale():
    runs = mfkit.restarts(nmf(np.eye(2), 1), 2, seed=0)  # which any direction fits as well
    for result, component in zip(runs.results, [[5.0, 0], [0, 7.0]], strict=True):
        result.factors.right[0] = component
    np.testing.assert_allclose(runs.consensus.factors.right, np.sqrt(5) * np.array([[2, 1]]))


def test_the_consensus_keeps_opposite_components_apart_if_their_weights_are_nonnegative():
    weights = np.kron(np.eye(3), np.arange(1.0, 5)[:, None])
    right = np.array([[1.0, 2, 0, 0], [-1, -2, 0, 0], [0, 0, 3, 1]])
    problem = mfkit.Factorization(weights @ right, 3, left=NonNegative())
    runs = mfkit.restarts(problem, 3, init=(weights, right), max_iter=5)
    runs.results[-1].factors.right[:, 0] += 0.01
    np.testing.assert_allclose(runs.consensus.factors.right, right, atol=0.01)


def test_the_consensus_takes_a_component_and_its_negative_for_one_if_both_factors_are_free():
    problem = mfkit.Factorization(MIXED, 1)
    runs = mfkit.restarts(problem, 4, seed=0)
    for result in runs.results[1:3]:
        for factor in result.factors:
            factor *= -np.sign(result.factors.right.sum() * runs.best.factors.right.sum())
    np.testing.assert_allclose(runs.consensus.factors.right, runs.best.factors.right, rtol=1e-3)


def test_runs_have_a_consensus_and_pickle_though_their_solver_cannot_fix_a_factor():
    runs = mfkit.restarts(nmf(MIXED), 2, solver=Online(), seed=0, max_iter=20)
    left, right = pickle.loads(pickle.dumps(runs)).consensus.factors
    refitted = [scipy.optimize.nnls(right.T, row)[0] for row in MIXED]
    np.testing.assert_allclose(left, refitted, atol=1e-2 * left.max())


def test_nmf_keeps_the_consensus_and_says_when_its_runs_were_cut_short():
    model = NMF(3, n_init=4, consensus=True, max_iter=1000, random_state=0).fit(MIXED)
    assert cosine_similarity(CATALOGUE[:3], model.components_).max(axis=1).min() > 0.99
    assert model.stability_.min() > 0.95
    with pytest.warns(ConvergenceWarning, match="iterations 3 reached"):
        model.set_params(max_iter=3).fit(MIXED)
    with pytest.raises(ValueError, match="n_init above 1"):
        NMF(3, consensus=True).fit(MIXED)


def test_the_stability_curve_falls_past_the_planted_rank():
    plt.switch_backend("agg")
    runs = [mfkit.restarts(nmf(MIXED, rank), 3, seed=0, max_iter=100) for rank in (7, 3)]
    figure = mfkit.plot.stability_curve(runs)
    ranks, stability = figure.axes[0].lines[0].get_data()
    plt.close(figure)
    assert list(ranks) == [3, 7]
    assert stability[0] > stability[1] + 0.05


@pytest.mark.parametrize("loss", ["kullback-leibler", "squared"])
def test_assign_leaves_out_the_absent_signatures(loss):
    found = assign(TUMOURS, CATALOGUE, loss=loss)
    assert found[:, 3:].sum() < 0.005 * found.sum()
    assert np.mean(found[:, 3:] > 0) < 0.05
    assert np.abs(found - EXPOSURES).sum() < 0.06 * EXPOSURES.sum()


def test_assign_is_exact_without_noise_and_takes_an_empty_row():
    exposures = np.vstack([EXPOSURES[:3], np.zeros(12)])
    np.testing.assert_allclose(assign(exposures @ CATALOGUE, CATALOGUE), exposures, rtol=1e-6)


def test_assign_matches_columns_by_label():
    tumours = pd.DataFrame(TUMOURS[:3], list("xyz"), TYPES)
    catalogue = pd.DataFrame(CATALOGUE, list("ABCDEFGHIJKL"), TYPES).iloc[:, ::-1]
    expected = pd.DataFrame(assign(TUMOURS[:3], CATALOGUE), tumours.index, catalogue.index)
    pd.testing.assert_frame_equal(assign(tumours, catalogue), expected)
    for wrong, message in [
        (catalogue.iloc[:, 1:], "dictionary lacks 1 .* 'type 39'"),
        (catalogue.assign(other=0.0), "data lacks 1 .* 'other'"),
        (catalogue.T, "Transpose"),
        (CATALOGUE.T, "Transpose"),
        (-catalogue, "negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            assign(tumours, wrong)


@pytest.mark.filterwarnings("ignore:.*vanished")
def test_stepwise_finds_the_subsets_that_an_exhaustive_search_does():
    entries, rows, price = CATALOGUE[:6], TUMOURS[:8].astype(float), 200.0
    problem = mfkit.Factorization(rows, 6, left=NonNegative() + L0(price), fixed={"right": entries})
    subsets = [list(x) for size in range(1, 7) for x in itertools.combinations(range(6), size)]
    best = sum(
        min(scipy.optimize.nnls(entries[x].T, row)[1] ** 2 / 2 + price * len(x) for x in subsets)
        for row in rows
    )
    assert mfkit.solve(problem, Alternating("stepwise"), seed=0).objective == pytest.approx(best)
