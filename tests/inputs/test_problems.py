"""What every kind of problem checks when it is built, whichever solver follows."""

import subprocess
import sys
import tracemalloc

import pytest
import scipy.sparse

import mfkit
from helpers import KINDS, nmf, planted
from mfkit import L1, L2, FitWarning, NonNegative, TopK
from samples import COUNTS, EXPORTS, UNUSABLE, WITH_EMPTY_LINES

every_kind = pytest.mark.parametrize("build", KINDS.values(), ids=list(KINDS))


def objective(problem):
    return mfkit.solve(problem, init="random", seed=0, max_iter=3).objective


@every_kind
@pytest.mark.filterwarnings("ignore:.*no data:mfkit.FitWarning")
def test_unusable_data_and_ranks_are_refused_with_their_cause(build):
    for data, message in UNUSABLE:
        with pytest.raises((TypeError, ValueError), match=message):
            build(data, 3)
    for rank in (0, -1, 2.5, True, "3"):
        with pytest.raises((TypeError, ValueError), match="rank must be"):
            build(COUNTS, rank)


@every_kind
def test_bool_counts_as_zero_and_one(build):
    assert objective(build(COUNTS > 4, 3)) == objective(build(1.0 * (COUNTS > 4), 3))


@every_kind
def test_an_exported_table_gives_the_clean_result_or_names_the_column(build):
    for name, (table, column) in EXPORTS.items():
        if column is None:
            assert objective(build(table, 3)) == pytest.approx(objective(build(COUNTS, 3))), name
        else:
            with pytest.raises(TypeError, match=f"column {column!r}"):
                build(table, 3)


@every_kind
def test_empty_lines_of_an_export_leave_the_fit_of_the_others_as_it_is(build):
    with pytest.warns(FitWarning, match="have no data"):
        problems = build(WITH_EMPTY_LINES, 1), build(COUNTS, 1)
    got, clean = (mfkit.solve(problem, seed=0, tol=1e-12).objective for problem in problems)
    assert got == pytest.approx(clean, rel=1e-5)


HUGE_JOBS = """
import sys, zipfile
import numpy as np, scipy.sparse, mfkit, mfkit.estimators
from examples.report import peak_megabytes

huge = scipy.sparse.coo_array(([1.0], ([0], [0])), (3 * 10**8, 3 * 10**8))
small, rank = np.ones((3, 3)), 10**7
jobs = [lambda: mfkit.CustomProblem(np.sum, {"x": (rank, rank)})]
for data in (huge, small):
    kinds = [mfkit.Factorization, mfkit.SymmetricFactorization, mfkit.ReLUFactorization]
    jobs += [lambda d=data, k=kind: k(d, rank) for kind in kinds]
    jobs += [lambda d=data: mfkit.HeterogeneousFactorization([d], rank)]
    jobs += [lambda d=data: mfkit.select_rank(d, [rank])]
    for name in (each for each in mfkit.estimators.__all__ if each[0].isupper()):
        if name == "FactorModel":  # whose rank is its writer's business
            continue
        given = [data] if name.startswith("Heterogeneous") else data
        jobs += [lambda d=given, n=name: getattr(mfkit, n)(rank).fit(d)]
with zipfile.ZipFile(sys.argv[1], "w") as archive, archive.open("header.npy", "w") as entry:
    header = {"descr": "|u1", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(entry, header)
jobs += [lambda: mfkit.load(sys.argv[1])]
for job in jobs:
    try:
        print("accepted", job())
    except (MemoryError, ValueError) as error:
        print(error)
print(peak_megabytes())
"""


def test_what_cannot_fit_is_refused_with_its_size_before_anything_is_allocated(tmp_path, request):
    # A shell comes between, since Linux hands a process's peak on to the program that it starts.
    command = ["sh", "-c", '"$0" "$@"; true', sys.executable, "-c", HUGE_JOBS, tmp_path / "x.npz"]
    *errors, of_file, peak = subprocess.check_output(
        command, text=True, cwd=request.config.rootpath
    ).splitlines()
    assert len(errors) == 31
    assert [error for error in errors if " GB, and a solve needs" not in error] == []
    assert "does not hold the numbers that it declares" in of_file
    assert int(peak) < 1000


def test_the_stated_size_is_that_of_the_factors():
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


@pytest.mark.parametrize("kind", [mfkit.Factorization, mfkit.ReLUFactorization])
@pytest.mark.parametrize("penalty", [L1(0.1), L2(0.1)])
def test_a_penalty_that_rescaling_evades_gets_a_warning(kind, penalty):
    with pytest.warns(FitWarning, match="evaded.*Bound 'right'"):
        mfkit.solve(kind(COUNTS, 3, left=penalty), max_iter=2)
