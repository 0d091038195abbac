"""`Factorization` and the one term ``W @ H`` are the same model, and get the same treatment."""

from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse

import mfkit
from helpers import SOLVERS, planted, takes
from mfkit import L1, L2, Factor, GroupLasso, NonNegative, Observed, Simplex, Term, TopK, UnitBall
from mfkit.core import UnsupportedError
from mfkit_standard import Extrapolated, Momentum, Online

pytestmark = pytest.mark.filterwarnings("ignore::mfkit.FitWarning")

SIGNED = [None, L2(0.1), L2(1e-3), L1(0.05), UnitBall(), GroupLasso(0.1), TopK(10)]
NONNEGATIVE = [NonNegative(), NonNegative() + L2(0.1), NonNegative() + TopK(15), Simplex()]


def spellings(seed):
    random, data = np.random.default_rng(seed), planted(seed=seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    known = random.random(data.shape) < 0.7
    loss = pick("squared", "squared", "squared", "huber", "kullback-leibler")
    left, right = (pick(*NONNEGATIVE, *SIGNED * (loss != "kullback-leibler")) for _ in "LR")
    stored = scipy.sparse.csr_array(data * known)
    given = pick(data, data.astype("f4"), np.where(known, data, np.nan), stored, Observed(stored))
    weights = pick(None, None, random.uniform(1, 2, (30, 1)), random.uniform(1, 2, data.shape))
    W, H = Factor("left", (30, 3), regularizer=left), Factor("right", (3, 24), regularizer=right)
    return (
        mfkit.Factorization(given, 3, left=left, right=right, loss=loss, weights=weights),
        mfkit.CoupledFactorization([Term(given, W @ H, loss=loss, weights=weights)]),
    )


def course(problem, solver, init):
    with suppress(UnsupportedError):
        result = mfkit.solve(problem, solver, init=init, seed=1, max_iter=3, tol=0)
        return result.solver, result.history.objective.tolist()
    return None


@pytest.mark.parametrize("seed", range(25))
def test_both_spellings_take_the_same_solvers_and_starts_and_steps(seed):
    built_in, written = spellings(seed)
    assert [takes(x, built_in) for x in SOLVERS] == [takes(x, written) for x in SOLVERS]
    assert course(built_in, "auto", "random") is not None
    runs = [("auto", init) for init in [None, *mfkit.available("initializers")]]
    runs += [(solver, "random") for solver in [*SOLVERS[seed % 3 :: 3], Online(batch_size=10)]]
    for solver, init in runs:
        assert course(built_in, solver, init) == course(written, solver, init), (solver, init)


def test_both_spellings_have_the_same_consensus():
    first, second = (mfkit.restarts(p, 3, seed=0, max_iter=20).consensus for p in spellings(2))
    np.testing.assert_allclose(first.factors.right, second.factors.right)


@pytest.mark.parametrize("strength", [0.1, 1e-4])
def test_completion_with_an_offset_or_a_second_term_converges_about_as_soon(strength):
    random = np.random.default_rng(0)
    table = random.normal(size=(40, 3)) @ random.normal(size=(3, 40))
    table += 0.1 * random.normal(size=table.shape)
    gapped = np.where(random.random((40, 30)) < 0.4, np.nan, table[:, :30])
    W, H, V = (
        Factor(name, shape, regularizer=L2(strength))
        for name, shape in {"W": (40, 3), "H": (3, 30), "V": (3, 10)}.items()
    )
    plain, *others = (
        mfkit.solve(mfkit.CoupledFactorization(terms), seed=0)
        for terms in (
            [Term(gapped, W @ H)],
            [Term(gapped + 2, W @ H + Factor("b", (1, 30)))],
            [Term(gapped, W @ H), Term(table[:, 30:], W @ V)],
        )
    )
    assert [x.status for x in (plain, *others)] == ["converged"] * 3
    assert max(x.n_iter for x in others) <= 3 * plain.n_iter < 200


def test_the_recipe_of_plain_nmf_fits_on_a_line():
    recipe = mfkit.solve(
        mfkit.Factorization(planted(), 3, left=NonNegative(), right=NonNegative())
    ).solver
    assert recipe == "Extrapolated(Alternating(HALS(sweeps='auto', shuffle=True, relaxation=1.4)))"


@pytest.mark.parametrize("wrapper", [Extrapolated, Momentum])
def test_auto_can_be_wrapped_by_name(wrapper):
    problem = mfkit.Factorization(planted(), 3)
    values = np.linalg.svd(planted(), compute_uv=False)
    result = mfkit.solve(problem, wrapper("auto"), seed=0)
    assert result.objective == pytest.approx(values[3:] @ values[3:] / 2, rel=1e-4)
