import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import mfkit
from mfkit import Bayesian, CoupledFactorization, Factor, Term
from mfkit.core import UnsupportedError


def planted(rows=150, seed=0, missing=0.1, units=1.0):
    """Two tables. Both have component 0, the first also has 1, and the second 2."""
    random = np.random.default_rng(seed)
    scores = random.standard_normal((rows, 3))
    truth = {
        "a": scores[:, :2] @ (random.standard_normal((2, 30)) * [[2], [1.3]]) + 7,
        "b": scores[:, ::2] @ (random.standard_normal((2, 20)) * [[2], [0.7]]),
    }
    scales = {k: units ** random.uniform(-1, 1, x.shape[1]) for k, x in truth.items()}
    noisy = {k: (x + 0.3 * random.standard_normal(x.shape)) * scales[k] for k, x in truth.items()}
    seen = {k: np.where(random.random(x.shape) < missing, np.nan, x) for k, x in noisy.items()}
    return seen, noisy


def models():
    random = np.random.default_rng(0)
    seen, whole = (each["a"][:40] for each in planted(missing=0.4))
    U, V, b = Factor("U", (40, 4)), Factor("V", (4, 30)), Factor("b", (1, 30))
    known, side = random.standard_normal((40, 2)), random.standard_normal((30, 5))
    listed = mfkit.Observed(scipy.sparse.csr_array(np.nan_to_num(seen)))
    return {
        "dense": [Term(whole, U @ V)],
        "gaps": [Term(seen, U @ V + b + Factor("c", (40, 1)))],
        "observed": [Term(listed, U @ V + b)],
        "sparse": [Term(scipy.sparse.csr_array(whole * (whole > 8)), U @ V)],
        "weights": [Term(whole, U @ V + b, weights=random.random(whole.shape))],
        "covariates": [Term(seen, U @ V + known @ Factor("B", (2, 30)) + b)],
        "side information": [Term(seen, U @ (V + Factor("S", (4, 5)) @ side.T) + b)],
        "few covariates inside": [Term(seen, (U + known @ Factor("B", (2, 4))) @ V + b)],
        "second table": [Term(seen, U @ V + b), Term(side, V.T @ Factor("G", (4, 5)))],
    }


@pytest.mark.parametrize("noise", ["column", "term"])
@pytest.mark.parametrize("name", list(models()))
def test_the_bound_never_falls(name, noise):
    problem = Bayesian(CoupledFactorization(models()[name]), noise=noise)
    # With covariates inside the product, the last tenth of a per cent takes a thousand sweeps.
    result = mfkit.solve(problem, seed=0, tol=1e-4 if "inside" in name else 1e-5)
    assert result.status == "converged"
    assert result.n_iter > 5
    assert np.diff(result.history.objective).max() <= 0


def test_the_bound_is_the_naive_one():
    data = planted(rows=12, missing=0.2)[0]["b"][:, :6]
    result = mfkit.solve(Bayesian(mfkit.Factorization(data, 1), noise="term"), seed=0)
    saved, known, bound, moments = result.posterior, ~np.isnan(data), 0.0, []
    for name, mean in zip(["left", "right"], map(np.ravel, result.factors), strict=True):
        variances = saved[f"basis/{name}"].item() ** 2 * saved[f"spreads/{name}"][0]
        priors = saved[f"prior/{name}"][0, 0] * saved[f"units/{name}"]
        bound -= np.sum((mean**2 + variances) / priors - 1 - np.log(variances / priors)) / 2
        moments.append(mean**2 + variances)
    squares = data**2 - 2 * data * np.outer(*result.factors) + np.outer(*moments)
    noise = result.noise[0][0]
    bound -= np.sum(squares[known] / noise + np.log(2 * np.pi * noise)) / 2
    assert result.objective == pytest.approx(-bound, rel=1e-9)


def test_predictions_are_close_to_those_of_a_gibbs_sampler():
    random = np.random.default_rng(0)
    data = planted(rows=25, missing=0.2)[0]["b"][:, :12]
    result = mfkit.solve(Bayesian(mfkit.Factorization(data, 2), noise="term"), seed=0)
    saved, noise, draws = result.posterior, result.noise[0][0], []
    known, values = ~np.isnan(data), np.nan_to_num(data)

    def draw(name, other, known, values):
        prior = saved[f"prior/{name}"][:, 0] * saved[f"units/{name}"][0]
        covariance = np.linalg.inv(
            np.einsum("ij,jk,jl->ikl", known, other, other) / noise + np.diag(1 / prior)
        )
        mean = covariance @ (values @ other / noise)[..., None]
        return (mean + np.linalg.cholesky(covariance) @ random.standard_normal(mean.shape))[..., 0]

    right = result.factors.right.T
    for _ in range(3000):
        left = draw("left", right, known, values)
        right = draw("right", left, known.T, values.T)
        draws.append(left @ right.T)
    means, deviations = result.predict(
        Factor("left", (25, 2)) @ Factor("right", (2, 12)), None, True
    )
    assert np.abs((means - np.mean(draws, axis=0)) / np.std(draws, axis=0)).mean() < 0.1
    assert np.median(deviations / np.std(draws, axis=0)) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("units", [1.0, 1e6])
def test_planted_components_go_to_their_tables_in_any_units(units):
    seen, whole = planted(units=units)
    model = mfkit.MultiViewMF(random_state=0).fit(seen)
    used = sorted(map(tuple, (model.explained_ > 0.01).to_numpy().tolist()))
    assert used == [(False, True), (True, False), (True, True)]
    means, deviations = model.predict(seen, return_std=True)
    inside = (np.abs(means["a"] - whole["a"]) < 1.96 * deviations["a"])[np.isnan(seen["a"])]
    assert 0.9 < inside.mean() < 0.99


