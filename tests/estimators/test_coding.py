"""New rows against known components: each row's own best coefficients, or a warning."""

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

import mfkit
from helpers import planted
from mfkit import NMF, MatrixCompletion, Observed
from mfkit.estimators import coding
from mfkit.losses import BetaDivergence

LOUDNESS = np.geomspace(1e-5, 1e5, 30)[:, None]


def fitted(model, data):
    return model.set_params(tol=0, max_iter=60, random_state=0).fit(data)


def test_fit_transform_is_as_good_as_the_fit_on_a_spectrogram():
    time = np.arange(3000) / 8000
    sound = np.concatenate(
        [np.sin(pitch * time) * np.exp(-8 * time) for pitch in (1600, 2100, 3300)]
    )
    sound += 1e-4 * np.random.default_rng(0).standard_normal(sound.size)
    power = np.abs(scipy.signal.stft(sound, nperseg=128)[2].T) ** 2
    model = NMF(4, beta_loss="itakura-saito", tol=0, random_state=0)
    ratios = power / (model.fit_transform(power) @ model.components_)
    assert np.sum(ratios - np.log(ratios) - 1) < 1.01 * model.result_.objective


@pytest.mark.parametrize("beta", [0, 0.5, 1, 1.5, 2])
@pytest.mark.parametrize("gaps", [False, True])
def test_no_row_can_be_improved_however_loud_its_neighbours(beta, gaps):
    model = fitted(NMF(3, beta_loss=beta), planted())
    rows = planted(noise=0.3) * LOUDNESS
    known = np.random.default_rng(0).random(rows.shape) >= 0.2 * gaps
    codes = model.transform(np.where(known, rows, np.nan))
    for row, code, at in zip(rows / LOUDNESS, codes / LOUDNESS, known, strict=True):

        def loss(w, row=row, at=at):
            return BetaDivergence(beta).value(row, w @ model.components_)[at].sum()

        assert (
            loss(code) < 1.00001 * scipy.optimize.minimize(loss, code, bounds=[(0, None)] * 3).fun
        )


@pytest.mark.parametrize(
    "model",
    [
        mfkit.ReLUDecomposition(3),
        NMF(3, regularizer_W=mfkit.UnitBall(per="embedding")),
        NMF(3, beta_loss=1, regularizer_W=mfkit.Simplex(per="embedding")),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("error")
def test_a_row_gets_the_same_coefficients_alone_as_in_a_batch(model):
    data = np.maximum(planted() - 0.1, 0)
    rows = data * LOUDNESS**0.4
    together = fitted(model, data).transform(rows)
    for i in (0, 14, 29):
        alone = model.transform(rows[[i]])[0]
        np.testing.assert_allclose(together[i], alone, atol=1e-3 * np.abs(alone).max())


def test_running_out_of_iterations_is_not_silent(monkeypatch):
    model = fitted(NMF(3, regularizer_W=mfkit.UnitBall(per="embedding")), planted())
    monkeypatch.setattr(coding, "MAX_ITER", 2)
    with pytest.warns(ConvergenceWarning, match="30 of the rows did not converge"):
        model.transform(planted(seed=1))


@pytest.mark.parametrize("kind", [NMF, mfkit.ReLUDecomposition, MatrixCompletion])
@pytest.mark.filterwarnings("ignore:.*no data:mfkit.FitWarning")
def test_after_an_observed_fit_sparse_rows_list_their_known_entries_and_may_have_none(kind):
    ratings = scipy.sparse.csr_array(planted() * (np.random.default_rng(0).random((30, 24)) < 0.6))
    model = fitted(kind(2), Observed(ratings))
    np.testing.assert_array_equal(model.transform(ratings), model.transform(Observed(ratings)))
    nothing = model.mean_ + model.column_offsets_ if kind is MatrixCompletion else np.zeros(2)
    np.testing.assert_allclose(model.transform(scipy.sparse.csr_array((1, 24))), [nothing])
