"""Held-out entries and offsets on Dask: `select_rank` and `MatrixCompletion`."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.random import default_rng

import mfkit
from helpers import planted
from mfkit.analysis.holdout import held_out_error, hold_out
from mfkit.data import as_data
from mfkit.losses import Squared

pytestmark = [
    pytest.mark.usefixtures("one_thread"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]

A = planted(60, 40, rank=2)
GAPPED = np.where(default_rng(10).random(A.shape) < 0.3, np.nan, A)
GAPPED[:25, :15] = np.nan  # one whole chunk
GAPPED[30:45, 1:], GAPPED[30:45, 0] = np.nan, 1  # rows of one entry
SPARSE = A * (default_rng(11).random(A.shape) < 0.02)


def chunked(x, chunks=((25, 0, 35), (15, 25))):
    return da.from_array(x, chunks, asarray=False)


def observed(table):
    known = np.nonzero(~np.isnan(table))
    return mfkit.Observed(scipy.sparse.coo_array((table[known], known), table.shape))


def in_observed_chunks(table):
    return chunked(table).map_blocks(observed, meta=np.empty((0, 0)))


@pytest.mark.parametrize(
    ("table", "forms", "share"),
    [
        (A, [np.asarray, chunked], 0.2),
        (GAPPED, [np.asarray, observed, chunked, in_observed_chunks], 0.2),
        (A, [scipy.sparse.csr_array, lambda x: chunked(scipy.sparse.csr_array(x))], 0.2),
        (
            SPARSE,
            [scipy.sparse.csr_array, lambda x: chunked(scipy.sparse.csr_array(x))],
            5 * np.mean(SPARSE > 0),
        ),
    ],
    ids=["dense", "gapped", "sparse", "very sparse"],
)
def test_the_same_entries_are_hidden_however_the_data_is_held(table, forms, share):
    factors, masks = (np.ones((60, 1)), np.arange(40.0)[None]), []
    for form in forms:
        parts = hold_out(as_data(form(table), 0), 0.2, default_rng(1))
        seen, hidden = (part.gathered().with_gaps() for part in parts)
        masks.append(mask := ~np.isnan(hidden))
        np.testing.assert_array_equal(mask, masks[0])
        np.testing.assert_array_equal(seen, np.where(mask, np.nan, table))
        np.testing.assert_array_equal(hidden[mask], table[mask])
        assert mask.sum() / np.sum(~np.isnan(table)) == pytest.approx(share, rel=0.15)
        assert not np.isnan(seen).all(axis=1).any()
        error = np.linalg.norm((factors[1] - table)[mask]) / np.linalg.norm(table[mask])
        assert held_out_error(parts[1], factors, Squared()) == pytest.approx(error)


def test_rows_hide_their_entries_independently():
    _, hidden = hold_out(as_data(np.ones((200, 4000)), 0), 0.25, default_rng(0))
    correlations = np.corrcoef(np.isnan(hidden.with_gaps()))[np.triu_indices(200, 1)]
    assert np.quantile(np.abs(correlations), 0.99) < 0.1


def test_only_the_lines_of_the_named_sides_are_sure_to_keep_an_entry():
    row, random = as_data(chunked(A[:1], 25), 0), default_rng(0)
    assert hold_out(row, 0.5, random)[1].known_share == 0
    assert 0.3 < hold_out(row, 0.5, random, sides=[0])[1].known_share < 0.7


def test_select_rank_finds_the_errors_that_it_finds_in_memory():
    options = {"repeats": 1, "seed": 0, "max_iter": 8}
    got, expected = (mfkit.select_rank(x, [1, 2], **options) for x in (chunked(A), A))
    assert got.rank == 2
    np.testing.assert_allclose(got.errors, expected.errors, 1e-6)


@pytest.mark.parametrize(
    ("form", "l2"), [(lambda x: chunked(x, (30, 40)), "auto"), (in_observed_chunks, 0.5)]
)
def test_completion_fills_a_lazy_array_as_it_fills_one_in_memory(form, l2):
    random = default_rng(1)
    table = GAPPED + 100 * random.random((60, 1)) + np.arange(40) + random.random(A.shape)
    table[30:45] = table[45:]
    models = [mfkit.MatrixCompletion(2, l2=l2, random_state=0, max_iter=5) for _ in range(2)]
    got, expected = models[0].fit_transform(form(table)), models[1].fit_transform(table)
    assert isinstance(got, da.Array)
    assert models[0].l2_ == pytest.approx(models[1].l2_)
    np.testing.assert_allclose(got.compute(), expected, atol=1e-6)
    np.testing.assert_allclose(models[0].transform(form(table)).compute(), expected, atol=1e-6)


def test_offsets_of_sources_are_those_found_in_memory():
    sources = np.split(GAPPED + np.arange(40), [20])
    sources[0][:, :15] = A[:20, :15]
    options = {"offsets": True, "l2": 0.1, "random_state": 0, "max_iter": 2}
    got, expected = (
        mfkit.HeterogeneousMF(1, 1, **options).fit([form(x) for x in sources]).reconstruction(0)
        for form in (lambda x: chunked(x, 25), np.asarray)
    )
    np.testing.assert_allclose(got, expected, atol=1e-8)


def test_after_a_fit_to_observed_chunks_sparse_rows_list_their_known_entries():
    table = np.where(np.eye(60, 40) > 0, np.nan, A)
    model = mfkit.MatrixCompletion(2, l2=1.0, random_state=0, max_iter=2)
    expected = model.fit(in_observed_chunks(table)).transform(table)
    listed = observed(table).sparse.tocsr()
    for rows in (listed, chunked(listed)):
        np.testing.assert_allclose(model.transform(rows), expected)


def test_completion_takes_new_rows_with_no_known_entry():
    model, empty = mfkit.MatrixCompletion(2, l2=1.0, random_state=0).fit(A), np.nan * A
    np.testing.assert_allclose(model.transform(chunked(empty)).compute(), model.transform(empty))
