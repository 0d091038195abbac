"""What users bring, through every estimator."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from sklearn.base import clone

import mfkit
import mfkit.estimators
from helpers import assert_same_factors, flattened
from mfkit import FitWarning
from mfkit.core.run.driver import Run
from samples import (
    COUNTS,
    DEGENERATE,
    EXPORTS,
    GAPPED,
    GAPS,
    LABELS,
    UNUSABLE,
    WITH_EMPTY_LINES,
    contents,
    read_only,
)

pytestmark = pytest.mark.parametrize(
    "name", [x for x in mfkit.estimators.__all__ if x[0].isupper()]
)

OPTIONS = {
    "SymmetricNMF": {"affinity": "precomputed", "init": "random"},
    "MinVolumeNMF": {"solver": "palm"},  # "auto" takes other steps on listed entries
    "HeterogeneousMF": {"init": "random"},
}
COMPLETE_ONLY = ("SymmetricNMF", "ImplicitFeedback")


def write(X, rank):
    left, right = (
        mfkit.Factor("left", (X.shape[0], rank)),
        mfkit.Factor("right", (rank, X.shape[1])),
    )
    return [mfkit.Term(X, left @ right)]


def make(name, rank=2, **options):
    kind = (
        partial(mfkit.FactorModel, write, rank=rank)
        if name == "FactorModel"
        else partial(getattr(mfkit, name), rank)
    )
    model = kind(random_state=0, max_iter=3)
    short = {"tol": 0} if "tol" in model.get_params() else {}
    return model.set_params(**short | OPTIONS.get(name, {}) | options)


def fitted(model, data=COUNTS):
    return model.fit([data, data] if type(model).__name__.startswith("Heterogeneous") else data)


def factors(name, data=COUNTS, rank=2):
    return fitted(make(name, rank), data).result_.factors


def read(name, data=COUNTS, *, thorough=False):
    """Fit, to see how `data` is read. Unless `thorough`, skip the search for a strength."""
    options = {"l2": 1.0} if name == "MatrixCompletion" and not thorough else {}
    return fitted(make(name, **options), data)


@pytest.mark.filterwarnings("ignore:X has no gaps")
def test_any_container_gives_the_same_fit_and_is_left_unchanged(name, containers):
    expected = [read(name, read_only(COUNTS), thorough=x).result_.factors for x in (False, True)]
    for label, (given, before) in containers.items():
        thorough = label in ("fortran", "messy csr")  # every container becomes dense or CSR
        got = read(name, given, thorough=thorough).result_.factors
        assert_same_factors(got, expected[thorough], 1e-3, label)
        assert contents(given) == before, label


def test_a_gap_is_missing_however_it_is_marked_or_else_located(name):
    expected = None if name in COMPLETE_ONLY else read(name, GAPPED).result_.factors
    for label, given in GAPS.items():
        if name in COMPLETE_ONLY:
            with pytest.raises(ValueError, match=r"4 missing \(NaN\) entries.*row 1, column .*4"):
                factors(name, given)
        else:
            assert_same_factors(read(name, given).result_.factors, expected, 1e-3, label)


def test_negative_entries_are_fitted_or_located(name):
    if make(name).__sklearn_tags__().input_tags.positive_only:
        with pytest.raises(ValueError, match=r"negative entries \(the first at row"):
            factors(name, COUNTS - 3)
    else:
        objectives = fitted(make(name), COUNTS - 3).result_.history.objective
        assert objectives.min() < objectives[0]


@pytest.mark.filterwarnings("ignore::mfkit.FitWarning")
def test_degenerate_data_gets_finite_factors(name):
    for label, (data, rank) in DEGENERATE.items():
        most = np.shape(data)[0] if name == "SymmetricNMF" else rank
        least = 2 if name == "HeterogeneousAutoencoder" else 1
        got = factors(name, data, max(min(rank, most), least))
        assert all(np.isfinite(x).all() for x in flattened(got)), label


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_scale_does_not_change_the_error(name, dtype):
    one, *others = (
        fitted(make(name), (scale * COUNTS).astype(dtype)).result_.relative_error
        for scale in (1, 1e-15, 1e15)
    )
    assert others == pytest.approx([one, one], rel=1e-2)


@pytest.mark.filterwarnings("ignore:.*no data:mfkit.FitWarning")
def test_unusable_data_and_ranks_are_refused_with_their_cause(name):
    for data, message in UNUSABLE:
        with pytest.raises((TypeError, ValueError), match=message):
            factors(name, data)
    for rank in (0, 2.5, True):
        with pytest.raises((TypeError, ValueError), match="must be"):
            factors(name, COUNTS, rank)


def test_an_exported_table_gives_the_clean_result_or_names_the_column(name):
    expected = read(name).result_.factors
    for label, (table, column) in EXPORTS.items():
        if column is None:
            model = read(name, table)
            assert list(model.feature_names_in_) == LABELS
            assert_same_factors(model.result_.factors, expected, 1e-3, label)
        else:
            with pytest.raises(TypeError, match=f"column {column!r}"):
                factors(name, table)


def test_empty_lines_of_an_export_get_a_warning_or_an_error_with_the_column(name):
    if name in COMPLETE_ONLY:
        with pytest.raises(ValueError, match="row 'item 0', column 'Unnamed: 13'"):
            factors(name, WITH_EMPTY_LINES)
    else:
        with pytest.warns(FitWarning, match="have no data"):
            assert all(np.isfinite(x).all() for x in flattened(factors(name, WITH_EMPTY_LINES)))


def test_a_seed_fixes_every_bit_after_cloning_or_pickling_and_on_two_threads(name):
    expected, state = factors(name), np.random.get_state()[1].copy()  # noqa: NPY002
    twins = clone(make(name)), pickle.loads(pickle.dumps(make(name)))
    # scikit-learn's own checks may leave a filter behind when two threads overlap in them.
    with warnings.catch_warnings(), ThreadPoolExecutor(2) as pool:
        models = list(pool.map(fitted, twins))
        assert all(
            category is not FitWarning or action == "error"
            for action, _, category, *_ in warnings.filters
        )
    for model in pickle.loads(pickle.dumps(models)):
        assert_same_factors(model.result_.factors, expected, 0)
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


@pytest.mark.parametrize("at", [2, 3, 4])
def test_ctrl_c_ends_the_fit_with_a_warning_and_usable_factors(name, at, monkeypatch):
    evaluate, calls = Run._evaluate, []

    def interrupting(*arguments):
        calls.append(None)
        if len(calls) == at:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(Run, "_evaluate", interrupting)
    with pytest.warns(UserWarning, match="interrupted"):
        model = fitted(make(name))
    assert model.result_.status == "interrupted"
    assert all(np.isfinite(x).all() for x in flattened(model.result_.factors))
    assert len(calls) <= at + 3
