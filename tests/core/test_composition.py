"""Solvers, problems and regularizers that users put together."""

import functools
import itertools
import os
import pickle
import re
import shutil
import subprocess
import sys

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.manifolds import Grassmann, Oblique, Stiefel

import mfkit
from examples.compatibility import LOOPS, PROBLEMS, page
from helpers import assert_descends, assert_same_factors, nmf, planted, run_python
from mfkit import L1, L2, Alternating, CustomProblem, Factorization, NonNegative, OnManifold, TopK
from mfkit.core import Trait, UnsupportedError
from mfkit.manifolds import Support

A = planted()


def is_refused(solver, problem):
    try:
        solver.check(problem)
    except UnsupportedError:
        return True
    return False


@functools.cache
def start_and_best(name):
    """Return a problem, its start, and the objective that a long run reaches from there."""
    problem = PROBLEMS[name]()
    start = mfkit.solve(problem, init="random", seed=0, max_iter=0)
    return problem, start, mfkit.solve(problem, init=start, seed=0, tol=1e-4).objective


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("update", mfkit.available("updates"))
def test_every_composition_makes_real_progress_or_is_refused(name, update):
    problem, start, best = start_and_best(name)
    if update_is_refused := is_refused(Alternating(update), problem):
        with pytest.raises(UnsupportedError, match="Solvers that take this problem: 'auto'"):
            mfkit.solve(problem, Alternating(update), max_iter=0)
    searches = [None, *mfkit.available("line_searches")]
    for search, loop in itertools.product(searches, LOOPS):
        solver = LOOPS[loop](Alternating(update, search))
        loop_is_refused = loop == "slack" and Trait.SLACK not in problem.traits
        assert is_refused(solver, problem) == (update_is_refused or loop_is_refused), (search, loop)
        if not (update_is_refused or loop_is_refused):
            result = mfkit.solve(problem, solver, init=start, seed=0, max_iter=4, tol=0)
            # The share of the possible gain. Gradient steps are slowest on a simplex.
            share = (start.objective - result.objective) / (start.objective - best)
            assert share > (0.25 if "Simplex" in name else 0.4), (search, loop)
            # A point that remembers nothing, so that no stale product can agree with the report.
            afresh = problem.evaluate(problem.as_point(result.factors))
            assert result.objective == pytest.approx(afresh.objective), (search, loop)


#: What each algorithm can and cannot do, by its mathematics: a problem that it takes, then others.
KNOWN = {
    "anls": ("`NonNegative`", "`TopK`", "`Simplex` per embedding", "`OnManifold`"),
    "hals": ("`TopK`", "`OnManifold`", "a sum with no prox"),
    "mu": ("Kullback-Leibler", "free", "`OnManifold`"),
    "palm": ("`Simplex` per embedding", "a sum with no prox"),
    "sym-hals": ("symmetric", "`NonNegative`", "ReLU"),
    "3b-nmd": ("ReLU", "free", "symmetric"),
    "hmf": ("heterogeneous", "free", "three factors"),
}


def test_the_page_of_compositions_is_current_and_true(request):
    text = (request.config.rootpath / "docs" / "compatibility.md").read_text()
    assert text == page()
    ticks = {}
    for solver, cell in re.findall(r"\| `(.+?)` \| (.+) \|", text.partition("## Solvers")[2]):
        listed = cell.removeprefix("all but: ").split(", ")
        ticks |= {(solver, x): (x in listed) != cell.startswith("all") for x in PROBLEMS}
    assert all(ticks["auto", name] for name in PROBLEMS)
    for solver, (taken, *refused) in KNOWN.items():
        assert ticks[solver, taken], solver
        assert not any(ticks[solver, name] for name in refused), solver


class Clip(mfkit.Regularizer):
    """Only a value and a prox."""

    def value(self, x):
        return 0.0 if x.min() >= -0.1 else np.inf

    def prox(self, x, step):
        return np.maximum(x, -0.1)


class DeclaredClip(Clip):
    def active_manifold(self, x):
        return Support(x, x > -0.1, low=-0.1)


