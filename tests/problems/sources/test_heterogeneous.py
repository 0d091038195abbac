"""Regularizers, losses and anyone's updates on shared and unique factors."""

import dataclasses

import numpy as np
import pytest

import mfkit
from helpers import flattened, planted_sources, projector, subspace_error
from mfkit import L1, HeterogeneousFactorization, NonNegative
from mfkit.core import UnsupportedError

NONNEGATIVE = {f"{kind}_regularizer": NonNegative() for kind in ("shared", "unique", "scores")}


@pytest.mark.parametrize("loss", ["squared", "kullback-leibler"])
def test_nonnegative_sources_give_their_planted_shared_components(loss):
    random, programs = np.random.default_rng(0), np.kron(np.eye(5), np.ones(4))
    sources = [
        random.poisson(random.gamma(0.5, 60, (60, 3)) @ programs[[0, 1, 2 + i]]) for i in range(3)
    ]
    model = mfkit.HeterogeneousMF(2, 1, loss=loss, orthogonal=False, random_state=0, **NONNEGATIVE)
    assert min(x.min() for x in flattened(model.fit(sources).result_.factors)) >= 0
    assert np.abs(projector(model.shared_components_) - projector(programs[:2])).max() < 0.05
    scores = model.transform(sources[1], 1).shared_scores
    np.testing.assert_allclose(scores, model.shared_scores_[1], atol=0.05 * scores.max())


@pytest.mark.parametrize("solver", ["anls", "hals", "palm-na"])
def test_any_update_keeps_the_orthogonality_and_finds_the_planted_subspaces(solver):
    sources, *truth = planted_sources()
    factors = mfkit.solve(
        HeterogeneousFactorization(sources, 2), solver, init="projectors", seed=0
    ).factors
    assert subspace_error(factors, *truth) < 1e-6
    assert max(np.abs(unique @ factors.shared.T).max() for unique in factors.unique) < 1e-10


@pytest.mark.parametrize("solver", ["auto", "anls"])
def test_under_l2_no_move_along_the_constraint_gains(solver):
    sources = planted_sources((2, 1, 2), noise=0.5)[0]
    problem = HeterogeneousFactorization(sources, 2, unique_rank=1, l2=3.0)
    shared, *own = mfkit.solve(problem, solver, seed=0, tol=1e-12, max_iter=3000).factors

    def objective(shared):
        total = 1.5 * np.sum(shared**2)
        for source, unique, a, b in zip(sources, *own, strict=True):
            overlap = unique @ np.linalg.pinv(shared)
            unique, a = unique - overlap @ shared, a + b @ overlap
            total += np.sum((source - a @ shared - b @ unique) ** 2) / 2
            total += 1.5 * sum(np.sum(x**2) for x in (unique, a, b))
        return total

    step = 1e-5 * np.random.default_rng(0).standard_normal(shared.shape)
    assert abs(objective(shared + step) - objective(shared - step)) < 1e-6


def test_a_regularizer_on_the_shared_block_holds_together_with_the_orthogonality():
    sources = planted_sources(noise=0.1)[0]
    plain = HeterogeneousFactorization(sources, 2)
    blocks = [dataclasses.replace(plain.blocks[0], regularizer=NonNegative()), *plain.blocks[1:]]
    given = HeterogeneousFactorization(sources, 2, shared_regularizer="nonnegative")
    for problem in (given, plain.with_blocks(blocks)):
        factors = mfkit.solve(problem, seed=0, max_iter=20).factors
        assert factors.shared.min() >= 0
        assert np.abs(factors.unique[0] @ factors.shared.T).max() < 1e-10
        with pytest.raises(UnsupportedError, match="no regularizer but l2"):
            mfkit.solve(problem, "hmf")


@pytest.mark.parametrize(
    "options", [{"unique_regularizer": L1(1)}, {"scores_regularizer": "nonnegative"}]
)
def test_what_the_orthogonality_would_undo_is_refused(options):
    with pytest.raises(ValueError, match="orthogonal=False") as refusal:
        HeterogeneousFactorization(planted_sources()[0], 2, **options)
    assert refusal.type is mfkit.core.ConflictError


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "penalty", [{"shared_regularizer": L1(0.1)}, {"unique_regularizer": mfkit.L2(0.1)}]
)
def test_the_cures_that_the_warning_of_evasion_names_are_taken_and_end_it(penalty):
    def run(**options):
        problem = HeterogeneousFactorization(planted_sources()[0], 2, **penalty, **options)
        mfkit.solve(problem, seed=0, max_iter=1)

    with pytest.warns(
        mfkit.FitWarning, match="with l2=, or pass orthogonal=False and add UnitBall"
    ):
        run()
    run(l2=0.1)
    run(orthogonal=False, scores_regularizer=mfkit.UnitBall())
