import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse

import mfkit
from helpers import assert_descends, iterates, planted_sources, subspace_error
from mfkit import FitWarning, HeterogeneousFactorization, Observed
from mfkit_hmf import ExactAlternating, annealing, hmf

both_solvers = pytest.mark.parametrize("solver", ["auto", "hmf"])
SOURCES = planted_sources()[0]


def fit(sources, solver="auto", max_iter=30, **options):
    problem = HeterogeneousFactorization(sources, 2, **options)
    return mfkit.solve(problem, solver, seed=0, max_iter=max_iter)


def models(f):
    parts = zip(f.shared_scores, f.unique_scores, f.unique, strict=True)
    return [a @ f.shared + b @ unique for a, b, unique in parts]


@pytest.mark.parametrize("missing", [0, 0.3])
def test_hmf_follows_algorithm_1(missing):
    sources = planted_sources(missing=missing)[0]
    problem = HeterogeneousFactorization(sources, 2)
    start = mfkit.solve(problem, init="random", seed=0, max_iter=0).factors
    ug, ul, vg, vl = start.shared.T, [u.T for u in start.unique], *map(list, start[2:])
    for got in iterates(problem, hmf(0.002, beta=3.0), 10, init=start):
        copies = []
        for i, source in enumerate(sources):
            slope = np.nan_to_num(ug @ vg[i].T + ul[i] @ vl[i].T - source.T)
            copies.append(ug - 0.002 * (slope @ vg[i] + 6 * ug @ (ug.T @ ug - np.eye(2))))
            by_ul = slope @ vl[i] + 6 * ul[i] @ (ul[i].T @ ul[i] - np.eye(2))
            vg[i], vl[i] = vg[i] - 0.002 * slope.T @ ug, vl[i] - 0.002 * slope.T @ ul[i]
            ul[i] = ul[i] - 0.002 * by_ul
        ug = np.mean(copies, axis=0)
        for i in range(len(sources)):
            r = np.linalg.solve(ug.T @ ug, ug.T @ ul[i])
            ul[i], vg[i] = ul[i] - ug @ r, vg[i] + vl[i] @ r.T
        for a, b in zip(got, [ug.T, [u.T for u in ul], vg, vl], strict=True):
            np.testing.assert_allclose(a, b, atol=1e-10)


@both_solvers
@pytest.mark.parametrize("missing", [0, 0.1, 0.4])
def test_planted_subspaces_are_recovered_and_come_back_orthogonal(solver, missing):
    ranks = [2, 1, 3, 0, 2, 2]
    sources, shared, unique = planted_sources(ranks, missing)
    factors = fit(sources, solver, 900, unique_rank=ranks).factors
    assert subspace_error(factors, shared, unique) < 1e-8
    assert max(np.abs(u @ factors.shared.T).max(initial=0) for u in factors.unique) < 1e-10


def test_hmf_converges_linearly_from_a_small_random_start():
    problem = HeterogeneousFactorization(SOURCES, 2)
    errors = mfkit.solve(problem, "hmf", init="random", seed=0, max_iter=150).history.relative_error
    logs = np.log(errors[30:][errors[30:] > 1e-13])
    assert np.corrcoef(np.arange(len(logs)), logs)[0, 1] < -0.98
    assert errors[-1] < 1e-5


@both_solvers
@pytest.mark.parametrize(
    "options", [{}, {"l2": 0.5}, {"loss": "huber"}, {"balance": True}], ids=str
)
def test_the_result_reports_what_a_direct_computation_gives(solver, options):
    sources = [(i + 1) * x for i, x in enumerate(planted_sources(missing=0.2, noise=0.5)[0])]
    result = fit(sources, solver, **options)
    errors = [np.nan_to_num(a - b) for a, b in zip(sources, models(result.factors), strict=True)]
    sizes = np.array([np.nansum(x**2) for x in sources])
    costs = [
        np.where((abs(e) > 1) & ("loss" in options), abs(e) - 0.5, e**2 / 2).sum() for e in errors
    ]
    weights = sizes.mean() / sizes if "balance" in options else np.ones(len(sizes))
    penalty = options.get("l2", 0) / 2 * sum(np.sum(np.square(x)) for x in result.factors)
    assert result.objective == pytest.approx(weights @ costs + penalty)
    assert result.relative_error**2 == pytest.approx(np.sum(np.square(errors)) / sizes.sum())
    assert result.relative_error < 0.3
    if solver == "auto" and "l2" not in options:
        assert_descends(fit(sources, ExactAlternating(), **options).history.objective)


