import pickle

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse
import xarray

import mfkit
from helpers import assert_descends, objective, peak_bytes
from mfkit import CP, CoupledFactorization, Factor, NonNegative, TensorFactorization, Term


def outer(factors):
    axes = "abcde"[: len(factors)]
    return anp.einsum(",".join(f"{x}r" for x in axes) + "->" + axes, *factors)


def planted(shape=(12, 9, 7), rank=2, seed=0):
    random = np.random.default_rng(seed)
    return outer(factors := [random.random((size, rank)) ** 2 for size in shape]), factors


def fitted(problem, **options):
    return mfkit.solve(problem, seed=0, **{"tol": 1e-9} | options)


LOSSES = {
    "squared": lambda x, p: (x - p) ** 2 / 2,
    "kullback-leibler": lambda x, p: x * anp.log((x + (x == 0)) / p) - x + p,
}


@pytest.mark.parametrize("shape", [(5, 4, 3), (3, 4, 2, 5), (2, 3, 2, 4, 3)])
@pytest.mark.parametrize("store", ["dense", "gaps", "weights", "sparse", "fibres", "observed"])
@pytest.mark.parametrize("loss", LOSSES)
def test_objectives_and_gradients_agree_with_autograd(shape, store, loss, monkeypatch):
    random = np.random.default_rng(0)
    data, weights = random.random(shape) * (random.random(shape) < 0.8), np.ones(shape)
    given, options = data, {}
    if store == "weights":
        options["weights"] = weights = random.random(shape)
    elif store in ("gaps", "observed"):
        weights, listed = data > 0, scipy.sparse.coo_array(data)
        given = np.where(weights, data, np.nan) if store == "gaps" else mfkit.Observed(listed)
    elif store != "dense":
        given = scipy.sparse.coo_array(data)
    if store == "fibres":
        monkeypatch.setattr("mfkit.data.tensors._MOST_FIBRES", 1)
    problem = TensorFactorization(given, 2, regularizers=NonNegative(), loss=loss, **options)
    factors = [random.random((size, 2)) + 0.1 for size in shape]
    naive = autograd.value_and_grad(lambda x: anp.sum(weights * LOSSES[loss](data, outer(x))))
    value, gradients = naive(factors)
    assert objective(problem, factors) == pytest.approx(value)
    point = problem.as_point(factors)
    for axis, gradient in enumerate(gradients):
        np.testing.assert_allclose(problem.model(point, axis).gradient(point[axis]).T, gradient)


@pytest.mark.parametrize("loss", ["squared", "kullback-leibler", "huber"])
@pytest.mark.parametrize("missing", [0, 0.4])
def test_a_planted_tensor_is_recovered(loss, missing):
    whole = planted()[0]
    data = np.where(np.random.default_rng(1).random(whole.shape) < missing, np.nan, whole)
    result = fitted(problem := TensorFactorization(data, 2, regularizers="nonnegative", loss=loss))
    np.testing.assert_allclose(result.predict(problem), whole, atol=2e-3)
    assert result.predict(problem, ([1], [2], [3])) == pytest.approx(whole[1, 2, 3], abs=2e-3)


@pytest.mark.parametrize("solver", ["hals", "anls", "palm", "gauss-newton", "auto"])
def test_named_solvers_descend(solver):
    problem = TensorFactorization(planted()[0], 2, regularizers=NonNegative())
    solver = mfkit.Alternating(solver) if solver in ("hals", "anls") else solver
    result = fitted(problem, solver=solver, init="random", max_iter=30)
    assert_descends(np.minimum.accumulate(result.history.objective))
    assert result.relative_error < 0.1


def test_a_table_recovers_a_tensor_that_is_too_gappy_alone():
    random = np.random.default_rng(0)
    whole, (scores, *_) = planted((150, 8, 7), 3)
    table = scores @ random.random((3, 15))
    hidden = random.random(whole.shape) < 0.95
    data, errors = np.where(hidden, np.nan, whole), []
    A, B, C = (
        Factor(x, (n, 3), regularizer="nonnegative")
        for x, n in zip("ABC", whole.shape, strict=True)
    )
    terms = [
        Term(data, CP(A, B, C)),
        Term(table, A @ Factor("V", (3, 15), regularizer="nonnegative")),
    ]
    for count in (1, 2):
        with pytest.warns(mfkit.FitWarning, match="no") if count == 1 else np.errstate():
            best = mfkit.restarts(CoupledFactorization(terms[:count]), 3, seed=0).best
        errors.append(np.linalg.norm((best.predict(terms[0]) - whole)[hidden]))
    assert errors[1] < 0.1 * np.linalg.norm(whole[hidden]) < errors[0] / 2


