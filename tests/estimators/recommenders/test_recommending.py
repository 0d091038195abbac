import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest
import scipy.sparse

from mfkit import FitWarning, ImplicitFeedback, MatrixCompletion, Observed

#: Two groups of users, each of which likes its own half of the items.
TASTE = np.equal.outer(np.arange(40) % 2, np.arange(30) % 2)


def draw_clicks_and_ratings():
    random = np.random.default_rng(0)
    clicks = TASTE * (random.random(TASTE.shape) < 0.5) * random.integers(1, 4, TASTE.shape)
    users, items = np.nonzero(random.random(TASTE.shape) < 0.6)
    stars = 2 + 2 * TASTE[users, items] + users / 40 + random.normal(0, 0.1, len(users))
    ids = {"user": [f"u{i}" for i in users], "item": 100 + items}
    return clicks, pd.DataFrame(ids | {"stars": stars})


CLICKS, RATINGS = draw_clicks_and_ratings()


def observed(frame, **options):
    return Observed.from_frame(frame, row="user", column="item", value="stars", **options)


@pytest.fixture
def rater():
    return MatrixCompletion(2, l2=0.5, random_state=0).fit(observed(RATINGS))


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pyarrow.table])
def test_a_repeated_pair_is_refused_or_resolved_on_request(make):
    frame = make({"user": ["b", "a", "b"], "item": [7, 9, 7], "stars": [5, 0, 2]})
    with pytest.raises(ValueError, match="user 'b', item 7"):
        observed(frame)
    for repeats, value in {"last": 2, "mean": 3.5, "sum": 7}.items():
        table = observed(frame, repeats=repeats)
        assert (table.labels, table.sparse.nnz) == ((["a", "b"], [7, 9]), 2)
        assert table.sparse.toarray().tolist() == [[0, 0], [value, 0]]


def test_a_faulty_long_table_is_refused_with_its_cause():
    for frame, message in [
        (RATINGS.drop(columns="item"), "no column 'item'"),
        (RATINGS.assign(user=None), "missing ids"),
        (RATINGS.assign(stars="five"), "real numbers"),
        (RATINGS[:0], "empty"),
        (RATINGS.to_numpy(), "data frame"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            observed(frame)


def test_pairs_are_predicted_by_id_and_an_unseen_id_gets_the_offsets(rater):
    np.testing.assert_allclose(
        rater.predict_pairs(RATINGS.user, RATINGS.item), RATINGS.stars, atol=0.4
    )
    offsets = [rater.column_offsets_[3], rater.row_offsets_[0], 0]
    guesses = rater.predict_pairs(["nobody", "u0", "nobody"], [103, 7, 7])
    np.testing.assert_allclose(guesses, rater.mean_ + np.array(offsets))
    assert rater.predict_pairs(["u0"], [100, 101], clip=(2.5, 3.5)).tolist() == [3.5, 2.5]
    with pytest.raises(ValueError, match="2 ids, but column_ids has 3"):
        rater.predict_pairs(["u0", "u1"], [100, 101, 102])
    with pytest.warns(FitWarning, match="look like '100'"):
        rater.predict_pairs(["u0"], ["100"])


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.filterwarnings("ignore:.*none of row_ids:mfkit.FitWarning")
def test_recommendations_are_the_best_predictions_that_a_row_lacks(wide):
    data = (
        RATINGS.pivot(index="user", columns="item", values="stars") if wide else observed(RATINGS)
    )
    model = MatrixCompletion(2, l2=0.5, random_state=0).fit(data)
    users = ["u7", "nobody", "u2"]
    for user, found in zip(users, model.recommend(users, n=4), strict=True):
        left = np.setdiff1d(100 + np.arange(30), RATINGS.item[RATINGS.user == user])
        assert list(found) == list(left[np.argsort(-model.predict_pairs([user], left))[:4]])
    with pytest.raises(ValueError, match="row 'u7' has only"):
        model.recommend(users[:2], n=29)


def test_new_users_are_folded_in_and_known_ones_replaced(rater):
    components, before = rater.components_.copy(), rater.predict_pairs(["u1"], [100, 101])
    new = RATINGS[RATINGS.user == "u3"]
    rater.fold_in(observed(pd.concat([new.assign(user="twin"), new.assign(user="u0")])))
    guesses = [rater.predict_pairs([user], range(100, 130)) for user in ("u3", "twin", "u0")]
    np.testing.assert_allclose(guesses[1:], [guesses[0]] * 2, atol=0.02)
    assert len({tuple(row) for row in rater.recommend(["u3", "twin", "u0"], n=3)}) == 1
    np.testing.assert_equal(rater.components_, components)
    np.testing.assert_equal(rater.predict_pairs(["u1"], [100, 101]), before)
    with pytest.warns(FitWarning, match="not fitted .the first is 999"):
        rater.fold_in(observed(pd.DataFrame({"user": "x", "item": [100, 999], "stars": 4})))


def test_a_model_from_before_ids_were_kept_says_to_refit(rater):
    del rater._has
    with pytest.raises(ValueError, match="Refit"):
        pickle.loads(pickle.dumps(rater)).recommend(["u0"])


def test_implicit_feedback_solves_its_weighted_least_squares():
    model = ImplicitFeedback(2, confidence=3, l2=2, tol=1e-9, max_iter=1000, random_state=0)
    left, right = model.fit_transform(scipy.sparse.csr_array(CLICKS)), model.components_
    slopes = (1 + 3 * CLICKS) * (left @ right - (CLICKS > 0))
    np.testing.assert_allclose(slopes @ right.T, -2 * left, atol=1e-6)
    np.testing.assert_allclose(left.T @ slopes, -2 * right, atol=1e-2)


def test_implicit_feedback_recommends_each_groups_unseen_items_also_to_new_users():
    model = ImplicitFeedback(2, random_state=0).fit(CLICKS[:30]).fold_in(CLICKS[30:])
    best = model.recommend(range(40), n=2)
    assert np.take_along_axis(TASTE & (CLICKS == 0), best, 1).all()


def test_an_unseen_user_gets_popular_items_and_no_table_is_formed():
    random = np.random.default_rng(1)
    places = random.integers(3000, size=30000), (4000 * random.random(30000) ** 4).astype(int)
    clicks = (scipy.sparse.csr_array((np.ones(30000), places), (3000, 4000)) > 0).astype(float)
    model = ImplicitFeedback(2, max_iter=3, tol=0, random_state=0).fit(clicks)
    tracemalloc.start()
    best = model.recommend(range(3001), n=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000 * 4000 * 8 / 5
    assert set(best[-1]) <= set(np.argsort(-clicks.sum(axis=0))[:5])