def test_a_users_loss_resists_outliers_that_the_squared_loss_follows():
    def soft(observed, predicted):
        return anp.sqrt(0.01 + (observed - predicted) ** 2)

    spikes = 8.0 * (np.random.default_rng(0).random(np.shape(SOURCES)) < 0.02)
    dirty = list(SOURCES + spikes)
    robust, plain = (
        np.median(np.abs(np.subtract(models(fit(dirty, max_iter=200, loss=loss).factors), SOURCES)))
        for loss in (soft, "squared")
    )
    assert robust < plain / 3


def test_hmf_fits_binary_sources_by_cross_entropy():
    binary = [1.0 * (x > 0) for x in SOURCES]
    guesses = np.array(models(fit(binary, "hmf", 150, loss="logistic").factors)) > 0
    assert np.mean(guesses == binary) > 0.97


@both_solvers
def test_containers_and_scales_give_the_same_fit(solver):
    gapped = planted_sources(missing=0.2, noise=0.3)[0]
    expected = fit(gapped, solver, 5).relative_error
    for convert in [
        pd.DataFrame,
        lambda x: Observed(scipy.sparse.csr_array(np.nan_to_num(x))),
        lambda x: (1e-15 * x).astype(np.float32),
        lambda x: (1e15 * x).astype(np.float32),
    ]:
        sources = list(map(convert, gapped))
        result = fit(sources, solver, 5)
        assert result.relative_error == pytest.approx(expected, rel=1e-3)
        assert result.factors.shared.dtype == getattr(sources[0], "dtype", float)


@both_solvers
def test_sources_in_different_units_get_a_warning_or_equal_weight(solver):
    sources, shared, unique = planted_sources(missing=0.1)
    sources = [x * scale for x, scale in zip(sources, [1e-6, 1, 1e6, 1, 1e3, 1], strict=True)]
    with pytest.warns(FitWarning, match="balance=True"):
        HeterogeneousFactorization(sources, 2)
    assert subspace_error(fit(sources, solver, 300, balance=True).factors, shared, unique) < 1e-8


@both_solvers
@pytest.mark.parametrize(
    "odd",
    [np.empty((0, 15)), np.full((4, 15), np.nan), np.vstack([SOURCES[0], np.full(15, np.nan)])],
)
def test_a_source_or_a_row_with_no_data_gets_a_warning_and_finite_factors(solver, odd):
    with pytest.warns(FitWarning, match="source 1 ha(s|ve) no data"):
        result = fit([SOURCES[0], odd, *SOURCES[1:]], solver, 100)
    assert models(result.factors)[1].shape == odd.shape
    assert result.relative_error < 1e-6