def test_all_that_follows_a_fit_takes_a_tensor(tmp_path):
    data = planted((30, 9, 7))[0] + 0.01 * np.random.default_rng(0).standard_normal((30, 9, 7))

    def build(rank):
        return TensorFactorization(data, rank, regularizers=NonNegative())

    assert mfkit.select(build, {"rank": [1, 2, 6]}, seed=0, repeats=1).best == {"rank": 2}
    runs = mfkit.restarts(problem := build(2), 3, seed=0, tol=1e-9)
    assert runs.stability.min() > 0.999
    assert runs.consensus.objective == pytest.approx(runs.best.objective, rel=1e-3)
    forms = [mfkit.canonical(problem, each) for each in runs.results]
    np.testing.assert_allclose(forms[0].factors[2], forms[1].factors[2], atol=1e-3)
    alone = outer([x[:, :1] for x in forms[0].factors])
    share = 1 - np.sum((data - alone) ** 2) / np.sum(data**2)
    assert mfkit.explain(problem, forms[0]).iloc[0, 0] == pytest.approx(share)
    low, high = mfkit.bootstrap(problem, forms[0], count=10, seed=0).interval("axis1")
    assert 0 < np.max(high - low) < 0.05
    mfkit.save(forms[0], tmp_path / "fit.npz")
    again = mfkit.load(tmp_path / "fit.npz").predict(pickle.loads(pickle.dumps(problem)))
    np.testing.assert_allclose(again, outer(forms[0].factors))


def test_the_rows_of_an_estimator_are_the_first_axis():
    def write(X):
        sizes = zip("ABC", X.shape, strict=True)
        return [Term(X, CP(*(Factor(x, (n, 2), regularizer="nonnegative") for x, n in sizes)))]

    data = planted()[0]
    model = mfkit.FactorModel(write, tol=1e-12, random_state=0).fit(data[:9])
    scores = model.transform(data[9:])
    np.testing.assert_allclose(outer([scores, *model.result_.factors[1:]]), data[9:], atol=1e-4)


def test_coordinates_become_labels():
    data = xarray.DataArray(planted((3, 4, 2))[0], dims=list("ijk"), coords={"k": ["u", "v"]})
    assert list(fitted(TensorFactorization(data, 1)).labelled()[2].index) == ["u", "v"]


def test_components_that_cancel_are_pointed_out():
    data = np.zeros((2, 2, 2))  # of rank 3, and the limit of tensors of rank 2
    data[0, 0, 1] = data[0, 1, 0] = data[1, 0, 0] = 1
    with pytest.warns(mfkit.FitWarning, match="cancel each other.*NonNegative"):
        fitted(TensorFactorization(data, 2))


def test_a_sparse_tensor_stays_sparse():
    where = np.random.default_rng(0).integers(2000, size=(3, 30_000))
    data = scipy.sparse.coo_array((np.ones(30_000), where), (2000,) * 3)

    def fit():
        problem = TensorFactorization(data, 3, regularizers="nonnegative", loss="kullback-leibler")
        assert_descends(np.minimum.accumulate(fitted(problem, max_iter=12).history.objective))

    fit()
    assert peak_bytes(fit) < 3e7
    with pytest.raises(ValueError, match="8,000,000,000 entries"):
        TensorFactorization(data, 3, loss="logistic")


def test_bad_input_names_the_factor_and_the_axis():
    data, (A, B, C) = planted()[0], (Factor(x, (n, 2)) for x, n in [("A", 12), ("B", 9), ("C", 7)])
    for build, message in [
        (lambda: Term(data[..., None], CP(A, B, C)), "3 factors, but its data has 4 axes"),
        (lambda: Term(data, CP(A, C, B)), "'C' has 7 rows, but axis 1"),
        (lambda: CP(A, B, Factor("D", (7, 3))), "'D' on axis 2 has rank 3"),
        (lambda: CP(A, B, A), "'A' stands twice"),
        (lambda: CP(A, B, C) @ A, "matrix product"),
        (lambda: A.T @ CP(A, B, C), "matrix product"),
        (lambda: mfkit.Factorization(data, 2), "TensorFactorization"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            build()
