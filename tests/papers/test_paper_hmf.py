"""Every experiment of the heterogeneous factorization page, at a small size."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from examples.papers import hmf, hmf_cases
from examples.papers.page import Page


def run(experiment):
    """Return the rows of an experiment's one table by their first cell, with numbers for cells."""
    experiment(page := Page("hmf", quick=True))
    plt.close("all")
    (table,) = page.tables.values()
    rows = [list(row.values()) for row in table]
    return {name: [float(x.split()[0].rstrip(",")) for x in cells] for name, *cells in rows}


def test_hmf_converges_and_auto_needs_one_iteration_on_complete_sources():
    errors = np.array(list(run(hmf.convergence).values()))
    assert errors[:, :2].max() < 0.01 * 4 * 100 * 30 * 3  # of the smallest part's sum of squares
    assert errors[:, 2:].max() < 1e-15


def test_auto_recovers_what_reading_gaps_as_zeros_loses():
    table = run(hmf.missing_entries)
    assert max(table["`auto`"]) < 1e-12
    assert table["JIVE"] == sorted(table["JIVE"], reverse=True)
    assert table["perPCA"] == pytest.approx(table["JIVE"], rel=0.2)
    assert table["JIVE"][1] == pytest.approx(table["JIVE, published"][1], rel=0.5)


def test_annealing_is_what_recovers_mostly_missing_sources():
    table = run(hmf.mostly_missing)
    assert table["`auto`"][2] < 1e-8 < 1e-3 < table["`auto` without `Annealed`"][2]


def test_growth_has_a_time_for_each_solver():
    assert min(run(hmf.growth)["2"]) > 0


def test_the_penalized_fit_has_a_better_background_than_jive():
    table = run(hmf.video)
    assert list(table.values())[-1][0] < table["JIVE"][0] / 3


def test_frames_that_are_all_background_have_no_informed_unique_part():
    background = np.outer(np.arange(14.0), np.arange(21.0))
    shared, unique = hmf_cases.informed_parts(np.stack([background] * 2), background, 4)
    np.testing.assert_allclose(hmf_cases.as_frames(shared, (14, 21))[1], background, atol=1e-9)
    assert np.abs(unique).max() < 1e-9


def test_a_frame_becomes_a_column_for_each_patch_and_comes_back():
    frames = np.arange(2 * 14 * 21.0).reshape(2, 14, 21)
    sources = hmf_cases.as_sources(frames)
    np.testing.assert_array_equal(sources[1, :, 4], frames[1, 7:, 7:14].ravel())
    np.testing.assert_array_equal(hmf_cases.as_frames(sources, (14, 21)), frames)


def test_the_index_peaks_in_the_window_of_the_planted_shock():
    assert next(iter(run(hmf.stocks))) == "3"


@pytest.mark.parametrize("experiment", [hmf.ratings, hmf.autoencoders, hmf.autoencoder_as_printed])
def test_each_model_predicts_ratings_better_than_their_mean(experiment):
    from examples.papers.movielens import PlantedRatings

    assert max(row[0] for row in run(experiment).values()) < 0.9 * PlantedRatings().ratings.std()


def test_the_printed_algorithm_gets_a_step_and_an_error_for_each_share():
    assert all(
        0 < step <= 0.01 and 0 <= error < 12 for step, error, _ in run(hmf.as_printed).values()
    )
