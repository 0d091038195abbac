import numpy as np
import pytest

import mfkit
from mfkit import L2, Alternating, Factorization, NonNegative
from mfkit.core import UnsupportedError
from mfkit_standard import Balanced


@pytest.fixture
def data():
    random = np.random.default_rng(0)
    return random.normal(size=(40, 3)) @ random.normal(size=(3, 30))


def test_it_keeps_the_product_and_reaches_the_nuclear_norm(data):
    problem = Factorization(data, 3, left=L2(0.1), right=L2(0.4))
    plain, balanced = (
        mfkit.solve(problem, solver, seed=0, max_iter=1).factors
        for solver in (Alternating("anls"), Balanced(Alternating("anls")))
    )
    product = plain.left @ plain.right
    np.testing.assert_allclose(balanced.left @ balanced.right, product, atol=1e-9)
    penalty = (0.1 * np.sum(balanced.left**2) + 0.4 * np.sum(balanced.right**2)) / 2
    assert penalty == pytest.approx(np.sqrt(0.1 * 0.4) * np.linalg.norm(product, "nuc"))


def test_auto_completes_under_a_weak_penalty_in_few_iterations(data):
    gaps = np.where(np.random.default_rng(1).random(data.shape) < 0.4, np.nan, data)
    result = mfkit.solve(Factorization(gaps, 3, left=L2(1e-4), right=L2(1e-4)), seed=0, max_iter=80)
    assert result.status == mfkit.Status.CONVERGED
    assert result.objective == pytest.approx(1e-4 * np.linalg.norm(data, "nuc"), rel=1e-4)


def test_components_that_vanish_do_no_harm(data):
    problem = Factorization(data, 6, left=L2(1.0), right=L2(1.0))
    left, right = mfkit.solve(problem, Balanced(Alternating("anls")), seed=0, tol=1e-12).factors
    u, values, v = np.linalg.svd(data, full_matrices=False)
    np.testing.assert_allclose(left @ right, (u * np.maximum(values - 1, 0)) @ v, atol=1e-3)


def test_it_refuses_a_constraint_that_mixing_would_break(data):
    problem = Factorization(data, 3, left=L2(1.0) + NonNegative(), right=L2(1.0))
    with pytest.raises(UnsupportedError, match="under L2 alone"):
        mfkit.solve(problem, Balanced("hals"))
