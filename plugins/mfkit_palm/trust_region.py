"""One Riemannian trust-region step on the manifold that a prox step has identified."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import Array, Block, Model, Problem, Update, check_count, check_number, norm


@dataclass
class _State:
    # pymanopt neither returns its radius nor scales its default, so it is kept here, as a
    # fraction of the block's norm.
    radius: float = 1.0


@dataclass(frozen=True, kw_only=True)
class TrustRegion(Update):
    """A Newton step by pymanopt's `TrustRegions`: ManAcc in Bai, Chen and Ma's Algorithm 2.

    The step stays on the regularizer's active manifold, so it cannot free an entry that is at a
    bound. It therefore follows another update, unless the regularizer is smooth or a manifold.
    A block whose regularizer declares no manifold is left as it is.

    Parameters
    ----------
    residual : float
        Conjugate gradients stop when their residual has shrunk by this factor; the paper's κ.
    max_inner : int
        The most Hessian products in a step.
    """

    residual: float = 0.1
    max_inner: int = 100

    name = "trust-region"
    refines = True

    def __post_init__(self) -> None:
        check_number("residual", self.residual, 0, 1, "()")
        check_count("max_inner", self.max_inner)

    def accepts(self, problem: Problem, block: Block) -> bool:
        return block.regularizer.smooth or block.regularizer.is_manifold

    def is_safe(self, problem: Problem) -> bool:
        return True

    def init(self, problem: Problem, block: Block) -> _State:
        return _State()

    def apply(self, model: Model, block: Block, x: Array, state: _State) -> Array:
        from pymanopt.optimizers import TrustRegions

        manifold = block.regularizer.active_manifold(x)
        if manifold is None or manifold.dim == 0:
            return x
        start = x.astype(np.float64, copy=False)  # Hessian products can overflow float32
        problem = restricted_problem(model, block, manifold, start, x.dtype)
        slope = manifold.norm(start, problem.riemannian_gradient(start))
        if slope == 0:
            return x
        size = norm(start) or slope / (model.lipschitz() or 1.0)
        optimizer = TrustRegions(
            kappa=self.residual,
            theta=0,
            rho_regularization=0,
            max_iterations=1,
            min_gradient_norm=0,
            verbosity=0,
        )
        with np.errstate(divide="ignore", invalid="ignore"):  # 0/0 at a minimum is a rejection
            outcome = optimizer.run(
                problem,
                initial_point=start,
                mininner=0,
                maxinner=min(manifold.dim, self.max_inner),
                Delta0=np.float64(state.radius * size),
                Delta_bar=size,
            )
        if not outcome.cost < 0:
            state.radius = max(state.radius / 4, 1e-12)
            return x
        state.radius = min(max(state.radius, 2 * norm(outcome.point - start) / size), 1.0)
        better: Array = outcome.point.astype(x.dtype, copy=False)
        return better


def restricted_problem(model: Model, block: Block, manifold: Any, start: Array, dtype: Any) -> Any:
    """Return the pymanopt problem whose cost is the block's objective less its value at `start`."""
    import pymanopt

    regularizer, function = block.regularizer, pymanopt.function.numpy(manifold)
    penalty = block.penalty(start.astype(dtype, copy=False))

    def euclidean_gradient(x: Array) -> Array:
        gradient: Array = model.gradient(x) + regularizer.gradient(x)
        return gradient

    at_start = euclidean_gradient(start)

    def slope(x: Array) -> Array:
        return at_start if x is start else euclidean_gradient(x)

    def cost(x: Array) -> Any:
        if x is start:
            return np.float64(0)
        # A NumPy float, because pymanopt prints a complaint when Python floats divide by zero.
        change = block.penalty(x.astype(dtype, copy=False)) - penalty
        return np.float64(model.change(start, x) + change)

    def gradient(x: Array) -> Any:
        return manifold.euclidean_to_riemannian_gradient(x, slope(x))

    def hessian(x: Array, direction: Array) -> Any:
        product = model.hessian_product(x, direction)
        if not regularizer.homogeneous or not block.closed_form:  # else it is piecewise linear
            product += regularizer.hessian_product(x, direction)
        return manifold.euclidean_to_riemannian_hessian(x, slope(x), product, direction)

    return pymanopt.Problem(
        manifold,
        function(cost),
        riemannian_gradient=function(gradient),
        riemannian_hessian=function(hessian),
    )
