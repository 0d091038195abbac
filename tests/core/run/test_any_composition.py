"""Any problem, regularizers, loss and solver: refused by name, or feasible with a true status.

The judge is SciPy's SLSQP on the naive formula. MFKIT_DRAWS sets how many draws are made.
"""

import collections
import os
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from pymanopt import manifolds

import mfkit
from helpers import SOLVERS, Firm
from mfkit import Factor, Term
from mfkit.core import Free, InfeasibleError, UnsupportedError

RANK, SIZE = 2, 5
AXES = {"component": 1, "embedding": 0}


class Atom(NamedTuple):
    """A regularizer beside its definition, on a (RANK, SIZE) block x with `size` for ``|x|``."""

    regularizer: object
    penalty: object = lambda x, size: 0.0
    bounds: tuple = (-np.inf, np.inf)
    zero: object = None
    nonnegative: object = None
    counts: object = None


class Roughness(mfkit.Regularizer):
    smooth = True

    def value(self, x):
        return 0.1 * anp.sum((x[:, 1:] - x[:, :-1]) ** 2)


NONNEGATIVE = Atom(mfkit.NonNegative(), bounds=(0, np.inf))
ATOMS = [
    *[NONNEGATIVE] * 4,
    Atom(mfkit.Box(-0.3, 0.8), bounds=(-0.3, 0.8)),
    Atom(mfkit.L1(0.05), lambda x, size: 0.05 * size.sum()),
    Atom(mfkit.L2(0.1), lambda x, size: 0.05 * np.sum(x**2)),
    Atom(mfkit.L0(0.01), counts=lambda x: 0.01 * np.count_nonzero(x)),
    Atom(mfkit.NuclearNorm(0.05), lambda x, size: 0.05 * np.linalg.norm(x, "nuc")),
    Atom(
        Firm(), lambda x, size: np.sum(0.1 * np.minimum(size, 0.3) - np.minimum(size, 0.3) ** 2 / 6)
    ),
    Atom(Roughness(), lambda x, size: 0.1 * np.sum(np.diff(x) ** 2)),
    Atom(
        mfkit.OnManifold(manifolds.Stiefel(SIZE, RANK)),
        zero=lambda x: (x @ x.T - np.eye(RANK))[np.triu_indices(RANK)],
    ),
    Atom(mfkit.OnManifold(manifolds.Oblique(SIZE, RANK)), zero=lambda x: np.sum(x**2, axis=1) - 1),
]
for per, axis in AXES.items():
    ATOMS += [
        Atom(mfkit.Simplex(per=per), bounds=(0, np.inf), zero=lambda x, a=axis: x.sum(axis=a) - 1),
        Atom(mfkit.UnitBall(per=per), nonnegative=lambda x, a=axis: 1 - np.sum(x**2, axis=a)),
        Atom(
            mfkit.GroupLasso(0.05, per=per),
            lambda x, size, a=axis: 0.05 * np.linalg.norm(x, axis=a).sum(),
        ),
        Atom(
            mfkit.TopK(1 + 2 * axis, per=per),
            counts=lambda x, a=axis: (
                0 if np.count_nonzero(x, axis=a).max() <= 1 + 2 * a else np.inf
            ),
        ),
    ]


def log_cosh(observed, predicted):
    return anp.logaddexp(observed - predicted, predicted - observed) - np.log(2)


LOSSES = [
    *[("squared", lambda a, x: (a - x) ** 2 / 2)] * 3,
    (mfkit.losses.Huber(0.1), lambda a, x: scipy.special.huber(0.1, a - x)),
    ("logistic", lambda a, x: np.logaddexp(0, x) - a * x),
    (
        "kullback-leibler",
        lambda a, x: scipy.special.kl_div(a, np.maximum(x, np.finfo(float).eps * a)),
    ),
    (log_cosh, log_cosh),
]