class Roughness(mfkit.Regularizer):
    """Only a value."""

    smooth = True

    def value(self, x):
        return 0.05 * anp.sum(anp.sqrt(0.01 + (x[:, 1:] - x[:, :-1]) ** 2))


KINDS = {
    "plain": lambda given: Factorization(A, 3, left=given, right=given),
    "symmetric": lambda given: mfkit.SymmetricFactorization(A.T @ A, 3, regularizer=given),
    "relu": lambda given: mfkit.ReLUFactorization(
        np.maximum(A - 0.3, 0), 3, left=given, right=given
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", ["auto", "palm", "ipalm", "a-naum", "ippalm"])
def test_a_value_and_a_prox_are_enough(kind, solver):
    result = mfkit.solve(KINDS[kind](Clip()), solver, seed=0, max_iter=300)
    assert min(x.min() for x in result.factors) >= -0.1
    assert result.relative_error < 0.25
    assert result.objective < result.history.objective[0] / 3


def test_a_declared_manifold_gets_the_newton_step():
    def run(regularizer, solver):
        return mfkit.solve(KINDS["plain"](regularizer), solver, seed=0, max_iter=10)

    assert_same_factors(run(Clip(), "palm-na").factors, run(Clip(), "palm").factors)
    assert run(DeclaredClip(), "palm-na").objective < run(Clip(), "palm-na").objective / 2


@pytest.mark.parametrize("solver", ["auto", "hals", "palm-na", "a-naum"])
def test_a_smooth_penalty_needs_only_its_value(solver):
    problem = nmf(A, left=NonNegative() + L2(1.0), right=NonNegative() + Roughness() + L2(0.1))
    x, y = (result := mfkit.solve(problem, solver, seed=0, tol=1e-6, max_iter=300)).factors
    steps = 0.05 * np.diff(y) / np.sqrt(0.01 + np.diff(y) ** 2)
    slope = x.T @ (x @ y - A) + 0.1 * y - np.diff(np.pad(steps, ((0, 0), (1, 1))))
    assert np.abs(np.minimum(y, slope)).max() < 0.02
    direct = np.sum((A - x @ y) ** 2) + np.sum(x**2) + 0.1 * np.sum(y**2)
    assert result.objective == pytest.approx(direct / 2 + Roughness().value(y))


def test_a_regularizer_with_neither_prox_nor_smoothness_is_refused():
    class Bare(mfkit.Regularizer):
        def value(self, x):
            return 0.0

    with pytest.raises(TypeError, match=r"Bare\(\) must define prox"):
        nmf(A, left=Bare())


def three_factors(**options):
    shapes = {"U": (30, 3), "S": (3, 4), "V": (24, 4)}
    options = {"regularizers": dict.fromkeys(shapes, NonNegative())} | options
    return CustomProblem(lambda u, s, v: anp.sum((A - u @ s @ v.T) ** 2) / 2, shapes, **options)


@pytest.mark.parametrize("solver", ["auto", "palm-na"])
def test_a_three_factor_model_fits_as_well_as_two_factors_do(solver):
    result = mfkit.solve(three_factors(), solver, seed=0, max_iter=150)
    u, s, v = pickle.loads(pickle.dumps(result)).factors
    assert min(u.min(), result.factors.S.min(), v.min()) >= 0
    assert result.objective == pytest.approx(np.sum((A - u @ s @ v.T) ** 2) / 2)
    assert result.objective < 1.2 * mfkit.solve(nmf(A), seed=0).objective


def test_a_custom_block_can_be_fixed_and_a_faulty_cost_is_named():
    result = mfkit.solve(three_factors(fixed={"S": np.eye(3, 4)}), "palm", seed=0, max_iter=20)
    assert np.array_equal(result.factors.S, np.eye(3, 4))
    assert_descends(result.history.objective)
    with pytest.raises(mfkit.core.PartError, match="one number"):
        mfkit.solve(CustomProblem(lambda x: x, {"x": (2, 2)}))


@pytest.mark.parametrize("solver", ["auto", "hals", "anls", "palm-na", "a-naum", "mu"])
@pytest.mark.parametrize("weighted", [False, True])
def test_known_components_stay_and_a_new_one_is_found(solver, weighted):
    random = np.random.default_rng(0)
    truth = np.kron(np.eye(3), np.ones(8)) * random.uniform(0.5, 1, 24)
    data = (random.random((30, 3)) * (random.random((30, 3)) < 0.5)) @ truth
    weights = random.uniform(1, 2, data.shape) if weighted else None
    problem = nmf(data, fixed={"right": truth[:2]}, weights=weights)
    right = mfkit.solve(problem, solver, seed=0, max_iter=400).factors.right
    assert np.array_equal(right[:2], truth[:2])
    assert np.corrcoef(right[2], truth[2])[0, 1] > 0.98


def test_a_regularizer_spares_fixed_components_on_either_side():
    known = np.random.default_rng(0).random((30, 1))
    left = mfkit.solve(
        nmf(A, left=NonNegative() + TopK(4), fixed={"left": known}), seed=0
    ).factors.left
    assert np.count_nonzero(left, axis=0).tolist() == [30, 4, 4]
    with pytest.raises(ValueError, match="each of length 24"):
        nmf(A, fixed={"right": known})


@pytest.mark.parametrize("manifold", [Stiefel, Grassmann, Oblique])
@pytest.mark.parametrize("side", ["left", "right"])
def test_a_block_on_a_manifold_reaches_the_truncated_svd(manifold, side):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    problem = Factorization(A, 3, **{side: OnManifold(manifold(30 if side == "left" else 24, 3))})
    result = mfkit.solve(problem, seed=0, tol=1e-9)
    columns = result.factors.left if side == "left" else result.factors.right.T
    gram = columns.T @ columns
    np.testing.assert_allclose(
        np.diag(np.diag(gram)) if manifold is Oblique else gram, np.eye(3), atol=1e-9
    )
    assert result.objective == pytest.approx(np.sum(np.linalg.svdvals(A)[3:] ** 2) / 2, rel=1e-4)
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def test_orthogonal_dictionary_learning_finds_the_planted_atoms():
    random = np.random.default_rng(0)
    atoms = np.linalg.qr(random.standard_normal((8, 8)))[0]
    data = (random.standard_normal((400, 8)) * (random.random((400, 8)) < 0.2)) @ atoms
    problem = Factorization(data, 8, left=L1(0.2), right=OnManifold(Stiefel(8, 8)))
    assert np.abs(mfkit.solve(problem, seed=0).factors.right @ atoms.T).max(axis=0).min() > 0.99


def test_the_example_plugin_installs_and_is_found_through_its_entry_point(tmp_path, request):
    source = shutil.copytree(request.config.rootpath / "examples" / "plugin", tmp_path / "source")
    assert "low-pass" not in mfkit.available("regularizers")
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
    ]
    subprocess.run([*pip, "--target", tmp_path / "site", source], check=True)
    code = """
import numpy as np, scipy.fft, mfkit, mfkit.testing
mfkit.testing.check_regularizer(mfkit.get("regularizers", "low-pass")())
data = np.random.default_rng(0).random((20, 12))
for right in (None, "low-pass"):
    found = mfkit.solve(mfkit.Factorization(data, 2, right=right), seed=0).factors.right
    print(np.abs(scipy.fft.dct(found)[:, 6:]).max() < 1e-9)
"""
    path = os.pathsep.join(filter(None, [str(tmp_path / "site"), os.environ.get("PYTHONPATH")]))
    assert run_python(code, tmp_path, PYTHONPATH=path) == "False\nTrue\n"


@pytest.mark.usefixtures("fresh_registry")
def test_a_name_that_mfkit_has_newly_taken_gives_way_to_a_third_partys():
    class Plugin:
        @mfkit.hookimpl
        def mfkit_regularizers(self):
            return {"unimodal": NonNegative}

    mfkit.register(Plugin())
    assert mfkit.get("regularizers", "unimodal") is NonNegative
