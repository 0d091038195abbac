"""The models that people write, on every kind of data, and planted solutions of them."""

import functools

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from sklearn.metrics import adjusted_rand_score

import mfkit
from helpers import assert_same_factors, nmf, peak_bytes, planted, random_start
from mfkit import L1, L2, CoupledFactorization, Factor, NonNegative, Simplex, Term


def positive(name, shape, **options):
    return Factor(name, shape, **{"regularizer": NonNegative()} | options)


def models(data, given, regularizer=None, **options):
    """Return the terms of each kind of model for a square matrix."""
    n, random = data.shape[0], np.random.default_rng(1)
    shapes = {
        "W": (n, 3),
        "H": (3, n),
        "V": (3, n),
        "S": (3, 3),
        "b": (1, n),
        "B": (2, n),
        "E": (n, n),
    }
    regularizer = regularizer or NonNegative()
    W, H, V, S, b, B, E = (positive(*item, regularizer=regularizer) for item in shapes.items())
    picks = positive("picks", (3, n), components="rows", regularizer=regularizer)

    def term(model):
        return Term(given, model, **options)

    return {
        "three factors": lambda: [term(W @ S @ H)],
        "collective": lambda: [term(W @ H), term(H.T @ V)],
        "integrative": lambda: [term(W @ (H + V)), Term(0, W @ V, weights=5)],
        "covariates": lambda: [term(random.random((n, 2)) @ B + W @ H)],
        "archetypes": lambda: [term(W @ picks @ data)],
        "offsets": lambda: [term(W @ H + b)],
        "size factors": lambda: [term(random.uniform(1, 2, (n, 1)) * (W @ H))],
        "plus sparse": lambda: [term(W @ H + E)],
        "communities": lambda: [term(W @ S @ W.T)],
    }


DATA = planted(12, 12) / 3 * (np.random.default_rng(0).random((12, 12)) < 0.8)
GAPPED = np.where(np.eye(12) > 0, np.nan, DATA)
KNOWN = np.nonzero(~np.eye(12, dtype=bool))
NAMES = list(models(DATA, DATA))


def run(terms, solver="auto", **options):
    return mfkit.solve(CoupledFactorization(terms), solver, seed=0, **options)


class Cap(mfkit.Regularizer):
    def value(self, x):
        return 0.0 if 0 <= x.min() <= x.max() <= 0.8 else np.inf

    def prox(self, x, step):
        return np.clip(x, 0, 0.8)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("loss", ["squared", "huber", "logistic", "kullback-leibler"])
def test_every_model_takes_every_loss_and_storage(name, loss):
    alike = [
        [DATA, scipy.sparse.csr_array(DATA)],
        [GAPPED, mfkit.Observed(scipy.sparse.coo_array((DATA[KNOWN], KNOWN)))],
    ]
    if loss == "squared":
        alike[0].append(da.from_array(DATA, 7))
    for givens in alike:
        first, *others = (run(models(DATA, x, loss=loss)[name](), max_iter=3) for x in givens)
        assert first.objective < first.history.objective[0]
        assert min(x.min() for x in first.factors) >= 0
        for other in others:
            assert other.objective == pytest.approx(first.objective, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("regularizer", [Cap(), mfkit.TopK(2), mfkit.GroupLasso(0.01), Simplex()])
@pytest.mark.filterwarnings("ignore:.*vanished:mfkit.FitWarning")
def test_every_model_takes_any_regularizer_and_weights(name, regularizer):
    result = run(models(DATA, DATA, regularizer, weights=DATA + 1)[name](), max_iter=12)
    assert result.objective < result.history.objective[0] < np.inf


@pytest.mark.parametrize("name", NAMES)
def test_every_model_takes_gaps_and_weights_on_dask(name):
    weights = np.where(np.eye(12, k=1) > 0, 0, DATA + 0.5)
    got, expected = (
        run(models(DATA, wrap(GAPPED), loss="huber", weights=wrap(weights))[name](), max_iter=1)
        for wrap in (lambda x: da.from_array(x, 7), np.asarray)
    )
    assert_same_factors(got.factors, expected.factors, 1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_units_change_neither_the_error_nor_the_dtype(name):
    datas = [(scale * DATA).astype("f4") for scale in (1, 2.0**-36, 2.0**36)]
    results = [run(models(DATA, data)[name](), max_iter=60) for data in datas]
    for result in results:
        assert {x.dtype for x in result.factors} == {np.dtype("f4")}
        assert result.relative_error == pytest.approx(results[0].relative_error, abs=0.03)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "plus sparse"])
