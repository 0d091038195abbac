import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import mfkit
from helpers import nmf, planted

RESULT = mfkit.solve(nmf(planted()), seed=0, max_iter=9)


@pytest.fixture(autouse=True)
def _no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_convergence_draws_each_history_against_time():
    (line,) = mfkit.plot.convergence({"auto": RESULT}).axes[0].lines
    assert np.array_equal(line.get_xydata().T, [RESULT.history.time, RESULT.history.relative_error])


def test_images_and_bars_show_the_components():
    right = RESULT.factors.right
    axes = mfkit.plot.images(RESULT, (4, 6), order="F", columns=2).axes
    assert np.array_equal([ax.images[0].get_array().T.ravel() for ax in axes], right)
    ax = mfkit.plot.bars(right, [f"f{j}" for j in range(24)], top=3).axes[0]
    assert ax.get_yticklabels()[-1].get_text() == f"f{right[0].argmax()}"
    assert [bar.get_height() for bar in mfkit.plot.bars(RESULT).axes[1].patches] == list(right[1])
    with pytest.raises(ValueError, match="24 entries"):
        mfkit.plot.images(RESULT, (5, 5))


def test_similarity_puts_clusters_together():
    labels = np.array([1, 0, 1, 0])
    figure = mfkit.plot.similarity(scipy.sparse.csr_array(labels[:, None] == labels), labels)
    assert np.array_equal(figure.axes[0].images[0].get_array(), np.kron(np.eye(2), np.ones((2, 2))))


def test_the_rank_curve_marks_the_choice():
    selection = mfkit.select_rank(planted(), [2, 3, 4], seed=0)
    curve, mark = mfkit.plot.rank_curve(selection).axes[0].lines
    assert np.array_equal(curve.get_ydata(), selection.errors.mean(axis=1))
    assert mark.get_xdata()[0] == selection.rank


def test_a_custom_problems_curve_is_its_objective():
    result = mfkit.solve(mfkit.CustomProblem(lambda x: (x**4).sum(), {"x": (2, 2)}), max_iter=3)
    (line,) = mfkit.plot.convergence(result).axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), result.history.objective)


def test_an_overfitted_rank_does_not_hide_the_minimum():
    selection = mfkit.analysis.selection.RankSelection(
        2, np.arange(1, 4), np.array([[0.2], [0.02], [1e3]])
    )
    assert mfkit.plot.rank_curve(selection).axes[0].get_yscale() == "log"


RUNS = mfkit.analysis.selection.Restarts([RESULT], np.ones(3))
SELECTION = mfkit.analysis.selection.RankSelection(2, np.arange(1, 3), np.array([[0.2], [0.1]]))
PICTURES = {
    "convergence": lambda: mfkit.plot.convergence(RESULT),
    "one image": lambda: mfkit.plot.images(np.ones((1, 4)), (2, 2)),
    "flat images": lambda: mfkit.plot.images(RESULT, (1, 24)),
    "bars": lambda: mfkit.plot.bars(np.ones((1, 4))),
    "top bars": lambda: mfkit.plot.bars(np.ones((1, 4)), top=2),
    "similarity": lambda: mfkit.plot.similarity(np.eye(2), [0, 1]),
    "ranks": lambda: mfkit.plot.rank_curve(SELECTION),
    "stability": lambda: mfkit.plot.stability_curve([RUNS]),
}


@pytest.mark.parametrize("name", PICTURES)
def test_a_picture_is_wide_and_says_what_it_shows(name):
    figure = PICTURES[name]()
    ax = figure.axes[0]
    assert figure.bbox.width >= 1000
    assert ax.get_title()
    if "image" in name:
        assert ax.child_axes[0].get_ylabel()
    else:
        assert ax.get_xlabel()
        assert ax.get_ylabel() or name == "top bars"  # whose ticks are the features' names


def test_the_colour_bar_is_true_of_every_image():
    rows = np.array([[1.0, -2], [0, 5]])
    for scale, limits, bar in [("own", [2, 5], 1), ("shared", [5, 5], 5)]:
        axes = mfkit.plot.images(rows, (1, 2), scale=scale).axes
        assert [ax.images[0].get_clim() for ax in axes] == [(-top, top) for top in limits]
        assert axes[0].child_axes[0].get_ylim() == (-bar, bar)
    with pytest.raises(ValueError, match="each of 2 components"):
        mfkit.plot.images(rows, (1, 2), titles="ab")


def test_a_title_of_the_users_is_kept():
    ax = plt.subplots()[1]
    ax.set_title("mine")
    assert mfkit.plot.convergence(RESULT, ax=ax).axes[0].get_title() == "mine"
    assert mfkit.plot.convergence(RESULT, ax=ax, title="new").axes[0].get_title() == "new"


def test_bars_take_their_names_from_a_labelled_result_or_a_frame():
    frame = pd.DataFrame([[1.0, 3, 2]], columns=list("abc"))
    for components in (frame, mfkit.solve(nmf(frame, 1), seed=0)):
        ticks = mfkit.plot.bars(components, top=2).axes[0].get_yticklabels()
        assert [tick.get_text() for tick in ticks] == ["c", "b"]


def test_a_written_model_gives_its_loadings_whichever_way_they_stand():
    data, U = planted(), mfkit.Factor("U", (30, 3))
    for V in (mfkit.Factor("V", (3, 24)), mfkit.Factor("V", (24, 3)).T):
        term = mfkit.Term(data, U @ V + mfkit.Factor("b", (1, 24)))
        result = mfkit.solve(mfkit.CoupledFactorization([term]), seed=0, max_iter=3)
        heights = [[bar.get_height() for bar in ax.patches] for ax in mfkit.plot.bars(result).axes]
        np.testing.assert_allclose(heights, result.predict(V))
        assert len(mfkit.plot.images(result, (5, 6), factor="U").axes) == 3


def test_shares_are_those_of_the_fitted_column_totals_and_carry_intervals():
    left, right = RESULT.factors
    found = mfkit.bootstrap(nmf(planted()), RESULT, count=5, seed=0)
    ax = mfkit.plot.bars(RESULT, shares=True, intervals=found).axes[1]
    expected = np.outer(left[:, 1], right[1]).sum(axis=0) / (left @ right).sum(axis=0)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], expected)
    ax = mfkit.plot.bars(RESULT, log=True, intervals=(ends := found.interval("right"))).axes[1]
    drawn = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(drawn.T, [x[1] for x in ends])
    assert ax.get_yscale() == "log"


def test_a_solver_keeps_its_colour_though_another_is_refused():
    problems = {"plain": nmf(planted()), "sparse": nmf(planted(), right=mfkit.TopK(2))}
    solvers = {"anls": mfkit.Alternating("anls"), "palm": "palm", "auto": "auto"}
    race = mfkit.compare(problems, solvers, seeds=2, max_iter=5)
    axes = [*mfkit.plot.gaps(race).axes, *mfkit.plot.performance_profile(race).axes]
    assert len({(line.get_label(), line.get_color()) for ax in axes for line in ax.lines}) == 3
    assert [len(ax.lines) for ax in axes] == [3, 2, 3]
