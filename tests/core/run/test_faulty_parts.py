"""A part's mistake is blamed on that part, or does no harm."""

import numpy as np
import pytest
from pymanopt.manifolds import Euclidean

import mfkit
from helpers import nmf, objective, planted, random_start
from mfkit.compiled import kernel, log
from mfkit.core import OuterLoop, PartError, random_generator


def loop(step, init=lambda: None):
    methods = {"step": lambda _, *given: step(*given), "init": lambda *_: init()}
    return type("Mine", (OuterLoop,), methods)()


def test_nan_is_blamed_on_the_loop_that_returned_it():
    with pytest.raises(PartError, match=r"Mine.*NaN"):
        mfkit.solve(nmf(planted()), loop(lambda problem, point, _: point * np.nan))


def test_a_loop_that_writes_in_place_gets_the_objective_of_its_factors():
    def shrink(problem, point, _):
        point[0][:] *= 0.9
        return point

    result = mfkit.solve(
        problem := nmf(planted()), loop(shrink), init=random_start((30, 24)), max_iter=9
    )
    assert result.objective == pytest.approx(objective(problem, result.factors))


def test_the_seed_reaches_a_parts_generator_and_no_seed_fixes_it():
    def first_draw(seed):
        drawn = []
        own = loop(
            lambda problem, point, _: point, lambda: drawn.append(random_generator().random())
        )
        mfkit.solve(nmf(planted()), own, seed=seed, max_iter=1)
        return drawn[0]

    assert len(set(map(first_draw, [1, 1, 2, None, None]))) == 3


def test_a_prox_that_is_wrong_only_for_long_steps_fails_its_check():
    class Capped(mfkit.Regularizer):
        def value(self, x):
            return 0.1 * np.abs(x).sum()

        def prox(self, x, step):
            return np.sign(x) * np.maximum(np.abs(x) - 0.1 * min(step, 8), 0)

    with pytest.raises(AssertionError, match="prox"):
        mfkit.testing.check_regularizer(Capped())


def test_a_subclass_of_a_manifold_keeps_its_own_constraint():
    class FirstRowZero(Euclidean):
        def projection(self, point, vector):
            return vector * (np.arange(len(vector)) > 0)[:, None]

        def retraction(self, point, tangent_vector):
            return self.projection(point, point + tangent_vector)

        def random_point(self):
            return self.projection(None, np.random.default_rng(0).normal(size=(30, 2)))

    problem = mfkit.Factorization(planted(), 2, left=mfkit.OnManifold(FirstRowZero(30, 2)))
    assert not mfkit.solve(problem, seed=0, max_iter=5).factors.left[0].any()


def test_the_compiled_log_is_right_where_the_compiler_knows_the_range():
    @kernel
    def logarithms(out):
        for i in range(len(out)):
            out[i] = log(max(0.5 * i, 0.25))

    logarithms(found := np.empty(50))
    np.testing.assert_allclose(found, np.log(np.maximum(np.arange(50) / 2, 0.25)), atol=1e-14)


def test_a_product_of_many_sums_has_few_summands():
    model = mfkit.Factor("W", (9, 3))
    for depth in range(40):
        model = model @ (np.eye(3) + mfkit.Factor(f"A{depth}", (3, 3)))
    assert len(model.summands) < 40
