"""Each block model, and each one derived from it, beside its formula and autograd."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse

import mfkit
from mfkit import L2, CoupledFactorization, Factor, Regularizer, Term
from mfkit.core import Block, Model, QuadraticModel, TwoSidedModel
from mfkit.legacy.derived_models import Penalized

SHAPE, FREE = (3, 4), np.array([0, 2])


class Minimal(Model):
    """Only the abstract methods, so that the defaults of all others run."""

    def __init__(self, inside):
        self.inside = inside

    def value(self, x):
        return self.inside.value(x)

    def gradient(self, x):
        return self.inside.gradient(x)

    def hessian_product(self, x, direction):
        return self.inside.hessian_product(x, direction)

    def lipschitz(self, kind="spectral"):
        return self.inside.lipschitz(kind)


class Soft(Regularizer):
    smooth, lipschitz = True, 5.0

    def value(self, x):
        return 5 * anp.sum(anp.sqrt(1 + x**2))


def least_squares(kind, random):
    """Return a model, and the function that it stands for."""
    a, b, data = (random.standard_normal(shape) for shape in [(6, 3), (4, 4), (6, 4)])
    weights = random.uniform(0.5, 2, data.shape) if kind == "gram per column" else 1.0
    b = b if kind == "two-sided" else np.eye(4)
    cross = a.T @ (weights * data) @ b.T
    if kind == "two-sided":
        model = TwoSidedModel(a.T @ a, b @ b.T, cross)
    elif kind == "gram per column":
        model = QuadraticModel(np.einsum("ik,ij,il->jkl", a, weights, a), cross)
    else:
        model = QuadraticModel(a.T @ a, cross)

    def formula(x):
        return anp.sum(weights * (a @ x @ b - data) ** 2) / 2

    return Minimal(model) if kind == "minimal" else model, formula


def derived(change, model, formula, random):
    """Return the changed model, its formula, and the shape of its argument."""
    given, pick = random.random(SHAPE), np.eye(SHAPE[0])[FREE]
    if change == "proximal term":
        changed = model.with_proximal_term(7.0, given)
        return changed, lambda x: formula(x) + 3.5 * anp.sum((x - given) ** 2), SHAPE
    if change == "restricted":
        changed = model.restricted(given, FREE)
        return changed, lambda x: formula(given + pick.T @ (x - given[FREE])), (2, SHAPE[1])
    if change == "transposed":
        return model.transposed(), lambda x: formula(x.T), SHAPE[::-1]
    if change == "penalized":
        changed = Penalized(model, Block("x", SHAPE, Soft()), given)
        return changed, lambda x: formula(x) + Soft().value(x), SHAPE
    return model, formula, SHAPE


@pytest.mark.parametrize("change", [None, "proximal term", "restricted", "transposed", "penalized"])
@pytest.mark.parametrize("kind", ["one gram", "gram per column", "two-sided", "minimal"])
def test_a_model_agrees_with_its_formula(kind, change):
    random = np.random.default_rng(0)
    model, formula, shape = derived(change, *least_squares(kind, random), random)
    x, *others = random.random((20, *shape))
    y, gradient = others[0], autograd.grad(formula)(x)
    hessian = autograd.hessian(formula)(x).reshape(x.size, x.size)

    assert model.value(y) - model.value(x) == pytest.approx(formula(y) - formula(x))
    assert model.change(x, y) == pytest.approx(formula(y) - formula(x))
    np.testing.assert_allclose(model.gradient(x), gradient)
    np.testing.assert_allclose(model.hessian_product(x, y).ravel(), hessian @ y.ravel())
    for norm in ("spectral", "frobenius"):
        assert 1 - 1e-12 <= model.lipschitz(norm) / np.linalg.norm(hessian, 2) < 3
    assert model.proximal_weight == (7 if change == "proximal term" else 0)

    rising, falling = model.gradient_parts(x)
    assert min(rising.min(), falling.min()) >= 0
    np.testing.assert_allclose(rising - falling, gradient)

    quadratic = model.quadratic(x)
    np.testing.assert_allclose(quadratic.gradient(x), gradient)
    assert all(quadratic.change(x, z) >= formula(z) - formula(x) - 1e-9 for z in others)
    at_y = model.by_columns(x, lambda strip, columns: strip.gradient(y[:, columns]))
    np.testing.assert_allclose(at_y, quadratic.gradient(y))


def listed_gradient(listed, x):
    """Return the gradient of the formula in the docstring of `Listed`, for the free components."""
    whole = listed.whole.copy()
    whole[listed.free] = x
    entries = listed.values.tocoo()
    own, other = entries.coords
    errors = np.sum(whole[:, own] * listed.other[:, other], axis=0) - entries.data
    errors *= 1 if listed.weights is None else listed.weights
    slopes = scipy.sparse.coo_array((errors, (own, other)), entries.shape)
    gradient = (slopes @ listed.other.T).T + listed.shared * listed.other @ listed.other.T @ whole
    return (gradient - (0 if listed.cross is None else listed.cross))[listed.free]


@pytest.mark.parametrize("kind", ["offset", "known component", "mixed", "second term", "proximal"])
def test_the_combinators_forward_the_shortcuts_of_listed_entries(kind):
    random = np.random.default_rng(0)
    data = mfkit.Observed(scipy.sparse.random_array((30, 20), density=0.4, rng=random))
    known = {1: np.ones(30)} if kind == "known component" else None
    W = Factor("W", (30, 3), regularizer=L2(0.1), fixed=known)
    H, b = Factor("H", (3, 20), regularizer=L2(0.1)), Factor("b", (1, 20))
    model = {"offset": W @ H + b, "mixed": W @ random.random((3, 3)) @ H + b}.get(kind, W @ H)
    terms = [Term(data, model, weights=2.0)]
    if kind == "second term":
        terms.append(Term(random.random((30, 5)), W @ Factor("C", (3, 5))))
    problem = CoupledFactorization(terms)
    point = problem.as_point(mfkit.solve(problem, seed=0, max_iter=1).factors)
    model, x = problem.model(point, 0), problem.blocks[0].take(point[0])
    if kind == "proximal":
        model = model.with_proximal_term(3.0, 2 * x)
    y = random.random(x.shape)

    np.testing.assert_allclose(listed_gradient(model.listed(x), y), model.gradient(y), atol=1e-10)
    change = model.column_values(y) - model.column_values(x)
    assert change.sum() == pytest.approx(model.change(x, y))
    np.testing.assert_allclose(model.for_newton().quadratic(x).gradient(y), model.gradient(y))
