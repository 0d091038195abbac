import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import mfkit
from helpers import planted
from mfkit import L1, L2, Factor, FactorModel, Term


def plain(X, rank=2, strength=0.1):
    U = Factor("U", (X.shape[0], rank), regularizer=L2(strength))
    return [Term(X, U @ Factor("V", (rank, X.shape[1]), regularizer=L2(strength)))]


def supervised(X, y, rank=3, strength=1.0):
    U = Factor("U", (len(X), rank), regularizer=L2(strength))
    V = Factor("V", (rank, X.shape[1]), regularizer=L2(strength))
    C = Factor("C", (rank, y.shape[1]), regularizer=L2(strength))
    return [Term(X, U @ V), Term(y, U @ C, loss="logistic")]


def views(X, rank=3):
    U = Factor("U", (len(X["a"]), rank), regularizer=L2(0.1))
    return [
        Term(x, U @ Factor(name, (rank, x.shape[1]), regularizer=L2(0.1))) for name, x in X.items()
    ]


def ridge(rows, components, strength):
    gram = components @ components.T + strength * np.eye(len(components))
    return np.linalg.solve(gram, components @ np.asarray(rows).T).T


@pytest.mark.filterwarnings("ignore::mfkit.FitWarning")
@parametrize_with_checks([FactorModel(plain, random_state=0)])
def test_the_conventions_of_scikit_learn(estimator, check):
    check(estimator)


def test_new_rows_are_a_ridge_regression_whatever_their_batch():
    data = planted(24, 24)  # square, so that sizes cannot tell the axes apart
    model = FactorModel(plain, rank=3, random_state=0).fit(data)
    expected = ridge(new := planted(9, 24, seed=1), model.result_.factors.V, 0.1)
    np.testing.assert_allclose(model.transform(new), expected, atol=1e-8)
    np.testing.assert_allclose(model.transform(new[:1]), expected[:1], atol=1e-8)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(model)).transform(new), expected, atol=1e-8
    )
    np.testing.assert_array_equal(clone(model).fit_transform(data), model.transform(data))


def test_a_supervised_model_is_tuned_in_a_pipeline():
    X, y = load_wine(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), FactorModel(supervised, random_state=0))
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, {"factormodel__rank": [1, 4]}, cv=folds, n_jobs=2)
    probabilities = search.fit(X[::2], y[::2] == 1).predict(X[1::2])
    assert search.best_params_ == {"factormodel__rank": 4}
    assert probabilities.shape == (89,)
    assert np.mean((probabilities > 0.5) == (y[1::2] == 1)) > 0.85


def test_new_rows_may_lack_a_table_and_may_be_a_frame_of_two_levels():
    data = planted(40, 24)
    tables = {"a": pd.DataFrame(data[:, :10]), "b": pd.DataFrame(data[:, 10:])}
    model = FactorModel(views, random_state=0).fit(tables)
    expected = ridge(tables["b"], model.result_.factors.b, 0.1)
    np.testing.assert_allclose(model.transform({"b": tables["b"]}), expected, atol=1e-6)
    framed = clone(model).set_output(transform="pandas").fit_transform(pd.concat(tables, axis=1))
    np.testing.assert_allclose(framed, model.transform(tables), atol=1e-6)
    with pytest.raises(ValueError, match="'c' was not fitted"):
        model.transform({"c": tables["b"]})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (FactorModel(lambda X: None), "list of terms"),
        (FactorModel(lambda X: [Term(X, np.ones((len(X), 1)) @ Factor("b", (1, 24)))]), "along"),
        (FactorModel(plain, rnak=2), "rank"),
        (FactorModel(lambda X, tol=1: plain(X)), "clashes"),
    ],
)
def test_a_bad_model_is_refused_by_its_cause(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(planted())


def test_the_options_of_a_regularizer_are_parameters():
    model = mfkit.NMF(2, regularizer_H=(given := L1(0.1)))
    assert model.set_params(regularizer_H__strength=0.7).regularizer_H.strength == 0.7
    assert model.get_params()["regularizer_H__strength"] == 0.7
    assert given.strength == 0.1


def test_a_sample_weight_is_a_repeated_row():
    data, counts = planted(), np.arange(30) % 3
    fits = [mfkit.NMF(1, tol=1e-12, random_state=0) for _ in range(2)]
    fits[0].fit(data, sample_weight=counts), fits[1].fit(data.repeat(counts, axis=0))
    a, b = (x.components_ / np.linalg.norm(x.components_) for x in fits)
    np.testing.assert_allclose(a, b, atol=1e-5)


def test_one_new_row_does_not_refit_the_offsets():
    def write(X, y):
        U = Factor("U", (len(X), 3), regularizer=L2(0.1))
        V, C = (Factor(name, (3, n), regularizer=L2(0.1)) for name, n in [("V", 24), ("C", 1)])
        return [Term(X, U @ V + Factor("b", (1, 24))), Term(y, U @ C + Factor("c", (1, 1)))]

    model = FactorModel(write, random_state=0).fit(data := planted() + 5, data[:, 0] + 9)
    np.testing.assert_allclose(model.predict(data[:1]), model.predict(data)[:1])
    np.testing.assert_allclose(model.transform(data[:1]), model.transform(data)[:1], atol=1e-9)