def test_a_sample_may_lack_a_table():
    seen, whole = planted()
    seen["b"][:30] = np.nan
    model = mfkit.MultiViewMF(random_state=0).fit({k: x[:120] for k, x in seen.items()})
    means, deviations = model.predict({"a": seen["a"][120:]}, return_std=True)
    errors = means["b"] - whole["b"][120:]
    assert errors.std() < 0.6 * whole["b"].std()
    assert (errors / deviations["b"]).std() == pytest.approx(1, abs=0.3)
    one = pickle.loads(pickle.dumps(model)).transform({"a": seen["a"][120:121]})
    np.testing.assert_allclose(one, model.transform({"a": seen["a"][120:]})[:1], atol=1e-6)


def test_new_rows_of_one_factor_are_exact_and_say_so():
    data = planted(missing=0.2)[0]["b"]
    fitted = mfkit.solve(Bayesian(mfkit.Factorization(data, 4)), seed=0, tol=1e-10, max_iter=5000)
    again = Bayesian(mfkit.Factorization(data[:20], 4)).on_new_rows(fitted)
    assert again.status == "converged"
    np.testing.assert_allclose(again.factors.left, fitted.factors.left[:20], atol=1e-3)


def test_labels_in_another_order_are_refused_with_the_names_of_the_tables():
    frames = {k: pd.DataFrame(x).rename(index=str) for k, x in planted()[0].items()}
    with pytest.raises(ValueError, match=r"data of 'b' .* another order than the data of 'a'"):
        mfkit.MultiViewMF(2).fit({"a": frames["a"], "b": frames["b"][::-1]})


def test_the_limit_on_the_rank_rises_until_components_are_left_over():
    random = np.random.default_rng(0)
    data = random.standard_normal((200, 20)) @ random.standard_normal((20, 80))
    data += 0.1 * random.standard_normal(data.shape)
    assert mfkit.MultiViewMF(random_state=0).fit({"a": data}).n_components_ == 20


def test_noise_has_no_components():
    noise = np.random.default_rng(0).standard_normal((100, 20))
    model = mfkit.MultiViewMF(random_state=0).fit({"a": noise[:, :8], "b": noise[:, 8:]})
    assert model.transform({"a": noise[:, :8]}).shape == (100, 0)
    assert mfkit.MatrixCompletion("auto", random_state=0).fit(noise).n_components_ == 0


def test_constant_columns_and_exact_data_stay_finite():
    data = np.c_[np.outer(np.arange(30.0) % 7, np.arange(1, 9)), np.full(30, 3.0), np.zeros(30)]
    means, deviations = mfkit.MultiViewMF(random_state=0).fit({0: data}).predict({0: data}, True)
    np.testing.assert_allclose(means[0], data, atol=1e-2)
    assert np.isfinite(deviations[0]).all()


def test_completion_needs_no_scaling():
    seen, whole = (each["a"] for each in planted(units=1e4))
    model = mfkit.MatrixCompletion("auto", random_state=0).fit(seen)
    assert model.n_components_ == 2
    assert ((model.transform(seen) - whole).std(axis=0) < 0.3 * whole.std(axis=0)).all()
    rows, columns = np.nonzero(np.isnan(seen))
    means, deviations = model.predict_entries(rows, columns, return_std=True)
    assert ((means - whole[rows, columns]) / deviations).std() == pytest.approx(1, abs=0.15)


def test_a_saved_result_is_as_sure_as_it_was(tmp_path):
    (term,) = terms = models()["covariates"]
    result = mfkit.solve(problem := Bayesian(CoupledFactorization(terms)), seed=0)
    mfkit.save(result, tmp_path / "fit.npz")
    whole, at = result.predict(problem, return_std=True), ([1, 5], [2, 0])
    loaded = mfkit.load(tmp_path / "fit.npz").predict(term, at, return_std=True)
    np.testing.assert_allclose(loaded, [x[*at] for x in whole])
    assert (mfkit.explain(problem, result)[0] > 0.01).sum() == 2


def test_other_models_are_refused_with_what_would_work():
    data, U, V = planted()[1]["a"], Factor("U", (150, 2)), Factor("V", (2, 30))
    for problem, cause in [
        (mfkit.Factorization(data, 2, left="nonnegative"), "free or under L2"),
        (mfkit.Factorization(data, 2, loss="huber"), "squared loss"),
        (CoupledFactorization([Term(data, U @ Factor("S", (2, 2)) @ V)]), "at most two"),
        (mfkit.SymmetricFactorization(np.eye(3), 1), "SymmetricFactorization"),
    ]:
        with pytest.raises(UnsupportedError, match=cause):
            Bayesian(problem)


@pytest.mark.parametrize("mean", [0, 8, 50, 2e4])
def test_a_covariate_is_found_at_any_distance_from_zero_and_one_new_row_keeps_it(mean):
    random = np.random.default_rng(0)
    age, effects = random.normal(mean, 10, (150, 1)), 0.1 * random.standard_normal((1, 30))
    data = planted()[1]["a"] + age @ effects

    def write(count):
        model = Factor("U", (count, 5)) @ Factor("V", (5, 30)) + Factor("b", (1, 30))
        return Bayesian(
            CoupledFactorization([Term(data[:count], model + age[:count] @ Factor("B", (1, 30)))])
        )

    result = mfkit.solve(write(150), seed=0)
    assert result.factors.V.any(axis=1).sum() == 2
    assert np.corrcoef(result.factors.B, effects)[0, 1] > 0.95
    one, five = (write(count).on_new_rows(result).factors.U[0] for count in (1, 5))
    np.testing.assert_allclose(one, five, atol=1e-6)
