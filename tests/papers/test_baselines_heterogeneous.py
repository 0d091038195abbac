"""JIVE, perPCA and robust JIVE, against planted parts and against their own optimality."""

import numpy as np
import pytest

import mfkit
from examples.baselines import mfkit_baselines
from examples.papers.hmf import Planted
from helpers import iterates, planted_sources, projector, subspace_error


@pytest.fixture(autouse=True)
def _baselines(_own_registry):
    mfkit_baselines.register()


@pytest.mark.parametrize("solver", ["jive", "perpca"])
def test_the_least_squares_baselines_find_the_planted_subspaces_from_a_random_start(solver):
    sources, *truth = planted_sources((2, 1, 2, 2))
    problem = mfkit.HeterogeneousFactorization(sources, 2, unique_rank=[2, 1, 2, 2])
    factors = mfkit.solve(problem, solver, init="random", seed=0, max_iter=150).factors
    assert subspace_error(factors, *truth) < 1e-8


def test_jive_ends_at_the_leading_eigenvectors_of_each_part_given_the_other():
    sources = planted_sources(missing=0.2, noise=0.5)[0]
    problem = mfkit.HeterogeneousFactorization(sources, 2)
    *_, factors = iterates(problem, "jive", 60, seed=0)

    def leading(matrix):
        return projector(np.linalg.eigh(matrix.T @ matrix)[1][:, -2:].T)

    zeroed, shared = np.nan_to_num(sources), projector(factors.shared)
    unique = projector(np.array(factors.unique))
    np.testing.assert_allclose(leading(np.vstack(zeroed - zeroed @ unique)), shared, atol=1e-6)
    np.testing.assert_allclose([leading(x - x @ shared) for x in zeroed], unique, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*never got below:mfkit.FitWarning")
def test_robust_jive_removes_the_gross_errors_that_mislead_jive():
    planted, random = Planted(3, 0), np.random.default_rng(0)
    spikes = random.choice([-20, 0, 20], planted.sources.shape, p=[0.01, 0.98, 0.01])
    problem = mfkit.HeterogeneousFactorization(planted.sources + spikes, 3)
    robust, plain = (
        planted.subspace_error(iterates(problem, solver, count, seed=0)[-1])
        for solver, count in [("robust-jive", 40), ("jive", 10)]
    )
    assert robust < plain / 30