def test_sparse_data_stays_sparse(name):
    data = scipy.sparse.random_array((4000, 4000), density=1e-3, rng=0, format="csr")
    run(models(DATA, scipy.sparse.csr_array(DATA))[name](), max_iter=1)  # compile
    assert peak_bytes(lambda: run(models(data, data)[name](), max_iter=1)) < 4000**2


def test_one_term_takes_the_steps_of_a_factorization():
    data, start = planted(), random_start((30, 24))
    coupled = run([Term(data, positive("W", (30, 3)) @ positive("H", (3, 24)))], init=start)
    assert_same_factors(coupled.factors, mfkit.solve(nmf(data), init=start, seed=0).factors, 0)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_communities_and_coclusters_are_recovered(random):
    rows, columns = random.integers(3, size=60), random.integers(4, size=50)
    U, S, V = positive("U", (60, 3)), positive("S", (3, 4)), positive("V", (50, 4))
    blocks = (np.eye(3, 4) + np.eye(3, 4, 1) + 0.1)[rows][:, columns]
    assert run([Term(blocks, U @ S @ V.T)]).relative_error < 1e-6
    graph = np.triu(random.random((60, 60)) < np.where(rows[:, None] == rows, 0.7, 0.05), 1)
    found = run([Term(graph + graph.T, U @ positive("S", (3, 3)) @ U.T)]).factors.U
    assert adjusted_rand_score(rows, found.argmax(axis=1)) == 1


def test_covariates_offsets_and_outliers_are_recovered(random):
    design, effects = random.standard_normal((80, 2)), random.standard_normal((2, 30))
    low_rank = random.standard_normal((80, 2)) @ random.standard_normal((2, 30))
    W, H, b = Factor("W", (80, 2)), Factor("H", (2, 30)), Factor("b", (1, 30))
    hidden = np.where(random.random(low_rank.shape) < 0.3, np.nan, 0)
    data = low_rank + design @ effects + 50 * random.random(30)
    w, h, B, offsets = run([Term(data + hidden, W @ H + design @ Factor("B", (2, 30)) + b)]).factors
    np.testing.assert_allclose(w @ h + design @ B + offsets, data, atol=1e-5)
    outliers = 20.0 * (random.random(data.shape) < 0.03)
    found = run([Term(low_rank + outliers, W @ H + Factor("S", (80, 30), regularizer=L1(0.05)))])
    np.testing.assert_allclose(found.factors.S, outliers, atol=0.2)


@pytest.mark.parametrize("size", [1e2, 1e5])
@pytest.mark.parametrize("store", ["gapped", "observed"])
@pytest.mark.parametrize("order", ["pab", "pba", "bap"])
def test_large_row_and_column_offsets_leave_the_product_its_own_part(order, store, size):
    random = np.random.default_rng(0)
    truth = random.random((40, 3)) @ random.random((3, 20))
    truth += size * (random.uniform(0.5, 5, (40, 1)) + np.linspace(0, 10, 20))
    known = random.random(truth.shape) > 0.2
    given = np.where(known, truth, np.nan)
    if store == "observed":
        given = mfkit.Observed(scipy.sparse.coo_array(known * truth))
    parts = {"a": Factor("a", (40, 1)), "b": Factor("b", (1, 20))}
    parts["p"] = Factor("W", (40, 3)) @ Factor("H", (3, 20))
    problem = CoupledFactorization([Term(given, sum(parts[name] for name in order))])
    found = mfkit.solve(problem, seed=0, max_iter=200).factors
    np.testing.assert_allclose(found.W @ found.H + found.a + found.b, truth, rtol=0, atol=1e-3)


