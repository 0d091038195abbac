"""A model with offsets fits a table as well wherever its columns or rows lie."""

import numpy as np
import pytest
import scipy.sparse

import mfkit

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def completion(table):
    return mfkit.MatrixCompletion(2, random_state=0).fit_transform(table)


def listed_completion(table):
    known = np.nonzero(~np.isnan(table))
    entries = mfkit.Observed(scipy.sparse.coo_array((table[known], known)))
    model = mfkit.MatrixCompletion(2, random_state=0).fit(entries)
    return model.predict_entries(*np.indices(table.shape))


def new_rows(table):
    return mfkit.MatrixCompletion(2, random_state=0).fit(table[:90]).transform(table)


def heterogeneous(table):
    model = mfkit.HeterogeneousMF(3, 0, offsets=True, l2=0.1, random_state=0).fit(
        np.split(table, 2)
    )
    return np.vstack([model.reconstruction(0), model.reconstruction(1)])


@pytest.mark.parametrize("fill", [completion, listed_completion, new_rows, heterogeneous])
@pytest.mark.parametrize("shape", [(1, 14), (120, 1)], ids=["columns", "rows"])
def test_far_offsets_cost_no_accuracy(fill, shape):
    random = np.random.default_rng(0)
    truth = random.standard_normal((120, 2)) @ random.standard_normal((2, 14))
    noisy, gaps = (
        truth + 0.05 * random.standard_normal(truth.shape),
        random.random(truth.shape) < 0.15,
    )

    def error(offsets):
        return np.linalg.norm(
            (fill(np.where(gaps, np.nan, noisy + offsets)) - offsets - truth)[gaps]
        )

    centred = error(0)
    for size in (3, 100, 1e6):
        assert error(size * random.random(shape)) < 1.25 * centred
