import dataclasses

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone

import mfkit
from helpers import iterates, planted_sources, projector
from mfkit import FitWarning, HeterogeneousAutoencoder, HeterogeneousMF, Observed
from mfkit.data import as_data
from mfkit.problems.network.autoencoder import Architecture, Autoencoding
from mfkit_hmf import FederatedAdamW

SOURCES, SHARED, UNIQUE = planted_sources()
GAPPED = planted_sources(missing=0.25)[0]


def test_the_parts_their_variance_and_the_index_are_the_planted_ones():
    model = HeterogeneousMF(2, 2, random_state=0).fit(SOURCES)
    for i, source in enumerate(SOURCES):
        shared, unique = source @ projector(SHARED), source @ projector(UNIQUE[i])
        np.testing.assert_allclose(model.shared_reconstruction(i), shared, atol=1e-8)
        np.testing.assert_allclose(model.unique_reconstruction(i), unique, atol=1e-8)
        shares = np.sum(np.square([shared, unique]), axis=(1, 2)) / np.sum(source**2)
        np.testing.assert_allclose(model.explained_variance_ratio_[i], shares)
        np.testing.assert_allclose(model.heterogeneity_[i], np.abs(unique).sum(axis=1))


def test_transform_fits_new_rows_and_a_new_source():
    model = HeterogeneousMF(2, 2, random_state=0).fit([x[:30] for x in GAPPED[:5]])
    for source, rows, truth in [
        (1, GAPPED[1][30:], SOURCES[1][30:]),
        (None, GAPPED[5], SOURCES[5]),
    ]:
        new = model.transform(rows, source)
        rebuilt = (
            new.shared_scores @ model.shared_components_ + new.unique_scores @ new.unique_components
        )
        np.testing.assert_allclose(rebuilt, truth, atol=1e-4)
    np.testing.assert_allclose(projector(new.unique_components), projector(UNIQUE[5]), atol=1e-5)
    with pytest.raises(ValueError, match="below 5"):
        model.transform(GAPPED[0], 5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_offsets_free_the_components_and_transform_repeats_the_fit():
    shifted = [x + 20 * np.arange(15) for x in GAPPED]
    plain, model = (
        HeterogeneousMF(2, 2, l2=0.1, offsets=o, max_iter=40, random_state=0).fit(shifted)
        for o in (False, True)
    )
    errors = [np.nanmean(np.abs(m.reconstruction(0) - shifted[0])) for m in (plain, model)]
    assert errors[1] < errors[0]
    np.testing.assert_allclose(
        model.transform(shifted[0], 0).shared_scores, model.shared_scores_[0], atol=1e-7
    )


@pytest.mark.parametrize(
    "model", [HeterogeneousMF(offsets=True, tol=0.1), HeterogeneousAutoencoder(8, max_iter=2)]
)
def test_an_empty_source_gets_one_warning(model):
    with pytest.warns(FitWarning, match="source 1 has no data") as caught:
        assert clone(model).fit([SOURCES[0], np.empty((0, 15)), SOURCES[1]]).n_features_in_ == 15
    assert len(caught) == 1


def network(folds):
    shape = Architecture(
        n_hidden=6, n_layers=2, n_folds=folds, unique=True, l2=0.3, unique_l2=0.7, sparsity=0.2
    )
    sparse = Observed(scipy.sparse.csr_array(np.nan_to_num(GAPPED[1])))
    problem = Autoencoding([as_data(GAPPED[0], 1), as_data(sparse, 1)], shape)
    random = np.random.default_rng(0)
    return problem, [0.35 * random.standard_normal(block.shape) for block in problem.blocks]


def naive_cost(parameters, source, folds):
    """Lines 4 to 7 of Algorithm 2, with this source's share of the penalties."""
    penalty = 0

    def layer(x, at, share, transposed=False):
        nonlocal penalty
        w, u, v, bias = (parameters[at + k] for k in range(4))
        k = anp.maximum(0, 1 - anp.sum((u[:, None] - v[None]) ** 2, axis=2))
        penalty = (
            penalty + share * ((0.3 if at < 12 else 0.7) * anp.sum(w**2) + 0.2 * anp.sum(k**2)) / 2
        )
        penalty = penalty + (at >= 12) * 0.7 / 2 * anp.sum(bias**2)
        return x @ ((w * k).T if transposed else w * k) + bias

    def encode(at, share):
        hidden = 1 / (1 + anp.exp(-layer(np.nan_to_num(GAPPED[source]), at, share)))
        return 1 / (1 + anp.exp(-layer(hidden, at + 4, share))) - 0.5

    rows = []
    for a, b in zip(encode(0, 0.5), encode(12 + 8 * source, 1), strict=True):
        basis, own = a.reshape(folds, -1).T, b.reshape(folds, -1).T
        gram = basis.T @ basis + 1e-6 * (folds > 1) * np.eye(folds)
        rows.append(a + anp.ravel((own - basis @ anp.linalg.inv(gram) @ basis.T @ own).T))
    errors = layer(anp.array(rows), 8, 0.5, transposed=True) - np.nan_to_num(GAPPED[source])
    return anp.sum((errors * ~np.isnan(GAPPED[source])) ** 2) / 2 + penalty


@pytest.mark.parametrize(("folds", "averaging"), [(1, "parameters"), (2, "gradients")])
def test_training_follows_algorithm_2(folds, averaging):
    problem, values = network(folds)
    solver, start = FederatedAdamW(averaging=averaging), (values[:12], values[12:])
    total = sum(naive_cost(values, source, folds) for source in (0, 1))
    assert mfkit.solve(problem, solver, init=start, max_iter=0).objective == pytest.approx(total)
    moments = {}
    for t, got in enumerate(iterates(problem, solver, 3, init=start), 1):
        rate, new = 0.01 * (1 + np.cos(np.pi * (t - 1) / 3)) / 2, []
        gradients = [autograd.grad(naive_cost)(values, source, folds) for source in (0, 1)]
        for i, (x, *pair) in enumerate(zip(values, *gradients, strict=True)):
            copies = []
            for k, g in enumerate(pair if i < 12 and averaging == "parameters" else [sum(pair)]):
                m, v = moments.get((i, k), (0, 0))
                m, v = moments[i, k] = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g**2
                step = m / (1 - 0.9**t) / ((np.sqrt(v) + 1e-8) / np.sqrt(1 - 0.999**t))
                copies.append(x - rate * (step + 0.01 * x))
            new.append(np.mean(copies, axis=0))
        values = new
        for a, b in zip([*got.shared, *got.unique], values, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-5)


@pytest.mark.parametrize("unique", [False, True])
def test_the_autoencoder_predicts_missing_entries_with_orthogonal_embeddings(unique):
    model = HeterogeneousAutoencoder(
        24,
        1,
        unique=unique,
        n_folds=2,
        l2=0.3,
        unique_l2=0.3,
        learning_rate=0.03,
        max_iter=150,
        random_state=0,
    )
    model.fit(GAPPED[:3])
    gaps = np.isnan(GAPPED[0])
    errors = (model.predict(GAPPED[0], 0) - SOURCES[0])[gaps]
    assert np.linalg.norm(errors) < 0.8 * np.linalg.norm(SOURCES[0][gaps])
    shared, own = (
        x[0].reshape(40, 2, 12) for x in (model.shared_embeddings_, model.unique_embeddings_)
    )
    assert np.abs(shared @ own.transpose(0, 2, 1)).max() < 1e-3
    assert own.any() == unique


def test_dropout_hides_its_share_of_the_inputs_and_keeps_their_mean():
    problem, _ = network(1)
    problem.architecture = dataclasses.replace(problem.architecture, dropout=0.25)
    ones = np.ones((300, 300))
    dropped = problem._dropped(ones)
    assert (np.mean(dropped == 0), dropped.mean()) == pytest.approx((0.25, 1), abs=0.02)
    assert ones.all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_transform_weighs_a_balanced_source_against_the_penalty_as_the_fit_did():
    sources = [SOURCES[0], 5 * SOURCES[1]]
    model = HeterogeneousMF(l2=2.0, balance=True, max_iter=5, random_state=0).fit(sources)
    scores = model.transform(sources[0], 0).shared_scores
    np.testing.assert_allclose(scores, model.shared_scores_[0], atol=1e-6)


def test_a_new_source_with_no_data_gets_zeros_of_the_models_precision():
    model = HeterogeneousMF(tol=0.1, random_state=0).fit(np.float32(SOURCES))
    with pytest.warns(FitWarning, match="no data"):
        new = model.transform(np.full((3, 15), np.nan, np.float32), n_unique=1)
    assert [(x.dtype, x.any()) for x in new] == [(np.float32, False)] * 4
    assert new.unique_components.shape == (1, 15)


def test_a_split_that_the_data_does_not_determine_is_pointed_out():
    sources = planted_sources(missing=0.6, noise=0.1)[0]
    with pytest.warns(mfkit.FitWarning, match="does not determine the split.*l2"):
        mfkit.HeterogeneousMF(2, 4, max_iter=2, tol=0).fit(sources)
    mfkit.HeterogeneousMF(2, 4, l2=0.1, max_iter=2, tol=0).fit(sources)


@pytest.mark.parametrize("listed", [False, True])
def test_the_autoencoder_minimises_the_loss_that_it_is_given(listed):
    signs = np.array(planted_sources()[0][:2]) > 0
    sources = [
        mfkit.Observed(scipy.sparse.csr_array(x + 1e-9 * ~x)) if listed else x for x in signs
    ]
    options = {"l2": 0, "unique_l2": 0, "sparsity": 0, "dropout": 0, "learning_rate": 0.05}
    model = mfkit.HeterogeneousAutoencoder(
        16, 1, loss="logistic", max_iter=60, random_state=0, **options
    )
    chances = np.array([model.fit(sources).predict(x, i) for i, x in enumerate(sources)])
    entropy = -np.log(np.where(signs, chances, 1 - chances)).sum()
    assert model.result_.objective == pytest.approx(entropy, rel=1e-3)
    assert np.mean((chances > 0.5) == signs) > 0.9
