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
    """Offers what `Problem` declares and the views of a built-in problem, and nothing else."""

    def __init__(self, inside):
        self._inside, self.blocks = inside, inside.blocks
        methods = (
            "loss_model with_slack block_traits model_cost power_range evaluate restored start"
        )
        vars(self).update({name: getattr(inside, name) for name in methods.split()})

    traits = property(lambda self: self._inside.traits)
    unit = property(lambda self: self._inside.unit)

    def view(self, kind):
        return self._inside.view(kind)

    def measure(self, point):
        return self._inside.measure(point)

    def pack(self, point):
        return self._inside.pack(point)

    def unpack(self, factors):
        return self._inside.unpack(factors)


class EarlierStranger(Stranger):
    """States traits and has the attributes that go with them, as was the way before views."""

    view = Problem.view

    def __init__(self, inside):
        super().__init__(inside)
        names = (
            "fit coupling_weight tied row_batches coupled gap merged bound_from sites sources l2"
        )
        vars(self).update({x: getattr(inside, x) for x in names.split() if hasattr(inside, x)})


@pytest.mark.parametrize("stranger", [Stranger, EarlierStranger])
@pytest.mark.parametrize("kind", INSIDES)
def test_a_problem_with_the_same_traits_gets_the_same_solvers(kind, stranger):
    inside = INSIDES[kind]
    start = mfkit.solve(inside, seed=0, max_iter=0)
    for solver in SOLVERS:
        if solver == "gauss-newton" and stranger is EarlierStranger:  # no trait stood for its view
            continue
        assert takes(solver, stranger(inside)) == takes(solver, inside), solver
        if takes(solver, inside):
            runs = (
                mfkit.solve(p, solver, init=start, max_iter=3) for p in (inside, stranger(inside))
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
