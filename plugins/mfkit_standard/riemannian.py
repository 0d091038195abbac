"""A block's objective as a pymanopt problem, and any of pymanopt's optimizers as an update."""

import copy
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mfkit.core import Array, Block, Model, Problem, Update, check_choice, check_count, norm


@dataclass(frozen=True)
class Riemannian(Update):
    """Run a pymanopt optimizer on the block's manifold, and keep its point if that is lower.

    Parameters
    ----------
    optimizer : "conjugate-gradient", "steepest-descent" or a pymanopt optimizer
        One that is named takes steps in proportion to the block. Your own runs as you set it up.
    steps : int
        The most steps that a named optimizer takes on one model.
    """

    optimizer: Any = "conjugate-gradient"
    _: KW_ONLY
    steps: int = 10

    refines = True

    def __post_init__(self) -> None:
        check_count("steps", self.steps)
        if not hasattr(self.optimizer, "run"):
            check_choice("optimizer", self.optimizer, ["conjugate-gradient", "steepest-descent"])

    @property
    def name(self) -> str:
        return self.optimizer if isinstance(self.optimizer, str) else type(self.optimizer).__name__

    def accepts(self, problem: Problem, block: Block) -> bool:
        return is_smooth_on_its_manifold(block)

    def is_safe(self, problem: Problem) -> bool:
        return True

    def _optimizer(self, reach: float) -> Any:
        from pymanopt.optimizers import ConjugateGradient, SteepestDescent
        from pymanopt.optimizers.line_search import BackTrackingLineSearcher

        if not isinstance(self.optimizer, str):
            return copy.deepcopy(self.optimizer)  # it keeps the state of its run
        kind = ConjugateGradient if self.optimizer == "conjugate-gradient" else SteepestDescent
        search = BackTrackingLineSearcher(initial_step_size=0.3 * reach, max_iterations=40)
        limits = {"min_gradient_norm": 1e-300, "min_step_size": 1e-15 * reach}
        return kind(line_searcher=search, max_iterations=self.steps + 1, verbosity=0, **limits)

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        manifold, start = block.regularizer.active_manifold(x), x.astype(np.float64, copy=False)
        if manifold is None or manifold.dim == 0:
            return x
        problem = restricted_problem(model, block, manifold, start, x.dtype)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ZeroDivisionError):
            if reach := natural_length(problem, model, start):
                z: Array = self._optimizer(reach).run(problem, initial_point=start).point
                if problem.cost(z) < 0:
                    return z.astype(x.dtype, copy=False)
        return x


def is_smooth_on_its_manifold(block: Block) -> bool:
    """Say whether a block's regularizer is smooth, but for at most one manifold."""
    rough = [term for term in block.regularizer.terms if not term.smooth]
    return len(rough) <= 1 and all(term.is_manifold for term in rough)


def natural_length(problem: Any, model: Model, start: Array) -> float:
    """Return, in the manifold's metric, a step along the gradient that is as large as the block.

    It is 0 where there is no gradient.
    """
    with np.errstate(all="ignore"):
        gradient = problem.riemannian_gradient(start)
        if not (size := norm(gradient)) > 0:
            return 0.0
        stretch = float(np.linalg.norm(problem.manifold.norm(start, gradient / size)))
    length = stretch * (norm(start) or size / (model.lipschitz() or 1.0))
    return length if np.isfinite(length) else 0.0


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
        if not np.isfinite(x.astype(dtype, copy=False)).all():
            return np.float64(np.inf)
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
