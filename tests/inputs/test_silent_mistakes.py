"""Inputs on which a fit could be wrong without a word: labels, ids, and odd tables."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import xarray
from scipy.spatial.distance import cdist

import mfkit
from helpers import assert_same_factors, nmf, planted
from mfkit import L2, CoupledFactorization, Factor, Factorization, FitWarning, Observed, Term

TABLE = pd.DataFrame(planted(60, 12), [f"s{i}" for i in range(60)]).add_prefix("x")
GAPPED = TABLE.mask(np.random.default_rng(0).random(TABLE.shape) < 0.3)


def with_rows(rows):
    """Return each way to pair `TABLE` with something whose rows have these labels."""
    other, U = TABLE.set_axis(rows), Factor("U", (60, 2))
    links = pd.DataFrame(np.eye(60, k=1) + np.eye(60, k=-1), rows, rows)
    return {
        "terms": lambda: CoupledFactorization(
            [Term(TABLE, U @ Factor("V", (2, 12))), Term(other, U @ Factor("C", (2, 12)))]
        ),
        "weights": lambda: Factorization(TABLE, 2, weights=other),
        "fixed": lambda: Factorization(TABLE, 2, fixed={"left": other.iloc[:, :1]}),
        "graph": lambda: Factorization(TABLE, 2, left=mfkit.Graph(links, 1.0)),
        "start": lambda: mfkit.solve(
            Factorization(TABLE, 2), init=(other.iloc[:, :2], np.eye(2, 12)), max_iter=0
        ),
    }


@pytest.mark.parametrize("place", with_rows(TABLE.index))
def test_labels_in_another_order_are_refused_and_other_labels_pointed_out(place):
    with_rows(TABLE.index)[place]()
    with pytest.raises(ValueError, match="order"):
        with_rows(TABLE.index[::-1])[place]()
    for rows in ([*TABLE.index[1:], "extra"], range(60)):
        with pytest.warns(FitWarning, match="reindex"):
            with_rows(rows)[place]()


def completion(rows):
    return mfkit.MatrixCompletion(2, l2=0.1, random_state=0).fit(GAPPED.set_axis(rows))


def test_a_date_or_a_tuple_is_one_id_in_every_container():
    model = completion(days := pd.date_range("2024-01-01", periods=60))
    expected = model.predict_entries([3], [0])
    for ids in (
        days[3:4],
        days.to_numpy()[3:4],
        [datetime.datetime(2024, 1, 4)],
        pd.Series(days[3:4]),
    ):
        np.testing.assert_allclose(model.predict_pairs(ids, ["x0"]), expected)
    model = completion(pd.MultiIndex.from_product([range(12), list("abcde")]))
    np.testing.assert_allclose(model.predict_pairs((0, "d"), "x0"), expected)


def test_ids_that_are_nearly_known_are_pointed_out():
    with pytest.warns(FitWarning, match="'7'"):
        completion(range(100, 160)).predict_pairs(["7"], ["x0"])
    with pytest.warns(FitWarning, match="'s3'"):
        completion(TABLE.index).predict_pairs(["s1", "s3 "], ["x0"])


def test_a_frame_with_a_default_index_is_folded_in_as_new_rows():
    before = (model := completion(range(60))).embedding_.copy()
    model.fold_in(TABLE[5:7].reset_index(drop=True))
    assert len(model.embedding_) == 62
    np.testing.assert_array_equal(model.embedding_[:60], before)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: nmf(TABLE.assign(number=np.arange(1, 61))), "'number'"),
        (lambda: Factorization(TABLE.mask(TABLE < 0.03, -999), 2), "-999"),
        (lambda: nmf(TABLE.assign(total=TABLE.sum(axis=1))), "'total'"),
        (
            lambda: nmf(Observed(scipy.sparse.csr_array(np.tile(np.eye(12), (5, 1))))),
            "ImplicitFeedback",
        ),
        (lambda: mfkit.Graph(cdist(TABLE, TABLE), 1.0), "distance"),
        (lambda: mfkit.MatrixCompletion(2, l2=1.0).fit(GAPPED * np.logspace(0, 6, 12)), "'auto'"),
    ],
)
def test_a_table_that_is_not_what_it_seems_gets_a_warning_with_the_cause(call, cause):
    with pytest.warns(FitWarning, match=cause):
        call()


def test_real_data_gets_no_warning(datasets):
    sets = [datasets.cbcl(), datasets.bbc(), datasets.tumours(), datasets.jasper()]
    for data in [*sets, *datasets.brca().values()]:
        assert Factorization(data, 5, left=L2(1.0), right=L2(1.0)).data.shape == data.shape


def test_ordinary_forms_give_the_fit_of_the_plain_one():
    def fit(data, **options):
        return mfkit.solve(nmf(data, 2, **options), seed=0, max_iter=5).factors

    for form in [
        TABLE.map(decimal.Decimal),
        TABLE.astype("category"),
        xarray.DataArray(TABLE),
        pa.Table.from_pandas(TABLE),
    ]:
        assert_same_factors(fit(form), fit(TABLE))
    assert_same_factors(fit(GAPPED, weights=1 + GAPPED), fit(GAPPED, weights=1 + TABLE))


def test_a_stream_learns_columns_that_its_first_batch_lacked():
    random, parts = np.random.default_rng(1), np.repeat(np.eye(4), 6, axis=1)
    model = mfkit.MiniBatchNMF(4, random_state=0)
    for at in range(20):
        model.partial_fit(random.poisson(random.uniform(2, 9, (50, 1)) * parts[at % 4]))
    found = model.components_ / np.linalg.norm(model.components_, axis=1, keepdims=True)
    assert (parts @ found.T).max(axis=1).min() > 0.9 * 6**0.5


def test_a_weighted_consensus_is_the_same_in_any_units():
    def objective(units):
        weights = np.ones((60, 1)) / units**2
        problem = nmf(TABLE.to_numpy() * units, weights=weights)
        runs = mfkit.restarts(problem, 4, seed=0)
        return runs.consensus.objective / runs.best.objective

    assert objective(np.logspace(0, 3, 12)) < 1.1


def test_assign_leaves_out_counts_that_no_signature_covers():
    signatures = np.random.default_rng(0).dirichlet(np.ones(30), 6)
    counts = np.round([[900, 0, 0, 2000, 0, 0]] @ signatures)
    with pytest.warns(FitWarning, match="covers 1 of the columns"):
        found = mfkit.assign(np.c_[counts, 400], np.c_[signatures, np.zeros(6)])
    np.testing.assert_allclose(found, [[900, 0, 0, 2000, 0, 0]], atol=20)


def test_assign_takes_more_signatures_than_columns():
    signatures = np.random.default_rng(0).dirichlet(np.full(30, 0.3), 45)
    found = mfkit.assign(np.round(5000 * signatures[[3]] + 3000 * signatures[[40]]), signatures)
    np.testing.assert_allclose(found[0, [3, 40]], [5000, 3000], rtol=0.02)
