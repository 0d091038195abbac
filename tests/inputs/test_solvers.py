"""What users bring, through every registered solver on every kind of problem that it takes."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest
import threadpoolctl

import mfkit
from helpers import KINDS, SOLVERS, assert_same_factors, flattened, takes
from mfkit import L1, FitWarning, NonNegative
from mfkit.core import PartError, UnsupportedError
from samples import (
    COUNTS,
    DEGENERATE,
    GAPPED,
    GAPS,
    UNKNOWN_LINE,
    contents,
    read_only,
)


class Case(NamedTuple):
    solver: str
    kind: str

    def problem(self, data=COUNTS, rank=3, **options):
        return KINDS[self.kind](data, rank, **options)

    def solve(self, problem, **options):
        # An SVD start leaves signs, and the bases of equal singular values, to rounding.
        defaults = {"init": "random", "seed": 0, "max_iter": 8, "tol": 0}
        return mfkit.solve(problem, self.solver, **defaults | options)

    def fit(self, data=COUNTS, rank=3, **options):
        return self.solve(self.problem(data, rank), **options)


CASES = [c for s in SOLVERS for kind in KINDS if takes(s, (c := Case(s, kind)).problem())]


def cases(applies=lambda case: True):
    return pytest.mark.parametrize("case", list(filter(applies, CASES)), ids="-".join)


def two_factors(case):
    return case.kind != "sources"


def taking(**options):
    return lambda case: two_factors(case) and takes(case.solver, case.problem(**options))


def test_every_registered_solver_is_in_the_table():
    assert {case.solver for case in CASES} == set(SOLVERS) - {"variational"}  # see MultiViewMF


@cases()
def test_any_container_gives_the_result_of_float64_and_is_left_unchanged(case, containers):
    expected = case.fit(max_iter=2).factors
    for name, (given, before) in containers.items():
        got = case.fit(given, max_iter=2).factors
        assert got[0].dtype == np.float64, name
        assert_same_factors(got, expected, 1e-7, name)
        assert contents(given) == before, name


@cases()
def test_a_gap_is_missing_however_it_is_marked_or_else_refused(case):
    if not takes(case.solver, case.problem(GAPPED)):
        with pytest.raises(UnsupportedError, match=r"complete data.*Solvers that take"):
            case.fit(GAPPED)
        return
    expected = case.fit(GAPPED, max_iter=3)
    assert expected.objective != case.fit(np.nan_to_num(GAPPED), max_iter=3).objective
    for name, given in GAPS.items():
        assert_same_factors(case.fit(given, max_iter=3).factors, expected.factors, 1e-7, name)
    with pytest.warns(FitWarning, match="have no data"):
        assert np.isfinite(case.fit(UNKNOWN_LINE).objective)


@cases()
def test_negative_entries_are_fitted_or_refused(case):
    if case.kind == "relu" or not takes(case.solver, case.problem(COUNTS - 3)):
        with pytest.raises((ValueError, UnsupportedError), match="negative"):
            case.fit(COUNTS - 3)
    else:
        errors = case.fit(COUNTS - 3).history.relative_error
        assert errors.min() < errors[0]


@cases()
@pytest.mark.filterwarnings("ignore:.*no data:mfkit.FitWarning")
@pytest.mark.filterwarnings("ignore:.*never got below:mfkit.FitWarning")
def test_degenerate_data_gets_finite_factors(case):
    for name, (data, rank) in DEGENERATE.items():
        result = case.fit(data, rank, init=None, max_iter=20)
        assert all(np.isfinite(x).all() for x in flattened(result.factors)), name
        assert result.status == "max_iter", name
        assert result.relative_error < 1, name


@cases()
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_scale_changes_neither_the_error_nor_the_dtype(case, dtype):
    results = [case.fit((scale * COUNTS).astype(dtype)) for scale in (1, 1e-15, 1e15)]
    for result in results:
        assert {x.dtype for x in flattened(result.factors)} == {np.dtype(dtype)}
        assert result.relative_error == pytest.approx(results[0].relative_error, rel=1e-2)


@cases()
def test_a_solved_start_stops_at_once(case):
    x = np.kron(np.eye(3), np.arange(1.0, 5)).T
    start = (x, x.T) if two_factors(case) else "projectors"
    result = case.fit(x @ x.T, init=start, tol=1e-5)
    assert (result.status, result.n_iter) == ("converged", 1)
    assert result.relative_error < 1e-12


@cases()
def test_a_zero_component_is_revived(case):
    start = case.fit(max_iter=0).factors
    if two_factors(case):
        start.left[:, 1] = start.right[1] = 0
        x, y = case.fit(init=start, max_iter=30).factors
    else:
        start.shared[1] = start.shared_scores[0][:, 1] = start.shared_scores[1][:, 1] = 0
        y, _, (x, _), _ = case.fit(init=start, max_iter=30).factors
    assert np.outer(x[:, 1], y[1]).any()


@cases()
def test_a_start_is_converted_and_left_unchanged_or_refused(case):
    def each(function, factors):
        return [list(map(function, x)) if isinstance(x, list) else function(x) for x in factors]

    start = case.fit(max_iter=0).factors
    expected = case.fit(init=each(read_only, start)).factors
    assert_same_factors(case.fit(init=each(np.ndarray.tolist, start)).factors, expected, 0)
    assert case.fit(COUNTS.astype(np.float32), init=start).factors[0].dtype == np.float32
    with pytest.raises(ValueError, match="init must have shape"):
        case.fit(init=each(np.transpose, start))
    with pytest.raises(ValueError, match="init has 36 NaN"):
        case.fit(init=each(lambda x: x * np.nan, start))


HEAVY = NonNegative() + L1(1e6)


@cases(taking(regularizer=HEAVY))
def test_vanished_components_are_counted(case):
    with pytest.warns(FitWarning, match="3 of 3 components vanished"):
        result = case.solve(case.problem(regularizer=HEAVY), max_iter=40)
    assert all(np.isfinite(x).all() for x in result.factors)


@cases()
def test_a_seed_fixes_every_bit_after_pickling_and_on_two_threads(case):
    def settings():
        state = np.random.get_state()[1].tolist()  # noqa: NPY002
        return state, list(warnings.filters), np.geterr(), threadpoolctl.threadpool_info()

    problem = case.problem()
    expected, before = case.solve(problem), settings()
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(case.solve, [problem, pickle.loads(pickle.dumps(problem))]))
    for result in pickle.loads(pickle.dumps(results)):
        assert_same_factors(result.factors, expected.factors, 0)
    assert settings() == before


def interrupt(state):
    if state.n_iter == 3:
        raise KeyboardInterrupt


STOPS = {
    "max_iter": {"max_iter": 3},
    "max_time": {"max_time": 0},
    "callback": {"callback": lambda state: state.n_iter == 3},
    "interrupted": {"callback": interrupt},
}


@cases()
def test_a_run_that_is_cut_short_says_so_and_returns_its_best_feasible_point(case):
    for status, options in STOPS.items():
        result = case.fit(**options)
        assert (result.status, result.n_iter) == (status, 0 if status == "max_time" else 3)
        assert result.objective == result.history.objective.min()
        again = case.fit(init=result, max_iter=0)  # an infeasible start would be moved
        assert again.objective == pytest.approx(result.objective)


class Faulty(mfkit.Regularizer):
    separable = "entry"

    def __init__(self, fault=None):
        self.fault = fault

    def value(self, x):
        return 0.0

    def prox(self, x, step):
        return self.fault(x)


@cases(taking(regularizer=Faulty()))
def test_a_faulty_regularizer_is_named(case):
    for fault in (lambda x: x * np.nan, lambda x: x[:, 1:], lambda x: 1 / 0):
        with pytest.raises(PartError, match=r"Faulty\(\)"):
            case.solve(case.problem(regularizer=Faulty(fault)))


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_a_misspelt_name_or_option_is_named_and_a_solver_pickles(solver):
    with pytest.raises(ValueError, match=f"Did you mean .*{solver!r}"):
        Case(solver + "x", "plain").fit()
    with pytest.raises(TypeError, match="'inertiaa'"):
        mfkit.get("solvers", solver)(inertiaa=0.5)
    made = mfkit.get("solvers", solver)()
    assert repr(pickle.loads(pickle.dumps(made))) == repr(made)