@both_solvers
@pytest.mark.parametrize(
    "sources", [[np.zeros((4, 5))] * 2, [np.ones((1, 3))], [SOURCES[0], 0 * SOURCES[1]]]
)
@pytest.mark.filterwarnings("ignore:.*never got below:mfkit.FitWarning")
def test_degenerate_sources_get_finite_factors(solver, sources):
    result = fit(sources, solver)
    assert all(np.isfinite(x).all() for x in models(result.factors))
    assert result.relative_error < 1e-3


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ([np.ones((3, 4)), np.ones((3, 5))], {}, "source 1 has 5 and source 0 has 4"),
        ([pd.DataFrame({"a": [1], "b": [2]}), pd.DataFrame({"b": [1], "a": [2]})], {}, "'b' where"),
        (np.ones((3, 4)), {}, "list or a dict of matrices"),
        ([], {}, "no data"),
        ([[[1, np.inf]]], {}, "source 0 has 1 infinite"),
        (SOURCES, {"unique_rank": [1, 2]}, "2 entries for 6 sources"),
        (SOURCES, {"loss": "kullback-leibler"}, "negative entries"),
    ],
)
def test_bad_input_is_refused(sources, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        HeterogeneousFactorization(sources, 2, **options)


def test_a_dict_of_ranks_names_the_source_that_it_lacks():
    with pytest.raises(ValueError, match="no entry for the source 'b'"):
        HeterogeneousFactorization({"a": SOURCES[0], "b": SOURCES[1]}, 2, unique_rank={"a": 1})


@pytest.mark.parametrize("missing", [0, 0.2])
def test_an_exact_step_solves_for_all_components_and_then_for_the_scores(missing):
    sources = planted_sources((2, 2, 2), missing, noise=0.5)[0]
    problem = HeterogeneousFactorization(sources, 2, unique_rank=1)
    start = mfkit.solve(problem, init="random", seed=0, max_iter=0).factors
    (got,) = iterates(problem, ExactAlternating(), 1, init=start)

    def solved(design, column):
        return np.linalg.lstsq(design[~np.isnan(column)], column[~np.isnan(column)])[0]

    design = np.hstack(
        [np.vstack(start.shared_scores), scipy.linalg.block_diag(*start.unique_scores)]
    )
    components = np.transpose([solved(design, column) for column in np.vstack(sources).T])
    for i, (source, model) in enumerate(zip(sources, models(got), strict=True)):
        own = components[[0, 1, 2 + i]]
        np.testing.assert_allclose(model, [solved(own.T, row) @ own for row in source], atol=1e-8)


def test_a_restart_frees_a_stuck_source_and_leaves_the_others():
    sources = planted_sources(missing=0.3, noise=0.01)[0]
    problem = HeterogeneousFactorization(sources, 2)
    result = mfkit.solve(problem, seed=0)
    good = problem.as_point(result.factors)
    *_, freed = annealing._restarts(problem, good.replace(5, 0 * good[5]))
    assert problem.evaluate(freed).objective == pytest.approx(result.objective, rel=0.01)
    assert [i for i, x in enumerate(freed.values) if x is not good[i]] == [5, 6]


def test_annealing_leaves_a_start_alone_that_is_already_a_solution():
    problem = HeterogeneousFactorization(planted_sources(missing=0.3, noise=0.1)[0], 2)
    first = mfkit.solve(problem, seed=0, tol=1e-9)
    assert first.solver.startswith("Annealed")
    again = mfkit.solve(problem, init=first)
    assert (again.status, again.n_iter) == ("converged", 1)


def test_hmf_steps_along_the_gradient_of_the_penalized_objective():
    problem = HeterogeneousFactorization(SOURCES, 2, l2=3.0)
    start = mfkit.solve(problem, seed=0, max_iter=0).factors
    (got,) = iterates(problem, hmf(0.001), 1, init=start)
    parts = zip(start.shared_scores, models(start), SOURCES, strict=True)
    gradient = sum(scores.T @ (model - x) for scores, model, x in parts) + 3.0 * start.shared
    expected = start.shared - 0.001 * gradient / len(SOURCES)
    np.testing.assert_allclose(got.shared, expected, atol=1e-12)


def test_a_short_run_on_scarce_sources_improves_on_its_start():
    random = np.random.default_rng(0)
    sources = random.normal(size=(4, 20, 2)) @ random.normal(size=(2, 12)) + random.random(
        (4, 20, 12)
    )
    sources[random.random(sources.shape) < 0.4] = np.nan
    problem = mfkit.HeterogeneousFactorization(list(sources), 2, unique_rank=1)
    result = mfkit.solve(problem, seed=0, max_iter=2)
    assert "Annealed" in result.solver
    assert result.objective < 0.5 * result.history.objective[0]


@pytest.mark.parametrize("max_iter", [10, 20, 50])
def test_the_penalty_has_faded_by_the_end_of_a_short_run(max_iter):
    problem = HeterogeneousFactorization(planted_sources(missing=0.3, noise=0.01)[0], 2)
    short, long = (mfkit.solve(problem, seed=0, max_iter=count) for count in (max_iter, 1000))
    assert short.solver.startswith("Annealed")
    assert short.objective < 1.1 * long.objective
