"""The kit for plugin authors: the built-ins pass it, and it catches faults."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.manifolds import Stiefel

import mfkit
from examples.compatibility import PROBLEMS
from mfkit import L1, L2, NonNegative, TopK
from mfkit.core import Trait, TwoSidedModel
from mfkit.losses import BetaDivergence, Huber
from mfkit.manifolds import Support
from mfkit.testing import check_loss, check_problem, check_regularizer, check_update
from mfkit_palm import ProxGradient

ARGUMENTS = {
    "box": (-0.2, 0.5),
    "graph": (np.eye(8, k=1) + np.eye(8, k=-1), 0.7),
    "l1-minus-l2": (0.5, 0.1),
    "manifold": (Stiefel(8, 3),),
    "top-k": (3,),
    **dict.fromkeys(["monotone", "nonnegative", "simplex", "unimodal", "unit-ball"], ()),
    "per-component": ({1: "nonnegative"}, mfkit.L1(0.4)),
}


@pytest.mark.parametrize("name", mfkit.available("regularizers"))
def test_every_regularizer_passes(name):
    check_regularizer(mfkit.get("regularizers", name)(*ARGUMENTS.get(name, (0.4,))))


def test_sums_pass():
    check_regularizer(NonNegative() + L1(0.2) + TopK(3))
    check_regularizer(mfkit.Simplex() + mfkit.UnitBall(per="embedding"))


@pytest.mark.parametrize(
    "loss",
    [
        *(name for name in mfkit.available("losses") if name != "negative-binomial"),
        mfkit.losses.NegativeBinomial(2.0),
        Huber(np.array([0.5, 2.0])),
        BetaDivergence(0.5),
        BetaDivergence(3),
        lambda a, x: anp.cosh(a - x),
    ],
)
def test_every_loss_passes(loss):
    check_loss(loss)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("beta", [0.1, 0.5, 1, 1.5])
def test_a_divergence_has_finite_derivatives_where_data_and_prediction_are_zero(beta, dtype):
    loss, zeros = BetaDivergence(beta), np.zeros(2, dtype)
    for method in (loss.value, loss.derivative, loss.second_derivative, loss.curvature):
        assert np.isfinite(method(zeros, zeros)).all(), method.__name__


@pytest.mark.parametrize("name", mfkit.available("updates"))
def test_every_update_passes(name):
    check_update(mfkit.get("updates", name)())


def broken(base, **members):
    return type("Broken", (base,), members)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (broken(L1, prox=lambda self, x, step: L1(0.5).prox(x, 1.0))(0.5), "not the minimiser"),
        (broken(L1, prox=lambda self, x, step: L1(0.51).prox(x, step))(0.5), "not the minimiser"),
        (broken(TopK, prox=lambda self, x, step: self.keep(x, x))(3), "not the minimiser"),
        (
            broken(NonNegative, prox=lambda self, x, step: np.maximum(x, 0, out=x))(),
            "changed its argument",
        ),
        (broken(NonNegative, prox=lambda self, x, step: x)(), "value refuses"),
        (broken(TopK, convex=True)(3), "not convex"),
        (broken(L2, homogeneous=True)(1.0), "not homogeneous"),
        (broken(mfkit.NuclearNorm, separable="component")(1.0), "not separable"),
        (broken(L2, gradient=lambda self, x: x)(2.0), "wrong gradient"),
        (broken(L2, hessian_product=lambda self, x, d: d)(2.0), "wrong hessian_product"),
        (broken(Huber, derivative=lambda self, a, x: np.tanh(x - a))(), "wrong derivative"),
        (broken(Huber, bound=0.5)(), "too small"),
        (broken(ProxGradient, apply=lambda self, model, block, x, state: x)(), "stops short"),
        (broken(ProxGradient, apply=lambda self, model, block, x, state: x - 1)(), "infeasible"),
    ],
)
def test_a_fault_is_caught(part, message):
    check = (
        check_loss
        if isinstance(part, mfkit.Loss)
        else check_update
        if isinstance(part, ProxGradient)
        else check_regularizer
    )
    with pytest.raises(AssertionError, match=message):
        check(part)


def claiming(value, prox=None, **traits):
    methods = {"value": lambda self, x: value(x)} | (
        {"prox": lambda self, x, step: prox(x, step)} if prox else {}
    )
    return type("Claim", (mfkit.Regularizer,), methods | traits)()


FALSE_CLAIMS = {
    "not separable by component": claiming(
        lambda x: anp.sum(anp.sum(x, axis=0) ** 2), smooth=True, separable="component"
    ),
    "not separable by embedding": claiming(
        lambda x: anp.sum(anp.diff(x) ** 2), smooth=True, separable="entry"
    ),
    "not convex": claiming(lambda x: anp.sum(anp.log1p(x**2)), smooth=True, convex=True),
    "not smooth": claiming(lambda x: anp.sum(anp.abs(x)), smooth=True),
    "not homogeneous": claiming(lambda x: anp.sum(x**2), smooth=True, homogeneous=True),
    "not even": claiming(NonNegative().value, NonNegative().prox, even=True),
    "no active_manifold": claiming(TopK(2).value, TopK(2).prox, is_manifold=True),
    "leaves the feasible set": claiming(
        TopK(2).value, TopK(2).prox, active_manifold=lambda self, x: Support(x)
    ),
}


@pytest.mark.parametrize("message", FALSE_CLAIMS)
def test_a_false_claim_is_caught(message):
    with pytest.raises(AssertionError, match=message):
        check_regularizer(FALSE_CLAIMS[message])


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_problem_passes(name):
    check_problem(PROBLEMS[name]())


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (
            {
                "loss_model": lambda self, p, i: self.fit.model(p, i).with_proximal_term(
                    1.0, 0 * p[i]
                )
            },
            "gradient of measure",
        ),
        ({"pack": lambda self, p: (p[0].T, 2 * p[1])}, "does not undo pack"),
        ({"block_traits": lambda self, i: {mfkit.core.Trait.SHARED_GRAM}}, "no shared Gram"),
    ],
)
def test_a_faulty_problem_is_caught(members, message):
    data = np.random.default_rng(0).random((6, 5))
    with pytest.raises(AssertionError, match=message):
        check_problem(broken(mfkit.Factorization, **members)(data, 2, weights=data))


@pytest.mark.parametrize(
    ("trait", "curvature"),
    [
        (Trait.SHARED_GRAM, lambda model: np.linalg.norm(model.gram, 2)),
        (Trait.TWO_GRAMS, lambda model: model.lipschitz() * isinstance(model, TwoSidedModel)),
    ],
)
def test_an_update_is_tried_only_on_blocks_that_have_what_it_requires(trait, curvature):
    class Demanding(mfkit.core.Update):
        requires = (trait,)

        def accepts(self, problem, block):
            return block.regularizer.convex

        def apply(self, model, block, x, state):
            return block.descend(x, model.gradient(x), curvature(model))

    check_update(Demanding())
    with pytest.raises(AssertionError, match="stops short"):
        check_update(broken(Demanding, apply=lambda self, model, block, x, state: x)())
    with pytest.raises(AssertionError, match="requires the network"):
        check_update(broken(Demanding, requires=(Trait.NETWORK,))())


def test_a_check_takes_a_name_and_says_to_call_a_class():
    mfkit.testing.check_regularizer("nonnegative")
    with pytest.raises(TypeError, match=r"Call it: NonNegative\(\)"):
        mfkit.testing.check_regularizer(mfkit.NonNegative)
    with pytest.raises(TypeError, match=r"Call it: HALS\(\)"):
        mfkit.testing.check_update(type(mfkit.get("updates", "hals")()))
