"""Each prox beside a slow minimiser that knows only the regularizer's definition."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from mfkit import (
    L0,
    L1,
    L2,
    Box,
    ElasticNet,
    GroupLasso,
    NonNegative,
    NuclearNorm,
    Regularizer,
    Simplex,
    TopK,
    UnitBall,
)

SHAPE = (2, 3)
AXES = {"component": 1, "embedding": 0, "factor": None}


def lengths(z, per):
    return np.atleast_1d(np.sqrt((z**2).sum(axis=AXES[per]) + 1e-18))


class Definition:
    """A regularizer written out from its formula."""

    def __init__(self, regularizer):
        self.low, self.high, self.l0, self.l1 = -np.inf, np.inf, 0.0, 0.0
        self.penalties, self.constraints, self.limits = [], [], []
        for term in [regularizer] if isinstance(regularizer, ElasticNet) else regularizer.terms:
            self.add(term)

    def add(self, t):
        match t:
            case NonNegative():
                self.low = max(self.low, 0)
            case Box():
                self.low, self.high = max(self.low, t.low), min(self.high, t.high)
            case L0():
                self.l0 += t.strength
            case L1():
                self.l1 += t.strength
            case L2():
                self.penalties.append(lambda z: t.strength / 2 * (z**2).sum())
            case ElasticNet():
                self.add(L1(t.strength * t.l1_ratio))
                self.add(L2(t.strength * (1 - t.l1_ratio)))
            case GroupLasso():
                self.penalties.append(lambda z: t.strength * lengths(z, t.per).sum())
            case NuclearNorm():
                self.penalties.append(lambda z: t.strength * np.linalg.norm(z, "nuc"))
            case UnitBall():
                self.constraints.append(("ineq", lambda z: 1 - lengths(z, t.per) ** 2))
            case Simplex():
                self.low = max(self.low, 0)
                self.constraints.append(("eq", lambda z: np.ravel(z.sum(axis=AXES[t.per]) - 1)))
            case TopK():
                self.limits.append(lambda support: support.sum(axis=AXES[t.per]).max() <= t.k)

    def value(self, z):
        smooth = sum(penalty(z) for penalty in self.penalties)
        return smooth + self.l1 * np.abs(z).sum() + self.l0 * np.count_nonzero(z)

    def violation(self, z):
        gaps = [self.low - z.min(), z.max() - self.high]
        gaps += [abs(f(z)).max() if kind == "eq" else -f(z).min() for kind, f in self.constraints]
        return max(gaps) if all(limit(z != 0) for limit in self.limits) else np.inf

    def least_cost(self, x, step):
        """Try every support where the problem is not convex, and SLSQP on each."""
        patterns = itertools.product([True, False] if self.l0 or self.limits else [True], repeat=6)
        supports = (np.reshape(pattern, SHAPE) for pattern in patterns)
        return min(
            self.least_on(support, x, step)
            for support in supports
            if all(limit(support) for limit in self.limits)
        )

    def least_on(self, support, x, step):
        def join(halves):  # a positive less a negative part, in which ℓ1 is smooth
            return (halves[:6] - halves[6:]).reshape(SHAPE) * support

        def cost(halves):
            z = join(halves)
            penalty = sum(f(z) for f in self.penalties) + self.l1 * halves.sum()
            return ((z - x) ** 2).sum() / 2 + step * (penalty + self.l0 * support.sum())

        bounds = [(max(self.low, 0), max(self.high, 0))] * 6
        bounds += [(max(-self.high, 0), max(-self.low, 0))] * 6
        found = minimize(
            cost,
            np.linspace(0.1, 0.4, 12) ** 2,
            method="SLSQP",
            bounds=bounds,
            constraints=[
                {"type": kind, "fun": lambda h, f=f: f(join(h))} for kind, f in self.constraints
            ],
            options={"ftol": 1e-13, "maxiter": 400},
        )
        return found.fun if self.violation(join(found.x)) < 1e-7 else np.inf


EXACT = [
    NonNegative(),
    Box(-0.3, 0.5),
    L0(0.2),
    L1(0.4),
    L2(0.7),
    ElasticNet(0.6, 0.3),
    NuclearNorm(0.5),
    *(TopK(1, per=per) for per in AXES),
    *(Simplex(per=per) for per in AXES),
    *(UnitBall(per=per) for per in AXES),
    *(GroupLasso(0.8, per=per) for per in AXES),
    NonNegative() + L1(0.3) + L2(0.5),
    NonNegative() + L0(0.1),
    Box(-0.2, 0.6) + L0(0.1) + L1(0.1),
    Box(0.1, 0.6) + L1(0.3),
    NonNegative() + TopK(2),
    Box(-0.1, 0.9) + TopK(1) + L2(0.3),
    NonNegative() + L1(0.2) + TopK(1, per="embedding"),
    NonNegative() + UnitBall(),
    NonNegative() + TopK(2) + UnitBall(),
    L1(0.2) + GroupLasso(0.4),
    NonNegative() + GroupLasso(0.4, per="embedding"),
    NuclearNorm(0.3) + L2(0.5),
    Simplex() + TopK(2),
    NonNegative() + GroupLasso(0.3) + L2(0.2),
    Simplex() + L2(0.8) + NonNegative(),
]
ITERATED = [
    NonNegative() + NuclearNorm(0.3),
    Box(-0.2, 0.4) + UnitBall(per="factor") + L1(0.1),
    Simplex() + Box(0.1, 0.5),
    GroupLasso(0.3) + GroupLasso(0.2, per="embedding"),
]


@pytest.mark.parametrize("regularizer", EXACT + ITERATED, ids=repr)
@pytest.mark.parametrize(("seed", "step"), [(0, 0.7), (1, 1.6)])
def test_prox_is_the_minimiser(regularizer, seed, step):
    x = np.random.default_rng(seed).normal(size=SHAPE)
    x.flags.writeable = False
    definition, z = Definition(regularizer), regularizer.prox(x, step)
    assert definition.violation(z) < 1e-9
    assert regularizer.value(z) == pytest.approx(definition.value(z), abs=1e-7)
    cost, least = (
        ((z - x) ** 2).sum() / 2 + step * definition.value(z),
        definition.least_cost(x, step),
    )
    assert least - 1e-3 <= cost <= least + 1e-6


@pytest.mark.parametrize("regularizer", EXACT + ITERATED, ids=repr)
@given(seed=st.integers(0, 10**6), scale=st.sampled_from([1e-3, 1, 30]))
def test_prox_keeps_float32_and_is_feasible(regularizer, seed, scale):
    x = (scale * np.random.default_rng(seed).normal(size=SHAPE)).astype(np.float32)
    z = regularizer.prox(x, 0.5)
    assert z.dtype == np.float32
    assert np.isfinite(regularizer.value(z))


@pytest.mark.parametrize("regularizer", [NonNegative(), TopK(1), Simplex(), UnitBall(), Box(0, 1)])
def test_a_constraint_is_infinite_outside(regularizer):
    assert regularizer.value(np.array([[-2.0, 3, 1]])) == np.inf


def test_sums_say_whether_they_are_exact():
    assert all(getattr(regularizer, "exact", True) for regularizer in EXACT)
    assert not any(regularizer.exact for regularizer in ITERATED)


def test_the_prox_of_a_nonconvex_sum_with_no_formula_is_refused_by_name():
    with pytest.raises(TypeError, match=r"TopK\(2\).*has no prox.*admm"):
        (TopK(2) + NuclearNorm(1)).prox(np.ones(SHAPE), 1.0)


def test_a_regularizer_with_no_traits_is_not_composed_silently():
    class Rounding(Regularizer):
        def value(self, x):
            return 0.0

        def prox(self, x, step):
            return x.round()

    assert not (Rounding() + NonNegative()).has_prox


def test_constraints_with_no_common_point_are_refused():
    with pytest.raises(ValueError, match="no number satisfies"):
        NonNegative() + Box(-2, -1)
    with pytest.raises(ValueError, match="needs zeros"):
        TopK(1) + Box(1, 2)


@pytest.mark.parametrize(("fraction", "count"), [(0.2, 72), (0.05, 18), (1e-9, 1), (1, 361)])
def test_a_fraction_is_rounded_to_the_nearest_count(fraction, count):
    assert np.count_nonzero(TopK(fraction=fraction).prox(np.ones((1, 361)), 1)) == count


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: L1(-1), "strength"),
        (lambda: L2(np.nan), "strength"),
        (lambda: TopK(0.2), "integer"),
        (lambda: TopK(), "either"),
        (lambda: TopK(fraction=2), "fraction"),
        (lambda: Box(1, 0), "exceed"),
        (lambda: Simplex(per="componnet"), "Did you mean 'component'"),
        (lambda: TopK(fration=0.1), "Did you mean 'fraction'"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_regularizers_survive_pickling():
    for regularizer in EXACT + ITERATED:
        assert pickle.loads(pickle.dumps(regularizer)) == regularizer
