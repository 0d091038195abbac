import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.decomposition
from sklearn.datasets import load_digits, make_blobs, make_moons
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import mfkit
from helpers import planted, random_start
from mfkit import NMF, FitWarning, MatrixCompletion, Observed, ReLUDecomposition, SymmetricNMF, TopK

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

A = planted(60, 20)
KINDS = [NMF, SymmetricNMF, ReLUDecomposition, MatrixCompletion]


@parametrize_with_checks(
    [
        NMF(),
        SymmetricNMF(),
        ReLUDecomposition(max_iter=100),
        MatrixCompletion(2, max_iter=20),
        mfkit.MiniBatchNMF(max_iter=20),
        mfkit.MinVolumeNMF(2, max_iter=10),
        mfkit.ImplicitFeedback(3),
    ]
)
@pytest.mark.filterwarnings("ignore::mfkit.FitWarning")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_keeps_its_labels_and_a_faulty_column_is_named(kind):
    frame = pd.DataFrame(A, columns=[f"c{j}" for j in range(20)]).astype("Float64")
    assert kind(3).fit(frame).feature_names_in_.tolist() == list(frame.columns)
    with pytest.raises(TypeError, match="column 'name'"):
        kind(3).fit(frame.assign(name="text"))
    with pytest.raises(ValueError, match=r"infinite.*column 'c4'"):
        kind(3).fit(frame.assign(c4=np.inf))


@pytest.mark.parametrize("beta_loss", ["frobenius", "kullback-leibler", 0.5])
def test_nmf_with_mu_and_a_custom_start_matches_scikit_learn(beta_loss):
    options = {"init": "custom", "solver": "mu", "beta_loss": beta_loss, "tol": 0, "max_iter": 30}
    models = [kind(**options) for kind in (NMF, sklearn.decomposition.NMF)]
    for model in models:
        w, h = random_start(A.shape)
        model.fit(A, W=w, H=h)
    np.testing.assert_allclose(models[0].components_, models[1].components_, atol=1e-6)
    assert 0.7 < models[0].reconstruction_err_ / models[1].reconstruction_err_ <= 1 + 1e-9


def test_nmfs_penalties_mean_what_scikit_learns_do():
    options = {"alpha_W": 0.01, "alpha_H": 0.002, "l1_ratio": 0.3, "tol": 0, "max_iter": 40}
    models = [
        kind(init="custom", solver="cd", **options) for kind in (NMF, sklearn.decomposition.NMF)
    ]
    for model in models:
        w, h = random_start(A.shape)
        model.fit(A, W=w, H=h)
    np.testing.assert_allclose(models[0].components_, models[1].components_, atol=1e-8)


@pytest.mark.parametrize("rank", [2, 10, 30])
def test_nmf_at_its_defaults_is_as_accurate_as_scikit_learn(rank):
    digits = load_digits().data
    model = NMF(rank, random_state=0)
    error = np.linalg.norm(digits - model.fit_transform(digits) @ model.components_)
    assert model.reconstruction_err_ == pytest.approx(error)
    assert (
        error
        <= 1.02 * sklearn.decomposition.NMF(rank, random_state=0).fit(digits).reconstruction_err_
    )


@pytest.mark.parametrize("init", ["random", "nndsvd", "nndsvda", "nndsvdar", None])
@pytest.mark.parametrize("beta_loss", ["frobenius", "kullback-leibler", "itakura-saito"])
def test_nmf_fills_gaps_from_any_start_and_transforms_consistently(init, beta_loss):
    gapped = np.where(np.random.default_rng(0).random(A.shape) < 0.15, np.nan, A)
    model = NMF(3, init=init, beta_loss=beta_loss, random_state=0)
    codes = model.fit_transform(gapped)
    assert np.linalg.norm(model.inverse_transform(codes) - A) < 0.25 * np.linalg.norm(A)
    np.testing.assert_allclose(model.transform(gapped[:9]), codes[:9], atol=1e-3 * codes.max())


