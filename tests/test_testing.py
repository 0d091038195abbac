"""The kit for plugin authors: the built-ins pass it, and it catches faults."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.manifolds import Stiefel

import mfkit
from mfkit import L1, L2, NonNegative, TopK
from mfkit.losses import BetaDivergence, Huber
from mfkit.testing import check_loss, check_regularizer, check_update
from mfkit_palm import ProxGradient

ARGUMENTS = {
    "box": (-0.2, 0.5),
    "graph": (np.eye(8, k=1) + np.eye(8, k=-1), 0.7),
    "l1-minus-l2": (0.5, 0.1),
    "manifold": (Stiefel(8, 3),),
    "top-k": (3,),
    **dict.fromkeys(["nonnegative", "simplex", "unit-ball"], ()),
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
        *mfkit.available("losses"),
        BetaDivergence(0.5),
        BetaDivergence(3),
        lambda a, x: anp.cosh(a - x),
    ],
)
def test_every_loss_passes(loss):
    check_loss(loss)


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
