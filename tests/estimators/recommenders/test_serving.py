"""Scores, candidates, exclusions, similar columns and new columns."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import mfkit
from helpers import planted

IDS = [f"film {j}" for j in range(24)]


@pytest.fixture(params=["completion", "self-tuning", "implicit"])
def model(request):
    random, data = np.random.default_rng(0), planted(90, 24)
    if request.param == "implicit":
        return mfkit.ImplicitFeedback(3, random_state=0).fit(pd.DataFrame(data > 0.6, columns=IDS))
    data = data / data.std(axis=0)
    data = pd.DataFrame(np.where(random.random(data.shape) < 0.45, data, np.nan), columns=IDS)
    rank = 3 if request.param == "completion" else "auto"
    return mfkit.MatrixCompletion(rank, random_state=0).fit(data)


def test_candidates_and_exclusions_only_filter_the_ranking(model):
    (ids,), (scores,) = model.recommend([0], 8, return_scores=True)
    assert (np.diff(scores) <= 0).all()
    np.testing.assert_array_equal(model.recommend([0], 6, exclude=ids[:2])[0], ids[2:])
    np.testing.assert_array_equal(model.recommend([0], 2, among=ids[::-2])[0], ids[[1, 3]])
    with pytest.raises(ValueError, match="no such film"):
        model.recommend([0], 1, among=["no such film", IDS[0]])


def test_similar_columns_have_the_largest_cosines(model):
    units = model.components_ / (np.linalg.norm(model.components_, axis=0) + 1e-300)
    nearest = np.argsort(-units[:, 4] @ units)[1:4]
    assert model.similar([IDS[4]], 3)[0].tolist() == [IDS[j] for j in nearest]


def test_a_new_column_lands_beside_its_twin_and_changes_no_other(model):
    twin = planted(90, 24)[:, [4]]
    twin = twin > 0.6 if isinstance(model, mfkit.ImplicitFeedback) else twin / twin.std()
    before = model.components_.copy()
    model.fold_in(pd.DataFrame(twin, columns=["new"]), axis=1)
    np.testing.assert_array_equal(model.components_[:, :24], before)
    assert IDS[4] in model.similar(["new"], 3)[0]


def test_the_score_of_implicit_feedback_prefers_structure_to_noise():
    random = np.random.default_rng(0)
    liked = (np.arange(200)[:, None] % 4 == np.arange(60) % 4) & (random.random((200, 60)) < 0.7)
    scores = [
        mfkit.ImplicitFeedback(4, random_state=0).fit(x[:150]).score(x[150:])
        for x in (liked, random.permuted(liked, axis=1))
    ]
    assert 0 <= scores[1] < 0.3 < 0.6 < scores[0] <= 1


@pytest.mark.parametrize("kind", ["completion", "without offsets", "implicit"])
def test_one_row_is_folded_in_as_it_would_be_among_many(kind):
    data = scipy.sparse.csr_array(
        planted(120, 24) * (np.random.default_rng(0).random((120, 24)) < 0.5)
    )
    if kind == "implicit":
        model, wrap = mfkit.ImplicitFeedback(3, random_state=0), scipy.sparse.csr_array
    else:
        model, wrap = (
            mfkit.MatrixCompletion(3, offsets=kind == "completion", random_state=0),
            mfkit.Observed,
        )
    model.fit(wrap(data[:80])).fold_in(wrap(data[80:])).fold_in(wrap(data[[80]]))
    np.testing.assert_allclose(model.embedding_[120], model.embedding_[80], atol=1e-8)