def test_nmf_takes_regularizers_restarts_and_any_solver():
    model = NMF(3, regularizer_H=TopK(6), solver="palm-na", n_init=3, n_jobs=2, random_state=0).fit(
        A
    )
    assert np.count_nonzero(model.components_, axis=1).max() == 6
    assert model.stability_.shape == (3,)
    assert not hasattr(model.set_params(n_init=1, max_iter=2).fit(A), "stability_")


def test_top_features_are_called_by_their_labels():
    frame = pd.DataFrame([[3, 2, 0, 0], [6, 4, 0, 0], [0, 0, 1, 5]], columns=list("abcd"))
    model = NMF(2).set_output(transform="pandas")
    assert list(model.fit_transform(frame).columns) == ["nmf0", "nmf1"]
    assert sorted(model.top_features(2)) == [["a", "b"], ["d", "c"]]


@pytest.mark.parametrize("kind", [NMF, ReLUDecomposition, MatrixCompletion, mfkit.ImplicitFeedback])
def test_pandas_output_keeps_the_row_labels_of_anndata(kind):
    cells = anndata.AnnData(A[:9], pd.DataFrame(index=pd.Index(list("abcdefghi"), name="cell")))
    model = kind(2, max_iter=3, random_state=0).set_output(transform="pandas")
    pd.testing.assert_index_equal(model.fit_transform(cells).index, cells.obs_names)
    assert model.transform(cells[::-4]).index.tolist() == list("iea")
    assert type(model.set_output(transform="default").transform(cells)) is np.ndarray


def test_pandas_output_keeps_the_ids_of_a_long_table():
    frame = pd.DataFrame({"user": list("bbaa"), "item": [1, 2, 1, 2], "stars": [5.0, 4, 2, 1]})
    ratings = Observed.from_frame(frame, "user", column="item", value="stars")
    filled = MatrixCompletion(1, l2=1.0).set_output(transform="pandas").fit_transform(ratings)
    assert filled.loc["b"].tolist() == [5, 4]


def test_verbose_shows_progress_for_several_starts_too(capsys):
    for verbose in (0, 1):
        NMF(2, n_init=2, max_iter=3, verbose=verbose, random_state=0).fit(A)
        assert bool(capsys.readouterr().err) == bool(verbose)


def test_a_grid_search_runs_in_parallel_and_pickles():
    digits, classes = (x[:300] for x in load_digits(return_X_y=True))
    pipeline = make_pipeline(NMF(random_state=0, max_iter=30), LogisticRegression(max_iter=500))
    search = GridSearchCV(pipeline, {"nmf__n_components": [2, 12]}, cv=2, n_jobs=2).fit(
        digits, classes
    )
    assert search.best_params_ == {"nmf__n_components": 12}
    assert pickle.loads(pickle.dumps(search)).score(digits, classes) > 0.8


def test_symmetric_nmf_separates_moons_from_samples_or_from_their_graph():
    points, classes = make_moons(400, noise=0.04, random_state=0)
    model = SymmetricNMF(2, n_neighbors=10, random_state=0).fit(points)
    assert adjusted_rand_score(classes, model.labels_) == 1
    np.testing.assert_allclose(model.memberships_.sum(axis=1), 1)
    assert np.array_equal(model.memberships_.argmax(axis=1), model.labels_)
    for graph in (model.affinity_matrix_, model.affinity_matrix_.toarray()):
        labels = SymmetricNMF(2, affinity="precomputed", random_state=0).fit_predict(graph)
        assert adjusted_rand_score(classes, labels) == 1


