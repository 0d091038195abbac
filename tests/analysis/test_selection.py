import os
import signal
import threading

import numpy as np
import pytest
import scipy.sparse

import mfkit
from helpers import assert_same_factors, nmf, planted

NONNEGATIVE = {"left": "nonnegative", "right": "nonnegative"}


def noisy(seed, rank=5):
    random = np.random.default_rng(seed)
    clean, noise = (
        random.random((80, rank)) @ random.random((rank, 60)),
        random.standard_normal((80, 60)),
    )
    return clean + 0.1 * np.linalg.norm(clean) / np.linalg.norm(noise) * noise


@pytest.mark.parametrize("sides", [{}, NONNEGATIVE], ids=["free", "nonnegative"])
def test_a_planted_rank_is_found_under_noise_in_nine_of_ten_seeds(sides):
    options = {"repeats": 1, **sides}  # harder than with the default of three rounds, and quicker
    ranks = [mfkit.select_rank(noisy(s), range(3, 8), seed=s, **options).rank for s in range(10)]
    assert ranks.count(5) >= 9


def test_sparse_gapped_and_exact_data_give_their_rank():
    blocks = np.kron(np.eye(3), np.ones((20, 15))) * np.random.default_rng(0).uniform(1, 2, (60, 1))
    gapped = np.where(np.random.default_rng(0).random((80, 60)) < 0.2, np.nan, noisy(0, 3))
    for data in (
        scipy.sparse.csr_array(blocks),
        gapped,
        mfkit.Observed(scipy.sparse.csr_array(np.nan_to_num(gapped))),
    ):
        selection = mfkit.select_rank(data, [1, 2, 3, 4], seed=0, **NONNEGATIVE)
        assert (selection.rank, selection.errors.shape) == (3, (4, 3))


def test_restarts_do_not_depend_on_the_threads_and_put_the_best_first():
    serial, parallel = (
        mfkit.restarts(nmf(planted(), 5), 5, seed=0, n_jobs=n, max_iter=30) for n in (1, 2)
    )
    assert_same_factors(serial.best.factors, parallel.best.factors, 0)
    assert (np.diff([result.objective for result in serial.results]) > 0).all()


def test_real_components_are_stable_and_those_that_fit_noise_are_not():
    blocks = np.kron(np.eye(3), np.ones((20, 15))) + 0.3 * np.random.default_rng(0).random((60, 45))
    assert mfkit.restarts(nmf(blocks, 3), 6, seed=0).stability.min() > 0.99
    assert mfkit.restarts(nmf(blocks, 9), 6, seed=0).stability.min() < 0.9


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_during_restarts_returns_the_runs_that_had_begun_and_stops_them(n_jobs):
    once, before = iter([signal.SIGINT]), threading.active_count()

    def press(state):
        for number in once if state.n_iter == 50 else ():
            os.kill(os.getpid(), number)

    runs = mfkit.restarts(nmf(planted()), 5, n_jobs=n_jobs, tol=0, max_time=60, callback=press)
    assert [result.status for result in runs.results] == ["interrupted"] * n_jobs
    assert runs.best.history.time[-1] < 60
    assert threading.active_count() == before


def test_ctrl_c_is_passed_on_where_half_an_answer_would_mislead(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    data = planted()
    model = mfkit.NMF(3, tol=0, max_iter=2).fit(data)
    monkeypatch.setattr(mfkit.Alternating, "sweep", interrupt)
    for call in (lambda: mfkit.select_rank(data, [1, 2]), lambda: model.transform(data)):
        with pytest.raises(KeyboardInterrupt):
            call()
