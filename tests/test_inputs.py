"""What users bring, through every registered solver."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import mfkit
from mfkit import L1, L2, FitWarning, NonNegative, TopK
from support import assert_same_factors, nmf, planted

# hmf takes a list of sources, and meets these inputs at the end of this file.
SOLVERS = ["auto", *(name for name in mfkit.available("solvers") if name != "hmf")]
every_solver = pytest.mark.parametrize("solver", SOLVERS)

COUNTS = np.round(8 * planted(12, 12, noise=0.2))
COUNTS = COUNTS + COUNTS.T
COUNTS[COUNTS < 5] = 0


def problem_for(solver, data, rank=3):
    """Return a problem with no scale of its own, of a kind that `solver` takes."""
    if solver.startswith("sym-"):
        return mfkit.SymmetricFactorization(data, rank, regularizer=NonNegative())
    if solver in ("3b-nmd", "aapb", "apb", "ippalm", "ppalm"):
        return mfkit.ReLUFactorization(data, rank)
    return nmf(data, rank)


def fit(solver, data, rank=3, **options):
    options = {"seed": 0, "max_iter": 8, "tol": 0} | options
    return mfkit.solve(problem_for(solver, data, rank), solver, **options)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def messy_csr(array):
    """Store each entry as two halves, zeros included, in reverse order with 64-bit indices."""
    m, n = array.shape
    indices = np.tile(np.arange(n, dtype=np.int64)[::-1], 2 * m)
    entries = np.tile(array[:, ::-1] / 2, 2).ravel()
    return scipy.sparse.csr_array((entries, indices, 2 * n * np.arange(m + 1)), shape=(m, n))


CONTAINERS = {
    "list": np.ndarray.tolist,
    "uint8": lambda a: a.astype(np.uint8),
    "float16": lambda a: a.astype(np.float16),
    "big-endian": lambda a: a.astype(">f8"),
    "objects": lambda a: a.astype(object),
    "matrix": lambda a: a.view(np.matrix),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "read-only": read_only,
    "unmasked": np.ma.array,
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a).astype("Int64"),
    "sparse frame": lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 0)),
    "csr matrix": scipy.sparse.csr_matrix,
    "uint8 coo": lambda a: scipy.sparse.coo_array(a.astype(np.uint8)),
    "messy csr": messy_csr,
    **{
        kind: getattr(scipy.sparse, f"{kind}_array") for kind in ["csc", "lil", "dok", "dia", "bsr"]
    },
}


@every_solver
def test_any_container_gives_the_result_of_float64(solver, tmp_path, subtests):
    np.save(tmp_path / "data.npy", COUNTS)
    mapped = {"memory map": lambda _: np.load(tmp_path / "data.npy", mmap_mode="r")}
    expected = fit(solver, COUNTS, max_iter=3).factors
    for name, convert in (CONTAINERS | mapped).items():
        with subtests.test(name):
            got = fit(solver, convert(COUNTS), max_iter=3).factors
            assert got[0].dtype == np.float64
            assert_same_factors(got, expected, 1e-7)


def test_bool_counts_as_zero_and_one():
    assert fit("auto", COUNTS > 9).objective == fit("auto", 1.0 * (COUNTS > 9)).objective


@every_solver
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_scale_changes_neither_the_error_nor_the_dtype(solver, dtype):
    results = [fit(solver, (scale * COUNTS).astype(dtype)) for scale in (1, 1e-15, 1e15)]
    for result in results:
        assert result.factors[0].dtype == result.factors[1].dtype == dtype
        assert result.relative_error == pytest.approx(results[0].relative_error, rel=1e-2)


@every_solver
def test_the_users_arrays_are_never_modified(solver):
    start = [read_only(x) for x in fit(solver, COUNTS, max_iter=0).factors]
    data = messy_csr(COUNTS)
    fit(solver, read_only(COUNTS), init=start)
    fit(solver, data, init=start)
    assert np.array_equal(data.data, messy_csr(COUNTS).data)
    assert np.array_equal(data.indices, messy_csr(COUNTS).indices)


@every_solver
def test_a_seed_fixes_every_bit_and_spares_the_global_state(solver):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    assert_same_factors(fit(solver, COUNTS).factors, fit(solver, COUNTS).factors, 0)
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


HOLLOW = COUNTS.copy()
HOLLOW[3] = HOLLOW[:, 3] = 0
DEGENERATE = {
    "zero row and column": (HOLLOW, 3),
    "all zero": (0 * COUNTS, 3),
    "all zero, sparse": (scipy.sparse.csr_array((12, 12)), 3),
    "constant": (np.ones((12, 12)), 3),
    "one entry": ([[2.0]], 1),
    "rank one": (COUNTS, 1),
    "rank above the size": (COUNTS, 15),
}


@every_solver
@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.filterwarnings("ignore:.*no data:mfkit.FitWarning")
def test_degenerate_data_gets_finite_factors(solver, case):
    result = fit(solver, *DEGENERATE[case], max_iter=25)
    assert all(np.isfinite(x).all() for x in result.factors)
    assert result.status == "max_iter"
    assert result.relative_error < 1


def with_entry(value):
    data = COUNTS.astype(type(value))
    data[4, 2] = data[7, 1] = value
    return data


UNUSABLE = [
    (with_entry(np.inf), r"2 infinite entries \(the first at row 4, column 2\)"),
    (scipy.sparse.csc_array(with_entry(-np.inf)), "2 infinite entries.*row 4, column 2"),
    (pd.DataFrame({"age": [1, 2], "height": [1, np.inf]}), "row 1, column 'height'"),
    (with_entry(1j), "complex"),
    (np.empty((0, 3)), "empty"),
    (np.ones(3), "2-D"),
    (np.ones((2, 2, 2)), "2-D"),
    ([[1, 2], [3]], "rows of one length"),
    (pd.DataFrame({"age": [1, 2], "name": ["a", "b"]}), "column 'name'"),
    (np.full((3, 3), np.nan), "missing"),
    (1e200 * COUNTS, "Rescale"),
]


@pytest.mark.parametrize(("data", "message"), UNUSABLE)
def test_unusable_data_is_refused_with_its_cause(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nmf(data)


@pytest.mark.parametrize("rank", [0, -1, 2.5, True, "3"])
def test_a_bad_rank_is_refused(rank):
    with pytest.raises((TypeError, ValueError), match="rank must be"):
        nmf(COUNTS, rank)


def test_factors_that_cannot_fit_are_refused_with_their_size():
    with pytest.raises(MemoryError, match=r"16,000\.\d GB"):
        nmf(scipy.sparse.coo_array((10**10, 10**10)), 100)


def test_negative_entries_give_a_semi_nmf():
    data = planted(noise=0) - planted(noise=0).mean(axis=0)
    result = mfkit.solve(nmf(data, 4, right=None), seed=0)
    assert result.factors.left.min() >= 0
    assert result.relative_error < 1e-4


def test_sparse_data_is_never_made_dense():
    data = scipy.sparse.random_array((8000, 8000), density=1e-3, rng=0)
    problem = nmf(data, left=NonNegative() + TopK(500))
    mfkit.solve(problem, max_iter=3)
    tracemalloc.start()
    mfkit.solve(problem, max_iter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000 * 8000 / 4


@every_solver
def test_a_solved_start_stops_at_once(solver):
    x = np.kron(np.eye(3), np.arange(1.0, 5)).T
    result = fit(solver, x @ x.T, init=(x, x.T), tol=1e-5)
    assert (result.status, result.n_iter) == ("converged", 1)
    assert result.relative_error < 1e-12


@every_solver
def test_a_zero_component_is_revived(solver):
    x, y = fit(solver, COUNTS, max_iter=0).factors
    x[:, 1] = y[1] = 0
    x, y = fit(solver, COUNTS, init=(x, y), max_iter=30).factors
    assert np.outer(x[:, 1], y[1]).any()


def test_a_start_is_converted_or_refused():
    x, y = np.ones((12, 3), int), np.eye(3, 12).tolist()
    assert fit("auto", COUNTS.astype(np.float32), init=(x, y)).factors.left.dtype == np.float32
    with pytest.raises(ValueError, match=r"right factor of init must have shape \(3, 12\)"):
        fit("auto", COUNTS, init=(x, x))
    with pytest.raises(ValueError, match="left factor of init has 36 NaN"):
        fit("auto", COUNTS, init=(x * np.nan, y))


@pytest.mark.parametrize("solver", ["auto", "hals", "anls", "palm", "ipalm", "palm-na", "bpg"])
def test_vanished_components_are_counted(solver):
    heavy = NonNegative() + L1(1e6)
    with pytest.warns(FitWarning, match="3 of 3 components vanished"):
        result = mfkit.solve(nmf(COUNTS, left=heavy, right=heavy), solver, seed=0)
    assert all(np.isfinite(x).all() for x in result.factors)


@pytest.mark.parametrize("penalty", [L1(0.1), L2(0.1)])
def test_a_penalty_that_rescaling_evades_gets_a_warning(penalty):
    with pytest.warns(FitWarning, match="evaded.*Bound 'right'"):
        mfkit.solve(nmf(COUNTS, left=penalty), max_iter=2)


# The same inputs through the other entry points: hmf and the estimators.


def through_sources(solver):
    def run(data, rank=2):
        problem = mfkit.HeterogeneousFactorization([data, data], rank, unique_rank=1)
        return mfkit.solve(problem, solver, init="random", seed=0, max_iter=3, tol=0).factors.shared

    return run


def through(kind, attribute, wrap=lambda data: data, **options):
    def run(data, rank=2):
        model = kind(rank, random_state=0, max_iter=3, **options).fit(wrap(data))
        return np.asarray(getattr(model, attribute))

    return run


ENTRY_POINTS = {
    "hmf": through_sources("hmf"),
    "heterogeneous auto": through_sources("auto"),
    "NMF": through(mfkit.NMF, "components_", tol=0),
    "SymmetricNMF": through(
        mfkit.SymmetricNMF, "embedding_", tol=0, affinity="precomputed", init="random"
    ),
    "ReLUDecomposition": through(mfkit.ReLUDecomposition, "components_", tol=0),
    "MatrixCompletion": through(mfkit.MatrixCompletion, "components_", tol=0),
    "HeterogeneousMF": through(
        mfkit.HeterogeneousMF, "shared_components_", lambda x: [x, x], tol=0, init="random"
    ),
    "HeterogeneousAutoencoder": through(
        mfkit.HeterogeneousAutoencoder, "shared_embeddings_", lambda x: [x]
    ),
}
every_entry_point = pytest.mark.parametrize("run", ENTRY_POINTS.values(), ids=list(ENTRY_POINTS))


def test_every_estimator_is_in_the_table():
    assert set(mfkit.estimators.__all__) <= set(ENTRY_POINTS)


def contents(given):
    return pickle.dumps(given.to_dict() if isinstance(given, pd.DataFrame) else given)


@every_entry_point
def test_every_entry_point_takes_any_container_and_leaves_it_unchanged(run, subtests):
    expected = run(read_only(COUNTS))
    for name, convert in CONTAINERS.items():
        with subtests.test(name):
            given = convert(COUNTS)
            before = contents(given)
            np.testing.assert_allclose(run(given), expected, atol=1e-4 * np.abs(expected).max())
            assert contents(given) == before


@every_entry_point
@pytest.mark.filterwarnings("ignore::mfkit.FitWarning")
def test_every_entry_point_survives_degenerate_data_and_any_scale(run, subtests):
    scaled = {f"{scale:g}": ((scale * COUNTS).astype(np.float32), 3) for scale in (1e-15, 1e15)}
    for name, (data, rank) in (DEGENERATE | scaled).items():
        with subtests.test(name):
            most = np.shape(data)[0] if run is ENTRY_POINTS["SymmetricNMF"] else rank
            least = 2 if run is ENTRY_POINTS["HeterogeneousAutoencoder"] else 1
            assert np.isfinite(run(data, max(min(rank, most), least))).all()


@every_entry_point
@pytest.mark.filterwarnings("ignore:.*no data:mfkit.FitWarning")
def test_every_entry_point_refuses_unusable_data_and_ranks(run, subtests):
    for data, message in UNUSABLE:
        with subtests.test(message), pytest.raises((TypeError, ValueError)):
            run(data)
    for rank in (0, 2.5, True):
        with pytest.raises((TypeError, ValueError), match="must be"):
            run(COUNTS, rank)


EXPORTS = {
    "empty row and column": ("name,a,b,\nx,1,2,\n,,,\ny,3,5,\nz,4,1,\n", {}),
    "numbers as objects": ("name,a,b\nx,1,2\ny,3,5\nz,4,1\n", {"dtype": object}),
    "spaces": ("name,a,b\nx, 1 , 2\ny,3, 5\nz,4,1 \n", {"dtype": str}),
}


@pytest.mark.parametrize("case", EXPORTS)
@pytest.mark.filterwarnings("ignore:.*no data:mfkit.FitWarning")
def test_an_exported_table_gives_the_clean_result_or_names_the_column(case):
    text, options = EXPORTS[case]
    frame = pd.read_csv(io.StringIO(text), index_col=0, **options)
    if options:
        with pytest.raises(TypeError, match=r"column 'a'.*to_numeric"):
            nmf(frame)
        frame = frame.apply(pd.to_numeric).astype(object)
    got, clean = (
        mfkit.solve(nmf(x, 1), seed=0, tol=1e-12) for x in (frame, [[1, 2], [3, 5], [4, 1]])
    )
    assert got.objective == pytest.approx(clean.objective)