def test_the_neighbour_graph_is_the_self_tuning_one():
    points = np.random.default_rng(0).random((30, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    ranked = np.sort(distances, axis=1)
    near = (distances <= ranked[:, 5:6]) & (distances > 0)
    weights = (near | near.T) * np.exp(-(distances**2) / np.outer(ranked[:, 7], ranked[:, 7]))
    expected = weights / np.sqrt(np.outer(weights.sum(axis=0), weights.sum(axis=0)))
    graph = SymmetricNMF(3, graph="self-tuning").fit(points).affinity_matrix_
    np.testing.assert_allclose(graph.toarray(), expected)


def test_symmetric_nmf_reports_what_is_wrong_with_a_graph():
    model, blocks = SymmetricNMF(2, affinity="precomputed"), np.kron(np.eye(2), np.ones((4, 4)))
    for graph, message in [
        (blocks - 0.1, "Negative"),
        (np.triu(blocks), "not symmetric"),
        (blocks[:5], "square"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(graph)
    with pytest.warns(FitWarning, match="isolated|3 connected parts") as caught:
        model.fit(np.pad(blocks, (0, 1)))
    assert len(caught) == 2
    assert adjusted_rand_score(model.labels_[:8], np.arange(8) // 4) == 1
    with pytest.warns(FitWarning, match="4 connected parts"):
        SymmetricNMF(2).fit(make_blobs(80, centers=4, cluster_std=0.01, random_state=0)[0])


def test_relu_decomposition_rebuilds_rows_that_it_has_not_seen():
    random = np.random.default_rng(0)
    data = np.maximum(random.standard_normal((90, 3)) @ random.standard_normal((3, 40)), 0)
    model = ReLUDecomposition(3, random_state=0).fit(scipy.sparse.csr_array(data[:70]))
    np.testing.assert_allclose(
        model.inverse_transform(model.transform(data[70:])), data[70:], atol=1e-3
    )
    assert model.reconstruction_err_ < 1e-4


def ratings(noise):
    random = np.random.default_rng(1)
    signal = random.standard_normal((150, 3)) @ random.standard_normal((3, 80))
    clean = 10 + signal + random.standard_normal((150, 1)) + random.standard_normal(80)
    known = random.random(clean.shape) < 0.4
    return clean, np.where(known, clean + noise * random.standard_normal(clean.shape), np.nan)


@pytest.mark.parametrize(("noise", "allowed"), [(0, 0.01), (0.5, 0.45)])
def test_completion_picks_a_strength_that_suits_the_noise(noise, allowed):
    clean, gapped = ratings(noise)
    model = MatrixCompletion(random_state=0)
    filled, gaps = model.fit_transform(gapped), np.isnan(gapped)
    assert np.array_equal(filled[~gaps], gapped[~gaps])
    assert np.sqrt(np.mean((filled - clean)[gaps] ** 2)) < allowed
    np.testing.assert_allclose(model.predict_entries(*np.nonzero(gaps)), filled[gaps])
    parts = model.mean_ + model.row_offsets_[:, None] + model.column_offsets_
    np.testing.assert_allclose((parts + model.embedding_ @ model.components_)[gaps], filled[gaps])
    np.testing.assert_allclose(model.transform(gapped[:1]), filled[:1])


def test_the_chosen_strength_is_nearly_the_best_one():
    clean, gapped = ratings(0.5)
    chosen, *grid = (
        np.linalg.norm(
            (MatrixCompletion(l2=l2, random_state=0).fit_transform(gapped) - clean)[
                np.isnan(gapped)
            ]
        )
        for l2 in ["auto", 0.3, 1, 2, 4, 8]
    )
    assert chosen < 1.05 * min(grid) < max(grid)


def test_completion_has_no_units_and_takes_observed():
    _, gapped = ratings(0.5)
    expected = MatrixCompletion(3, random_state=0).fit_transform(gapped)
    sparse = Observed(scipy.sparse.csr_array(np.nan_to_num(1e-12 * gapped)))
    np.testing.assert_allclose(
        1e12 * MatrixCompletion(3, random_state=0).fit_transform(sparse), expected, atol=1e-5
    )


def test_completion_of_an_empty_row_gives_the_columns_offsets():
    _, gapped = ratings(0.5)
    gapped[0] = np.nan
    with pytest.warns(FitWarning, match="no data"):
        model = MatrixCompletion(3, l2=2.0).fit(gapped)
    np.testing.assert_allclose(
        model.predict_entries(0, np.arange(80)), model.transform(gapped[:1])[0]
    )
    with pytest.raises(ValueError, match="columns must be integers from 0 to 79"):
        model.predict_entries([0], [-1])


def test_estimators_are_listed_by_the_package():
    assert {"NMF", "HeterogeneousMF", "plot"} <= set(dir(mfkit))
