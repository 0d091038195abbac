"""One Riemannian trust-region step on the manifold that a prox step has identified."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mfkit.core import Array, Block, Model, Problem, Update, check_count, check_number, norm
from mfkit_standard import is_smooth_on_its_manifold, natural_length, restricted_problem


@dataclass
class _State:
    # pymanopt neither returns its radius nor scales its default, so it is kept here, as a
    # fraction of the block's size.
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
        return is_smooth_on_its_manifold(block)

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
        if not (reach := natural_length(problem, model, start)):
            return x
        size = norm(start) or reach
        optimizer = TrustRegions(
            kappa=self.residual,
            theta=0,
            rho_regularization=0,
            max_iterations=1,
            min_gradient_norm=0,
            verbosity=0,
        )
        outcome = None
        # 0/0 at a minimum is a rejection, and so is a step that overflows or leaves an open set.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            outcome = optimizer.run(
                problem,
                initial_point=start,
                mininner=0,
                maxinner=min(manifold.dim, self.max_inner),
                Delta0=np.float64(state.radius * reach),
                Delta_bar=reach,
            )
        if outcome is None or not outcome.cost < 0:
            state.radius = max(state.radius / 4, 1e-12)
            return x
        state.radius = min(max(state.radius, 2 * norm(outcome.point - start) / size), 1.0)
        better: Array = outcome.point.astype(x.dtype, copy=False)
        return better
