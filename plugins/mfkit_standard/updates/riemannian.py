"""A block's objective as a pymanopt problem, and any of pymanopt's optimizers as an update."""

import copy
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mfkit.core import Array, Block, Model, Problem, Update, check_choice, check_count, norm


@dataclass(frozen=True, repr=False)
class Riemannian(Update):
    """An update that runs a pymanopt optimizer on the block's manifold.

    The optimizer's result is kept only if it lowers the objective. Alone, it takes a smooth
    regularizer with at most one manifold. After another update, it refines any block on the
    manifold where its regularizer is smooth, such as the current support under `TopK`.

    Parameters
    ----------
    optimizer : str or pymanopt optimizer, default='conjugate-gradient'
        "conjugate-gradient" and "steepest-descent" scale their steps to the size of the block. An
        optimizer object runs with its own settings.
    steps : int, default=10
        The most steps on one block model, for an optimizer that is given by name.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from pymanopt.manifolds import Stiefel
    >>> from mfkit_standard import Riemannian
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left=mfkit.OnManifold(Stiefel(8, 2)))
    >>> solver = mfkit.Alternating({"left": Riemannian(steps=3), "right": "hals"})
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=2)
    >>> np.allclose(result.factors.left.T @ result.factors.left, np.eye(2))
    True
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
        """Return a new optimizer. `reach` is the block's `natural_length`."""
        from pymanopt.optimizers import ConjugateGradient, SteepestDescent
        from pymanopt.optimizers.line_search import BackTrackingLineSearcher

        if not isinstance(self.optimizer, str):
            return copy.deepcopy(self.optimizer)  # an optimizer keeps state between runs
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
    """Say whether Riemannian optimizers alone can minimise over a block.

    Parameters
    ----------
    block : Block
        The block, with its regularizer.

    Returns
    -------
    bool
        True if every term of the regularizer is smooth, except for at most one manifold.

    Examples
    --------
    >>> from mfkit import L1, L2
    >>> from mfkit.core import Block
    >>> from mfkit_standard import is_smooth_on_its_manifold
    >>> [is_smooth_on_its_manifold(Block("x", (2, 3), each)) for each in (L2(1.0), L1(1.0))]
    [True, False]
    """
    nonsmooth = [term for term in block.regularizer.terms if not term.smooth]
    return len(nonsmooth) <= 1 and all(term.is_manifold for term in nonsmooth)


def natural_length(problem: Any, model: Model, start: Array) -> float:
    """Return a scale for step lengths and trust radii on a manifold.

    It is the length, in the manifold's metric, of a step along the gradient whose Frobenius norm
    equals that of the block. If the block is zero, a gradient step of 1/Lipschitz is measured
    instead.

    Parameters
    ----------
    problem : pymanopt.Problem
        What `restricted_problem` returned.
    model : Model
        The block model.
    start : ndarray of shape (rank, length)
        The block's value.

    Returns
    -------
    float
        The length, or 0 if the gradient is zero or not finite.

    Examples
    --------
    >>> import numpy as np
    >>> from pymanopt.manifolds import Euclidean
    >>> from mfkit.core import Block, QuadraticModel
    >>> from mfkit_standard import natural_length, restricted_problem
    >>> model, start = QuadraticModel(np.eye(1), np.zeros((1, 2))), np.array([[3.0, 4.0]])
    >>> problem = restricted_problem(model, Block("x", (1, 2)), Euclidean(1, 2), start, float)
    >>> round(natural_length(problem, model, start), 6)
    5.0
    """
    with np.errstate(all="ignore"):
        gradient = problem.riemannian_gradient(start)
        if not (size := norm(gradient)) > 0:
            return 0.0
        stretch = float(np.linalg.norm(problem.manifold.norm(start, gradient / size)))
    length = stretch * (norm(start) or size / (model.lipschitz() or 1.0))
    return length if np.isfinite(length) else 0.0


def restricted_problem(model: Model, block: Block, manifold: Any, start: Array, dtype: Any) -> Any:
    """Return a block's objective on a manifold as a pymanopt problem.

    The cost is the change of the block model plus the regularizer since `start`. Unlike the
    objective itself, that change keeps its precision when it is small.

    Parameters
    ----------
    model : Model
        The block model.
    block : Block
        The block. Its regularizer must be smooth on `manifold`.
    manifold : pymanopt manifold
        A manifold of arrays of the block's shape.
    start : ndarray of shape (rank, length)
        A point of the manifold, in float64.
    dtype : numpy.dtype
        The dtype of the block, in which the regularizer is evaluated.

    Returns
    -------
    pymanopt.Problem
        With the cost, its Riemannian gradient and its Riemannian Hessian.

    Examples
    --------
    >>> import numpy as np
    >>> from pymanopt.manifolds import Euclidean
    >>> from mfkit.core import Block, QuadraticModel
    >>> from mfkit_standard import restricted_problem
    >>> model, start = QuadraticModel(np.eye(1), np.zeros((1, 2))), np.array([[3.0, 4.0]])
    >>> problem = restricted_problem(model, Block("x", (1, 2)), Euclidean(1, 2), start, float)
    >>> float(problem.cost(start)), float(problem.cost(0 * start))
    (0.0, -12.5)
    """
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
        # A homogeneous regularizer with a closed form has no curvature, so skip its product.
        if not regularizer.homogeneous or not block.closed_form:
            product += regularizer.hessian_product(x, direction)
        return manifold.euclidean_to_riemannian_hessian(x, slope(x), product, direction)

    return pymanopt.Problem(
        manifold,
        function(cost),
        riemannian_gradient=function(gradient),
        riemannian_hessian=function(hessian),
    )
