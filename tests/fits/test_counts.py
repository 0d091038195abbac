"""Overdispersed counts: the loss on sparse data, its dispersions, size factors and labels."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from numpy.random import default_rng

import mfkit
from helpers import nmf
from mfkit.fits.sparse_counts import SparseCountsFit
from mfkit.losses import NegativeBinomial

LEFT, RIGHT = default_rng(10).gamma(1, 1, (300, 5)), default_rng(11).gamma(0.5, 1, (5, 270))
DISPERSIONS = default_rng(12).choice([0.5, 8.0], 270)
MEANS = LEFT @ RIGHT
COUNTS = (
    default_rng(13)
    .negative_binomial(DISPERSIONS, DISPERSIONS / (DISPERSIONS + MEANS))
    .astype(float)
)


@pytest.mark.parametrize("size", [3.0, 1e-4, DISPERSIONS], ids=["one", "tiny", "each"])
def test_the_loss_on_sparse_counts_is_scipys_likelihood_with_its_gradient(size):
    problem = nmf(scipy.sparse.csr_array(COUNTS), 5, loss=NegativeBinomial(size))
    assert isinstance(problem.fit, SparseCountsFit)
    point = problem.as_point((LEFT, RIGHT))
    best, own = (
        scipy.stats.nbinom.logpmf(COUNTS, size, size / (size + x)) for x in (COUNTS, MEANS)
    )
    objective, error, _ = problem.evaluate(point)
    assert objective == pytest.approx((best - own).sum())
    assert error == pytest.approx(np.linalg.norm(COUNTS - MEANS) / np.linalg.norm(COUNTS))
    slopes = (COUNTS + size) / (MEANS + size) - COUNTS / MEANS
    for side, expected in enumerate([RIGHT @ slopes.T, LEFT.T @ slopes]):
        gradient = problem.model(point, side).gradient(point[side])
        np.testing.assert_allclose(gradient, expected, atol=1e-8)


def test_each_columns_dispersion_is_estimated():
    found = NegativeBinomial.estimate(scipy.sparse.csr_array(COUNTS), (LEFT, RIGHT)).dispersion
    for planted in (0.5, 8.0):
        assert np.median(found[planted == DISPERSIONS]) == pytest.approx(planted, rel=0.25)
    with pytest.raises(ValueError, match="do not multiply"):
        NegativeBinomial.estimate(COUNTS, (LEFT[1:], RIGHT))


def test_an_anndata_with_size_factors_comes_back_labelled_also_from_a_file(tmp_path):
    cells = anndata.AnnData(scipy.sparse.csr_matrix(COUNTS[:40, :30]))
    cells.obs_names, cells.var_names = [f"c{i}" for i in range(40)], [f"g{j}" for j in range(30)]
    W = mfkit.Factor("W", (40, 2), regularizer="nonnegative")
    H = mfkit.Factor("H", (2, 30), regularizer="nonnegative")
    sizes, loss = np.linspace(0.5, 2, 40)[:, None], NegativeBinomial(DISPERSIONS[:30])
    problem = mfkit.CoupledFactorization([mfkit.Term(cells, sizes * (W @ H), loss=loss)])
    result = mfkit.solve(problem, seed=0, max_iter=5)
    means = sizes * (result.factors.W @ result.factors.H)
    assert result.objective == pytest.approx(loss.value(COUNTS[:40, :30], means).sum())
    mfkit.save(result, tmp_path / "cells.npz")
    for each in (result, mfkit.load(tmp_path / "cells.npz")):
        usage, programs = each.labelled()
        pd.testing.assert_frame_equal(usage, pd.DataFrame(result.factors.W, cells.obs_names))
        assert list(programs.columns) == list(cells.var_names)