def test_a_nonnegative_product_is_found_beside_large_offsets():
    truth = planted(40, 20, noise=0) + np.linspace(0, 1000, 20)
    model = positive("W", (40, 3)) @ positive("H", (3, 20)) + Factor("b", (1, 20))
    found = mfkit.solve(CoupledFactorization([Term(truth, model)]), seed=0, max_iter=300).factors
    np.testing.assert_allclose(found.W @ found.H + found.b, truth, rtol=0, atol=0.05)


def test_the_seed_draws_the_factors_that_init_leaves_out():
    problem = CoupledFactorization([Term(DATA, positive("W", (12, 3)) @ positive("H", (3, 12)))])
    init = {"W": random_start((12, 12))[0]}
    first, again, other = (
        mfkit.solve(problem, init=init, seed=seed, max_iter=0).factors for seed in (1, 1, 2)
    )
    assert np.array_equal(first.H, again.H)
    assert not np.allclose(first.H, other.H)
    assert np.array_equal(other.W, init["W"])
    with pytest.raises(ValueError, match="lack 'H'"):
        problem.as_point(init)


def test_archetypes_are_the_corners(random):
    corners = random.standard_normal((3, 8))
    data = np.vstack([corners, random.dirichlet([1, 1, 1], 20) @ corners])
    A = Factor("A", (23, 3), regularizer=Simplex(per="embedding"))
    B = Factor("B", (3, 23), regularizer=Simplex(), components="rows")
    found = run([Term(data, A @ B @ data)]).factors.B @ data
    assert np.linalg.norm(found[:, None] - corners, axis=2).min(axis=0).max() < 0.01


def test_a_second_term_predicts_rows_that_the_first_has_no_data_on(random):
    truth, links = random.standard_normal((50, 2)), random.standard_normal((2, 26))
    ratings = truth @ links[:, :20]
    U = Factor("U", (50, 2), regularizer=L2(1e-4))
    V, G = (Factor(name, (2, n), regularizer=L2(1e-4)) for name, n in [("V", 20), ("G", 6)])
    seen = np.where(np.arange(50)[:, None] < 40, ratings, np.nan)
    terms = [Term(seen, U @ V), Term(truth @ links[:, 20:], U @ G, weights=0.3)]
    u, v, _ = run(terms, max_iter=3000).factors  # so weak a penalty balances the factors slowly
    np.testing.assert_allclose(u @ v, ratings, atol=0.01)


@functools.cache
def best(name):
    return run(models(DATA, DATA)[name]()).objective


@pytest.mark.parametrize("solver", ["hals", "anls", "gcd", "mu", "palm-na", "a-naum", "ippalm"])
@pytest.mark.parametrize("name", ["three factors", "integrative", "offsets", "communities"])
def test_named_solvers_take_coupled_models(name, solver):
    assert run(models(DATA, DATA)[name](), solver, max_iter=100).objective < 1.5 * best(name)


def test_updates_starts_and_results_go_by_the_factors_names(tmp_path):
    known = np.ones((1, 12))
    W, H = positive("W", (12, 3)), positive("H", (3, 12), fixed=known)
    problem = CoupledFactorization([Term(DATA, W @ H)])
    solver = mfkit.Alternating({"W": "anls", "H": "hals"})
    runs = mfkit.restarts(problem, 2, solver=solver, seed=0, max_iter=5)
    assert runs.stability.shape == (3,)
    mfkit.save(runs.best, tmp_path / "result")
    loaded = mfkit.load(tmp_path / "result")
    assert np.array_equal(loaded.factors.H[:1], known)
    resumed = mfkit.solve(problem, init={"W": loaded.factors.W}, max_iter=0)
    assert np.array_equal(resumed.factors.W, runs.best.factors.W)
    assert len(mfkit.plot.convergence(loaded).axes[0].lines[0].get_xdata()) == 6


def test_a_zero_component_is_revived_and_an_evaded_penalty_is_named():
    w, h = random_start((12, 12))
    w[:, 1] = h[1] = 0
    W, H = positive("W", (12, 3)), positive("H", (3, 12))
    assert run([Term(DATA, W @ H)], init=(w, h), max_iter=20).factors.W[:, 1].any()
    with pytest.warns(mfkit.FitWarning, match="on 'S' can be evaded"):
        run([Term(DATA, W @ Factor("S", (3, 3), regularizer=L1(0.01)) @ H)], max_iter=1)
