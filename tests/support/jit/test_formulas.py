"""Recorded formulas against NumPy and autograd."""

from functools import partial, reduce

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from autograd.extend import defvjp, primitive
from autograd.scipy.special import gammaln

from mfkit.support.derivatives import gradient
from mfkit.support.jit.formulas import entrywise
from mfkit.support.jit.formulas.symbols import record


@primitive
def cubed_size(x):
    return np.sqrt(x * x) ** 3


defvjp(cubed_size, lambda value, x: lambda g: 3 * g * x * anp.abs(x))

SHAPE = (151, 141)
WIDTHS = np.linspace(0.2, 2, SHAPE[1])
RECORDED = {
    "log cosh": lambda a, x: anp.log(anp.cosh(a - x)),
    "Huber": lambda a, x: anp.where(abs(a - x) <= 0.5, (a - x) ** 2, anp.abs(a - x) - 0.25),
    "Cauchy, by column": lambda a, x: anp.log1p(anp.square((a - x) / WIDTHS)),
    "Poisson": lambda a, x: anp.exp(x) - a * x + anp.expm1(-x),
    "softplus": lambda a, x: anp.logaddexp(0, x) - anp.logaddexp(a, 2 * x),
    "hinges": lambda a, x: anp.maximum(1 - a * x, 0) ** 3 + anp.minimum(x, a) ** 4,
    "powers": lambda a, x: (1 + x * x) ** 0.7 + (2 + a * a) ** x + (3 + x**2) ** -0.5,
    "waves": lambda a, x: anp.sin(x) * anp.cos(a * x) + anp.arctan(x - a),
    "hyperbolic": lambda a, x: anp.tanh(30 * x) / 900 - anp.sinh(a - x) * anp.sign(a),
    "logic": lambda a, x: anp.where((a > 0) & ~(a >= 1) | (a != a), x * x, -x) * (a < 2),
    "clipped": lambda a, x: anp.clip(x, -0.5, 1) ** 2 + anp.log2(2 + anp.sqrt(1 + x**2)),
    "linear": lambda a, x: 2 * x,
    "scaled by the data": lambda a, x: (a - x) ** 2 / anp.max(a),
    "power of zero": lambda a, x: (anp.maximum(a, 0) ** (x * x + 1) - 0.5) ** 2,
    "at a bound": lambda a, x: (anp.clip(x - a, 0, 5) - 1) ** 2,
    "own rule": lambda a, x: cubed_size(x - a),
}
LEFT_TO_AUTOGRAD = {
    "special": lambda a, x: gammaln(5 + x * x),
    "reduction": lambda a, x: (a - x) ** 2 / anp.max(x),
    "branch": lambda a, x: x**2 if x[0, 0] < 9 else x,
    "sum of truths": lambda a, x: ((x > 0) + (x > 1)) * x**2,
    "too long": lambda a, x: reduce(lambda y, _: 0.999 * y + 0.001 * x * x, range(1100), x),
}


def oracle(function, a, x, order):
    for _ in range(order):
        function = autograd.elementwise_grad(function, 1)
    return function(a, x)


@pytest.mark.filterwarnings("ignore:Output seems independent")
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("name", [*RECORDED, *LEFT_TO_AUTOGRAD])
def test_values_and_derivatives_are_those_of_autograd(name, order):
    function = (RECORDED | LEFT_TO_AUTOGRAD)[name]
    a, x = np.random.default_rng(0).standard_normal((2, *SHAPE))
    x[0] = a[0]  # kinks
    recorded = partial(function, a)
    for _ in range(order):
        recorded = partial(gradient, recorded)
    assert (record(recorded, a, x) is not None) == (name in RECORDED) or (name, order) == (
        "linear",
        2,
    )
    expected = oracle(function, a, x, order)
    np.testing.assert_allclose(entrywise(function, a, x, order=order), expected, 1e-11, 1e-12)
    assert a.flags.writeable


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "tanh", "sinh"])
def test_the_elementary_functions_hold_over_the_whole_range(name):
    sizes = np.r_[np.geomspace(5e-324, 1e308, 9000), np.linspace(0, 3, 3000), np.inf, np.nan]
    x, function = np.r_[sizes, -sizes], getattr(np, name)
    with np.errstate(all="ignore"):
        expected = function(x)
    found = entrywise(lambda a, x: function(x), x, x)
    np.testing.assert_allclose(found, expected, 1e-13, 1e-307)
    np.testing.assert_allclose(found[abs(x) < 3], expected[abs(x) < 3], 2e-15, 1e-307)


def test_float32_stays_float32():
    a, x = np.random.default_rng(0).standard_normal((2, *SHAPE), np.float32)
    found = entrywise(RECORDED["log cosh"], a, x, order=1)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.tanh(x - a), atol=1e-6)


@pytest.mark.parametrize("order", [0, 1])
def test_a_comparison_in_float32_takes_the_branch_that_numpy_takes(order):
    def censored(a, x):
        return anp.where(x <= 0.1, 0 * x, (x - a) ** 2)

    a, x = np.zeros(SHAPE, np.float32), np.full(SHAPE, 0.1, np.float32)
    assert not entrywise(censored, a, x, order=order).any()
