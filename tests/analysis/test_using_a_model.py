"""Predicting, selecting, explaining and resampling, on models that are written as terms."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import expit

import mfkit
from helpers import nmf, objective, peak_bytes, planted, planted_sources
from mfkit import L2, CoupledFactorization, Factor, NonNegative, Term


def tables(seed=0, rows=60, noise=0.1):
    """Two tables with two components in common, and a third that only the first one has."""
    random = np.random.default_rng(seed)
    scores = random.standard_normal((rows, 3)) * [3, 2, 1]
    first, second = scores @ random.standard_normal((3, 14)), scores[:, :2] @ random.random((2, 9))
    return [x + 5 + noise * random.standard_normal(x.shape) for x in (first, second)]


def joint(data, rank=3, strength=0.5):
    U = Factor("U", (len(data[0]), rank), regularizer=L2(strength))
    return CoupledFactorization(
        [
            Term(
                x,
                U @ Factor(f"V{name}", (rank, x.shape[1]), regularizer=L2(strength))
                + Factor(f"b{name}", (1, x.shape[1])),
                name=name,
            )
            for name, x in zip("ab", data, strict=True)
        ]
    )


def solved(problem, seed=0):
    return mfkit.solve(problem, seed=seed, tol=1e-10, max_iter=5000)


def test_a_prediction_is_the_formula_also_from_a_loaded_result(tmp_path):
    random = np.random.default_rng(0)
    labels, known = random.random((20, 8)) < 0.5, random.random((20, 2))
    U, V = Factor("U", (20, 2), regularizer=L2(1)), Factor("V", (2, 8), regularizer=L2(1))
    model = U @ V + known @ Factor("B", (2, 8), regularizer=L2(1))
    problem = CoupledFactorization([term := Term(labels, model, loss="logistic")])
    mfkit.save(fitted := solved(problem), tmp_path / "fit.npz")
    u, v, b = fitted.factors
    for result in (fitted, mfkit.load(tmp_path / "fit.npz")):
        np.testing.assert_allclose(result.predict(model), u @ v + known @ b)
        np.testing.assert_allclose(result.predict(V.T @ V), v.T @ v)
        np.testing.assert_allclose(result.predict(term), expit(u @ v + known @ b))
        np.testing.assert_allclose(result.predict(problem), result.predict(term))
        at = [0, 19, 3], [7, 0, 3]
        np.testing.assert_allclose(result.predict(term, at), result.predict(term)[*at])


def test_several_terms_are_predicted_by_name():
    result = solved(problem := joint(tables()))
    found, own = result.predict(problem), result.factors
    assert list(found) == ["a", "b"]
    np.testing.assert_allclose(found["b"], own.U @ own.Vb + own.bb)


def test_predicting_entries_forms_no_table():
    data = mfkit.Observed(scipy.sparse.diags_array(np.sin(np.arange(1, 20_001))).tocsr())
    problem = mfkit.Factorization(data, 2, left=L2(1e-3), right=L2(1e-3))
    result = mfkit.solve(problem, seed=0, max_iter=0, init="random")
    assert peak_bytes(lambda: result.predict(problem, ([1, 2], [3, 4]))) < 5e6


def test_what_cannot_be_predicted_is_named():
    result = solved(problem := joint(tables()))
    with pytest.raises(ValueError, match="'Q'"):
        result.predict(Factor("Q", (60, 3)))
    with pytest.raises(ValueError, match="Bayesian"):
        result.predict(problem, return_std=True)
    with pytest.raises(ValueError, match="'U'"):
        result.predict(Factor("U", (61, 3)))
    for function in (mfkit.explain, mfkit.canonical, mfkit.bootstrap):
        with pytest.raises(ValueError, match="another problem"):
            function(nmf(planted()), result)


def test_select_finds_a_planted_rank_whatever_the_number_of_jobs():
    data, grid = tables(noise=0.3), {"rank": [1, 2, 3, 7], "strength": [0.3, 100]}
    one, two = (
        mfkit.select(lambda **x: joint(data, **x), grid, seed=0, n_jobs=n, max_iter=100)
        for n in (1, 2)
    )
    assert one.best == {"rank": 3, "strength": 0.3}
    np.testing.assert_allclose(one.losses, two.losses)
    assert list(one.table.columns) == ["rank", "strength", "mean", "standard_error"]
    assert one.table["mean"].min() == pytest.approx(0.3**2 / 2, rel=0.6)  # the noise alone


def test_select_takes_sources():
    sources = planted_sources(ranks=(1,) * 4, noise=0.1)[0]

    def build(unique_rank):
        return mfkit.HeterogeneousFactorization(sources, 2, unique_rank=unique_rank)

    assert mfkit.select(build, {"unique_rank": [0, 1, 4]}, seed=0).best == {"unique_rank": 1}


def test_select_refuses_a_grid_that_changes_the_scoring():
    with pytest.raises(ValueError, match="cannot be compared"):
        mfkit.select(lambda loss: nmf(planted(), loss=loss), {"loss": ["squared", "huber"]})
    with pytest.raises((TypeError, ValueError), match="rank"):
        mfkit.select(lambda rank: nmf(planted(), rank), {"rnak": [1]})
    with pytest.raises(ValueError, match="'c'"):
        mfkit.select(lambda rank: joint(tables(), rank), {"rank": [1]}, on=["c"])


def test_select_rank_heeds_weights():
    data, weights = planted(60, 40, noise=0.01), np.ones((60, 40))
    data[:, :8] += 30 * np.random.default_rng(0).random((60, 8))
    weights[:, :8] = 1e-9
    assert mfkit.select_rank(data, range(1, 6), weights=weights, seed=0).rank == 3


def test_explain_is_its_definition_and_does_not_depend_on_the_seed():
    problem = joint(data := tables())
    results = [mfkit.canonical(problem, solved(problem, seed)) for seed in range(3)]
    first, *others = (mfkit.explain(problem, result) for result in results)
    own = results[0].factors
    for k in range(3):
        rest = data[1] - own.bb
        alone = np.sum((rest - np.outer(own.U[:, k], own.Vb[k])) ** 2)
        assert first.loc[k, "b"] == pytest.approx(1 - alone / np.sum(rest**2))
    for other in others:
        pd.testing.assert_frame_equal(first, other, atol=1e-3, rtol=0)


@pytest.mark.parametrize("rotation", [None, "varimax"])
def test_canonical_keeps_the_predictions_and_forgets_the_start(rotation):
    problem = mfkit.Factorization(tables()[0], 3, left=L2(1.0), right=L2(1.0))
    fits = [mfkit.solve(problem, init="random", seed=seed, tol=1e-14) for seed in (0, 1)]
    forms = [mfkit.canonical(problem, fit, rotation=rotation) for fit in fits]
    np.testing.assert_allclose(forms[0].predict(problem), fits[0].predict(problem), atol=1e-9)
    np.testing.assert_allclose(forms[0].factors.right, forms[1].factors.right, atol=1e-3)
    assert objective(problem, forms[0].factors) <= fits[0].objective * (1 + 1e-12)


def test_canonical_keeps_constraints_and_known_components():
    problem = nmf(planted(), fixed={"right": {2: np.ones(24)}})
    left, right = mfkit.canonical(problem, solved(problem)).factors
    assert min(left.min(), right.min()) >= 0
    np.testing.assert_array_equal(right[2], 1)


def test_a_subspace_that_any_rotation_fits_is_stable():
    problem = mfkit.Factorization(tables()[0], 3, left=L2(1.0), right=L2(1.0))
    assert mfkit.restarts(problem, 3, seed=0, tol=1e-9).stability.min() > 0.999


def test_the_bootstrap_of_a_mean_has_the_textbook_width():
    data = np.random.default_rng(0).standard_normal((400, 3)) * [1, 2, 4]
    problem = CoupledFactorization([Term(data, np.ones((400, 1)) @ Factor("mean", (1, 3)))])
    low, high = mfkit.bootstrap(problem, solved(problem), count=300, seed=0).interval("mean")
    np.testing.assert_allclose((high - low)[0], 2 * 1.645 * data.std(axis=0) / 20, rtol=0.2)


def test_the_bootstrap_matches_components_and_surrounds_the_fit():
    problem = nmf(planted(80, 24))
    result = solved(problem)
    found = mfkit.bootstrap(problem, result, count=20, block=4, seed=0)
    np.testing.assert_array_equal(found.matched, 1)
    for name, own in result.factors._asdict().items():
        low, high = found.interval(name)
        assert np.mean((low <= own + 1e-9) & (own - 1e-9 <= high)) > 0.8
        assert 0 < np.mean(high - low) < 0.2 * own.mean()


def test_rows_that_are_tied_cannot_be_resampled():
    problem = nmf(planted(), left=NonNegative() + mfkit.Smooth(1.0), right=mfkit.Box(0, 1))
    with pytest.raises(ValueError, match=r"Smooth.* ties the rows"):
        mfkit.bootstrap(problem, mfkit.solve(problem, seed=0, max_iter=3))
