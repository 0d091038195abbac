"""A stranger's problem gets solvers by its traits, and a stranger's part can fill a role."""

import numpy as np
import pytest

import mfkit
from helpers import SOLVERS, nmf, planted, random_start, takes
from mfkit.core import Problem, Role, Trait, UnsupportedError, Update
from mfkit_naum import MaxNonmonotone

DATA = planted(12, 12)
INSIDES = {
    "plain": nmf(DATA),
    "symmetric": mfkit.SymmetricFactorization(DATA @ DATA.T, 3, coupling=1.0),
    "relu": mfkit.ReLUFactorization(DATA, 3),
    "sources": mfkit.HeterogeneousFactorization([DATA, DATA[::-1] ** 2], 2),
}


class Stranger(Problem):
    """Derives from none of the built-in problems, and states the traits of one."""

    def __init__(self, inside):
        self.inside, self.blocks = inside, inside.blocks
        for name in [
            "loss_model",
            "with_slack",
            "block_traits",
            "model_cost",
            "evaluate",
            "restored",
            "start",
        ]:
            setattr(self, name, getattr(inside, name))

    traits = property(lambda self: self.inside.traits)
    unit = property(lambda self: self.inside.unit)

    def __getattr__(self, name):
        return getattr(vars(self)["inside"], name)

    def measure(self, point):
        return self.inside.measure(point)

    def pack(self, point):
        return self.inside.pack(point)

    def unpack(self, factors):
        return self.inside.unpack(factors)


@pytest.mark.parametrize("kind", INSIDES)
def test_a_problem_with_the_same_traits_gets_the_same_solvers(kind):
    inside = INSIDES[kind]
    start = mfkit.solve(inside, seed=0, max_iter=0)
    for solver in SOLVERS:
        assert takes(solver, Stranger(inside)) == takes(solver, inside), solver
        if takes(solver, inside):
            runs = (
                mfkit.solve(p, solver, init=start, max_iter=3) for p in (inside, Stranger(inside))
            )
            assert next(runs).objective == pytest.approx(next(runs).objective), solver


def test_an_update_is_refused_for_a_trait_that_it_requires():
    class Shared(Update):
        requires = (Trait.SHARED_GRAM,)

        def apply(self, model, block, x, state):
            return np.linalg.solve(model.gram, model.cross)

    solver, start = mfkit.Alternating(Shared()), random_start(DATA.shape)
    assert mfkit.solve(mfkit.Factorization(DATA, 3), solver, init=start).relative_error < 0.05
    with pytest.raises(UnsupportedError, match=r"Gram matrix that all columns share.*'anls'"):
        mfkit.solve(mfkit.Factorization(DATA, 3, weights=DATA), solver)


@pytest.mark.usefixtures("fresh_registry")
def test_the_newest_plugin_fills_a_role():
    asked = []

    class Plugin:
        @mfkit.hookimpl
        def mfkit_roles(self):
            return {Role.LINE_SEARCH: lambda: asked.append(True) or MaxNonmonotone()}

    mfkit.register(Plugin())
    mfkit.solve(nmf(DATA, loss="kullback-leibler"), "hals", max_iter=1)
    assert asked == [True]