def draw(random):
    """Return how to build a problem, its naive loss of two blocks, their atoms, and a solver."""

    def pick(choices):
        return choices[random.integers(len(choices))]

    atoms = [[pick(ATOMS) for _ in range(pick([0, 1, 1, 2, 2, 3]))] for _ in range(2)]
    kind = pick(
        ["plain", "plain", "sparse", "weighted", "gapped", "terms", "custom", "relu", "symmetric"]
    )
    loss, cost = pick(LOSSES[:1] if kind in ("custom", "relu", "symmetric") else LOSSES)
    if loss == "kullback-leibler":
        atoms = [[NONNEGATIVE, *side[:2]] for side in atoms]
    atoms = [list({id(atom): atom for atom in side}.values()) for side in atoms]
    data = random.random((SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.8)
    weights = {"weighted": random.uniform(0.2, 2, data.shape), "gapped": 1 - np.eye(SIZE)}.get(
        kind, 1
    )
    data, sizes = (
        (data + data.T) / 2 if kind == "symmetric" else data,
        random.uniform(0.5, 2, (SIZE, 1)),
    )

    def build():
        left, right = (sum((atom.regularizer for atom in side), Free()) for side in atoms)
        if kind == "terms":
            W, H = (
                Factor("W", (SIZE, RANK), regularizer=left),
                Factor("H", (RANK, SIZE), regularizer=right),
            )
            return mfkit.CoupledFactorization(
                [Term(data, sizes * (W @ H) + 0.1, loss=loss), Term(0, W @ H, weights=0.1)]
            )
        if kind == "custom":
            shapes, given = dict.fromkeys("uv", (SIZE, RANK)), {"u": left, "v": right}
            return mfkit.CustomProblem(
                lambda u, v: anp.sum(cost(data, u @ v.T)), shapes, regularizers=given
            )
        if kind == "relu":
            return mfkit.ReLUFactorization(data, RANK, left=left, right=right)
        if kind == "symmetric":
            return mfkit.SymmetricFactorization(data, RANK, regularizer=(left, right), coupling=0.5)
        given = {"sparse": scipy.sparse.csr_array(data), "gapped": np.where(weights, data, np.nan)}
        options = {"left": left, "right": right, "weights": weights if kind == "weighted" else None}
        return mfkit.Factorization(given.get(kind, data), RANK, loss=loss, **options)

    def naive(x, y):
        model, extra = x.T @ y, (kind == "symmetric") * np.sum((x - y) ** 2) / 4
        if kind == "terms":
            model, extra = sizes * model + 0.1, 0.05 * np.sum(model**2)
        model = np.where(data > 0, model, np.maximum(model, 0)) if kind == "relu" else model
        return np.sum(weights * cost(data, model)) + extra

    alternating = [mfkit.Alternating(name) for name in mfkit.available("updates")]
    return build, naive, atoms, pick(["auto"] * 30 + SOLVERS + alternating)


def violation(atoms, x):
    found = [0.0]
    for atom in atoms:
        found += [np.inf] if not atom.bounds[0] <= x.min() <= x.max() <= atom.bounds[1] else []
        found += [np.abs(atom.zero(x)).max()] if atom.zero else []
        found += [-atom.nonnegative(x).min()] if atom.nonnegative else []
    return max(found)


def penalty(atoms, x):
    return sum(a.penalty(x, np.abs(x)) + (a.counts(x) if a.counts else 0) for a in atoms)


def gain_nearby(loss, atoms, x):
    """Return what SLSQP gains near x. It keeps the zeros where they are counted."""
    reach = 0.05 * np.abs(x).max() * (x != 0 if any(atom.counts for atom in atoms) else 1)
    low = np.maximum(x - reach, max([-np.inf, *(atom.bounds[0] for atom in atoms)]))
    high = np.minimum(x + reach, min([np.inf, *(atom.bounds[1] for atom in atoms)]))

    def joined(halves):  # the positive and the negative part, so that |x| is smooth
        return np.subtract(*halves.reshape(2, *x.shape))

    def cost(halves):
        size = halves.reshape(2, *x.shape).sum(axis=0)
        return loss(joined(halves)) + sum(atom.penalty(joined(halves), size) for atom in atoms)

    pairs = [(kind, f) for a in atoms for kind, f in [("eq", a.zero), ("ineq", a.nonnegative)] if f]
    start, *ends = (np.maximum(np.ravel(z), 0) for z in ([x, -x], [low, -high], [high, -low]))
    constraints = [{"type": kind, "fun": lambda h, f=f: f(joined(h))} for kind, f in pairs]
    bounds, options = np.transpose(ends), {"ftol": 1e-10, "maxiter": 40}
    found = scipy.optimize.minimize(
        cost, start, method="SLSQP", bounds=bounds, constraints=constraints, options=options
    )
    z = np.clip(joined(found.x), low, high)
    return cost(start) - cost(found.x) if violation(atoms, z) < 1e-9 else 0.0


def outcome(seed, solver=None):
    build, naive, atoms, drawn = draw(np.random.default_rng(seed))
    solver = solver or drawn
    steps = []
    try:
        problem = build()
        result = mfkit.solve(problem, solver, seed=seed, max_iter=300, callback=steps.append)
    except InfeasibleError if solver == "auto" else (UnsupportedError, InfeasibleError):  # noqa: B030
        assert not steps
        return "refused"
    blocks = list(problem.unpack(result.factors))
    assert max(map(violation, atoms, blocks)) < 1e-7
    assert result.objective == pytest.approx(
        naive(*blocks) + sum(map(penalty, atoms, blocks)), abs=1e-6
    )
    assert (result.status == "converged") == (result.stationarity <= 1e-5)
    if result.status == "converged":
        x, y = blocks
        gains = (
            gain_nearby(lambda z: naive(z, y), atoms[0], x),
            gain_nearby(lambda z: naive(x, z), atoms[1], y),
        )
        assert max(gains) <= 1e-3 * result.objective + 1e-9
    return result.status.value


@pytest.mark.filterwarnings("ignore::mfkit.FitWarning", "ignore::RuntimeWarning:scipy")
def test_each_draw_is_refused_or_feasible_with_a_true_status():
    counts = collections.Counter(map(outcome, range(int(os.environ.get("MFKIT_DRAWS", 40)))))
    print(counts)
    assert counts["converged"] >= 0.7 * (counts.total() - counts["refused"]) > counts.total() / 3


@pytest.mark.filterwarnings("ignore::mfkit.FitWarning", "ignore::RuntimeWarning:scipy")
@pytest.mark.parametrize("seed", [977, 1789], ids=["zero predictions", "a simplex in a ball"])
def test_hard_draws_are_feasible_with_a_true_status(seed):
    assert outcome(seed, "auto") != "refused"
