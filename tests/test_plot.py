import matplotlib.pyplot as plt
import numpy as np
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
    selection = mfkit.selection.RankSelection(2, np.arange(1, 4), np.array([[0.2], [0.02], [1e3]]))
    assert mfkit.plot.rank_curve(selection).axes[0].get_yscale() == "log"
