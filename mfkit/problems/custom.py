"""A problem that a user defines by its cost."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mfkit.core import (
    Array,
    Evaluation,
    MatrixNorm,
    Model,
    PartError,
    Point,
    Problem,
    QuadraticModel,
    Regularizer,
    check_choice,
    check_count,
    epsilon,
    norm,
)
from mfkit.core.run.result import named_factors
from mfkit.data import as_dense, check_memory
from mfkit.problems.blocks import factor_block, fixed_argument, given_regularizer
from mfkit.problems.pickling import PickledByArguments
from mfkit.problems.terms.start import is_scalable
from mfkit.support import derivatives
from mfkit.support.arrays import is_number
from mfkit.support.errors import call_part
from mfkit.support.locks import cached_property

# One Gram matrix stands for the Hessian if it leaves no more than this share of it unexplained.
_MOST_MISFIT = 0.2


class CustomProblem(PickledByArguments, Problem):
    """Minimise any smooth cost of some matrices, plus a regularizer on each.

    Each matrix is treated like a left factor: its columns are its components, and its rows are its
    embeddings. Derivatives come from autograd, and a line search guards each step. If the model is
    a sum of matrix products, `CoupledFactorization` is much faster.

    Parameters
    ----------
    cost : callable
        It takes the matrices in the order of `shapes`, and returns a number. Write it with
        autograd.numpy.
    shapes : dict of str to (int, int)
        The name and shape of each matrix.
    regularizers : dict of str to Regularizer, default=None
        By a matrix's name, its penalty or constraint. The other matrices are free.
    fixed : dict, default=None
        By a matrix's name, its known columns: the first ones as a matrix, or any as
        ``{index: vector}``.
    relative_error : callable, default=None
        It takes the matrices, and returns the number that results report as their
        `relative_error`. With None they report NaN.

    Examples
    --------
    >>> import autograd.numpy as anp, mfkit
    >>> data = anp.tanh(anp.outer([0.5, 1.0, 1.5], [1.0, -0.5]))
    >>> def cost(u, v):
    ...     return anp.sum((anp.tanh(u @ v.T) - data) ** 2)
    >>> problem = mfkit.CustomProblem(cost, {"u": (3, 1), "v": (2, 1)})
    >>> result = mfkit.solve(problem, seed=0, max_iter=10)
    >>> result.factors.u.shape, result.objective < 0.01
    ((3, 1), True)
    """

    def __init__(
        self,
        cost: Callable[..., Any],
        shapes: Mapping[str, tuple[int, int]],
        *,
        regularizers: Mapping[str, Regularizer | str | None] | None = None,
        fixed: Mapping[str, Any] | None = None,
        relative_error: Callable[..., float] | None = None,
    ) -> None:
        if not callable(cost) or not isinstance(shapes, Mapping) or not shapes:
            raise TypeError("CustomProblem takes a cost function, and a dict of names and shapes.")
        named_factors(shapes, shapes)  # refuses names that cannot be fields
        self.cost, self.error = cost, relative_error
        if not all(each is None or isinstance(each, Mapping) for each in (regularizers, fixed)):
            raise TypeError("regularizers and fixed must be dicts with the names in shapes.")
        regularizers, fixed, blocks = regularizers or {}, fixed or {}, []
        for name in (*regularizers, *fixed):
            check_choice("block", name, shapes)
        for name, given in shapes.items():
            if np.shape(given) != (2,):
                raise ValueError(f"the shape of {name!r} must be two numbers, not {given!r}.")
            length, rank = (check_count(f"the shape of {name!r}", size) for size in given)
            check_memory(f"the entries of {name!r}", length * rank, np.dtype(float))
            own = regularizers.get(name), fixed.get(name)
            blocks.append(factor_block(name, (rank, length), True, *own, np.dtype(float)))
        self.blocks = tuple(blocks)
        if all(block.fixed for block in blocks):
            raise ValueError("every matrix is wholly fixed, so there is nothing to solve.")

    @property
    def majorizes(self) -> bool:
        return False

    def random_factors(self, random: np.random.Generator) -> Any:
        """Draw random matrices, and scale them all by the number that makes the cost lowest."""
        start = self.start(self.unpack(super().random_factors(random)), random)
        scalable = [is_scalable(b, x) for b, x in zip(self.blocks, start.values, strict=True)]

        def scaled(power: float) -> Point:
            parts = zip(self.blocks, start.values, scalable, strict=True)
            return Point(b.fill(2.0**power * b.take(x)) if able else x for b, x, able in parts)

        def cost(power: float) -> float:
            with np.errstate(all="ignore"), suppress(PartError):  # undefined at this scale
                return float(
                    np.nan_to_num(self.measure(scaled(power)).objective, nan=np.inf, posinf=np.inf)
                )
            return math.inf

        return self.pack(scaled(_best_power(cost) if any(scalable) else 0.0))

    def loss_model(self, point: Point, index: int) -> Model:
        return _AutogradModel(self.cost, point, index)

    def measure(self, point: Point) -> Evaluation:
        return point.remember(None, self.cost, lambda: self._measure(point))

    def _measure(self, point: Point) -> Evaluation:
        matrices = [x.T for x in point.values]
        cost = call_part(self.cost, self.cost, *matrices)
        if not is_number(cost):
            raise PartError(f"the cost {self.cost!r} must return one number, not {cost!r}.")
        error = call_part(self.error, self.error, *matrices) if self.error else math.nan
        return Evaluation(float(cost), float(error), 4 * epsilon(float) * abs(float(cost)))

    def pack(self, point: Point) -> tuple[Array, ...]:
        return named_factors((b.name for b in self.blocks), (x.T.copy() for x in point.values))

    def unpack(self, factors: Any) -> Sequence[Array]:
        shapes = [block.shape[::-1] for block in self.blocks]
        if not isinstance(factors, tuple | list) or list(map(np.shape, factors)) != shapes:
            raise ValueError(f"init must be a name, a result, or matrices of the shapes {shapes}.")
        return [as_dense("init", x, np.dtype(float)).T.copy() for x in factors]

    def _arguments(self) -> dict[str, Any]:
        return {
            "cost": self.cost,
            "shapes": {block.name: block.shape[::-1] for block in self.blocks},
            "regularizers": {block.name: given_regularizer(block) for block in self.blocks},
            "fixed": fixed_argument(self.blocks),
            "relative_error": self.error,
        }

    def __repr__(self) -> str:
        return f"CustomProblem({', '.join(block.name for block in self.blocks)})"


def _best_power(cost: Callable[[float], float]) -> float:
    """Return the exponent p for which the start, times 2**p, has the lowest cost.

    If no scale gains over 1% on matrices of zeros, return the largest at which the cost has risen
    by at most a tenth, or 0 if there is no such point.
    """
    from scipy.optimize import minimize_scalar

    powers = range(-96, 97, 8)
    costs = np.array([cost(power) for power in powers])
    best, at_zero = int(np.argmin(costs)), costs[0]
    with np.errstate(all="ignore"):
        if costs[best] < at_zero and best < len(powers) - 1 and np.isfinite(costs[best]):
            bounds = powers[best] - 8, powers[best] + 8
            found = minimize_scalar(
                lambda p: min(cost(p), 1e300), bounds=bounds, options={"xatol": 0.01}
            )
            if (
                not at_zero - found.fun <= 1e-2 * abs(at_zero) < math.inf
                and found.fun <= costs[best]
            ):
                return float(found.x)
        # No scale beats zero, but zero is often a saddle point that a solver cannot leave.
        risen = costs > at_zero + 0.1 * abs(at_zero)
    if not risen.any() or risen[1]:
        return 0.0
    low = float(powers[int(np.argmax(risen)) - 1])
    for width in (4, 2, 1, 0.5, 0.25):
        low += width * (cost(low + width) <= at_zero + 0.1 * abs(at_zero))
    return low


@dataclass(eq=False)
class _AutogradModel(Model):
    """The cost as a function of the block `index`, with the others as they are at `point`."""

    cost: Callable[..., Any]
    point: Point
    index: int
    _traced: tuple[Array, Callable[[Array], Array]] | None = None

    def _cost(self, x: Any) -> Any:
        values = (x if i == self.index else y for i, y in enumerate(self.point.values))
        return call_part(self.cost, self.cost, *(value.T for value in values))

    def value(self, x: Array) -> float:
        return float(self._cost(x))

    def gradient(self, x: Array) -> Array:
        return np.array(derivatives.gradient(self._cost, x), order="C")

    def hessian_product(self, x: Array, direction: Array) -> Array:
        # A Newton step asks for many products at one place.
        if self._traced is None or not np.array_equal(self._traced[0], x):
            at = x.copy()
            self._traced = at, derivatives.hessian(self._cost, at)
        return np.array(self._traced[1](direction), order="C")

    def _probe(self) -> tuple[QuadraticModel | None, float]:
        """Estimate a Gram matrix G from one product of the Hessian with a random direction D.

        For most costs of a factor, that product is close to G @ D. Return the quadratic that has
        this G, and the share of the product that G @ D misses.
        """
        x = self.point[self.index]
        if x.shape[1] < 3 * len(x):
            return None, 1.0
        gradient, product = derivatives.gradient_and_hessian(self._cost, x)
        direction = np.random.default_rng(0).standard_normal(x.shape)
        response = product(direction)
        gram = np.linalg.solve(direction @ direction.T, direction @ response.T)
        gram = (gram + gram.T) / 2
        if not (np.isfinite(gram).all() and gram.any()):
            return None, 1.0
        values, vectors = np.linalg.eigh(gram)
        misfit = norm(response - gram @ direction) / norm(response)
        gram = (vectors * np.abs(values)) @ vectors.T
        return QuadraticModel.touching(gram, x, np.ascontiguousarray(gradient)), misfit

    @property
    def _probed(self) -> tuple[QuadraticModel | None, float]:
        return self.point.remember(None, (self.cost, self.index), self._probe)

    def approximated(self, x: Array) -> QuadraticModel | None:
        quadratic, misfit = self._probed
        return (
            quadratic
            if misfit < _MOST_MISFIT and np.array_equal(x, self.point[self.index])
            else None
        )

    @cached_property
    def _curvature(self) -> float:
        (quadratic, misfit), x = self._probed, self.point[self.index]
        if quadratic and misfit < 1e-9:
            return quadratic.lipschitz()
        return derivatives.largest_curvature(partial(self.hessian_product, x), x) or 1.0

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return self._curvature
