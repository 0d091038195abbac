"""A subclass keeps the fast paths of a built-in loss for as long as it keeps the formula."""

import numpy as np
import pytest
import scipy.sparse

import mfkit
from helpers import nmf, planted, random_start
from mfkit.fits import LeastSquares
from mfkit.losses import BetaDivergence, Huber, Logistic, NegativeBinomial, Squared

DATA = planted() / planted().max() * (planted(seed=1) > 0.5)
BUILT_IN = {Squared: (), Huber: (0.1,), Logistic: (), BetaDivergence: (), NegativeBinomial: (2.0,)}
every_loss = pytest.mark.parametrize("base", BUILT_IN)


@every_loss
def test_an_empty_subclass_gets_the_same_fit_and_takes_the_same_steps(base):
    own, built_in = (
        nmf(scipy.sparse.csr_array(DATA), loss=kind(*BUILT_IN[base]))
        for kind in (type("Mine", (base,), {}), base)
    )
    assert type(own.fit) is type(built_in.fit)
    assert isinstance(own.fit, LeastSquares) == (base is Squared)
    first, second = (mfkit.solve(each, seed=0, max_iter=3).objective for each in (own, built_in))
    assert first == second


@every_loss
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_a_subclass_with_another_value_gets_that_value_and_its_gradient(base, store):
    class Quartic(base):
        def value(self, observed, predicted):
            return (predicted - observed) ** 4

    problem, (left, right) = (
        nmf(store(DATA), loss=Quartic(*BUILT_IN[base])),
        random_start(DATA.shape),
    )
    point, errors = problem.as_point((left, right)), left @ right - DATA
    assert problem.evaluate(point).objective == pytest.approx(np.sum(errors**4))
    np.testing.assert_allclose(
        problem.model(point, 1).gradient(right), 4 * left.T @ errors**3, rtol=1e-5
    )
