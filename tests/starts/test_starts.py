import numpy as np
import pytest

import mfkit
from helpers import nmf, planted
from mfkit import NonNegative, TopK

A = planted()


@pytest.mark.parametrize("left", [NonNegative(), NonNegative() + TopK(4)])
def test_the_random_start_is_balanced_and_best_scaled(left):
    x, y = mfkit.solve(nmf(A, left=left), init="random", seed=0, max_iter=0).factors
    np.testing.assert_allclose(np.linalg.norm(x, axis=0), np.linalg.norm(y, axis=1))
    assert np.vdot(A, x @ y) == pytest.approx(np.vdot(x @ y, x @ y))


def test_nndsvd_takes_the_larger_half_of_each_singular_pair():
    u, values, v = np.linalg.svd(A)
    x, y = mfkit.solve(nmf(A), init="nndsvd", seed=0, max_iter=0).factors
    for k in range(3):
        halves = [np.outer(np.maximum(s * u[:, k], 0), np.maximum(s * v[k], 0)) for s in (1, -1)]
        expected = values[k] * max(halves, key=np.linalg.norm)
        np.testing.assert_allclose(np.outer(x[:, k], y[k]), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("init", "share"), [("nndsvda", 1), ("nndsvdar", 0.01 * (2 / np.pi) ** 0.5)]
)
def test_nndsvd_fills_only_its_zeros_and_at_the_stated_size(init, share):
    plain, filled = (
        np.hstack([x.ravel() for x in mfkit.solve(nmf(A), init=name, seed=0, max_iter=0).factors])
        for name in ("nndsvd", init)
    )
    np.testing.assert_allclose(filled[plain > 0], plain[plain > 0])
    assert filled[plain == 0].mean() == pytest.approx(share * A.mean(), rel=0.25)


@pytest.mark.parametrize("init", ["random", "nndsvd", "spa"])
def test_topics_that_sum_to_one_fit_as_well_as_free_ones(init):
    """Any nonnegative components can be scaled to sum to 1, so the constraint costs nothing."""
    random = np.random.default_rng(0)
    counts = random.random((41, 3)) @ random.random((3, 12)) + 0.02 * random.random((41, 12))
    free, topics = (
        mfkit.solve(
            mfkit.Factorization(
                counts, 3, left="nonnegative", right=right, loss="kullback-leibler"
            ),
            init=init,
            seed=0,
            max_iter=200,
        )
        for right in ("nonnegative", mfkit.Simplex())
    )
    assert topics.objective < 1.1 * free.objective
