"""What solvers may read of a problem, beyond what `Problem` declares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from mfkit.core.discovery.matching import Trait, View
from mfkit.core.point import Point
from mfkit.core.problem import Problem
from mfkit.fits.base import Fit
from mfkit.support.arrays import Array


@dataclass(frozen=True)
class Bilinear(View):
    """The view of a problem whose loss is that of ``left @ right``, with no other block.

    Block 0 is the left factor, transposed, and block 1 is the right one.

    Parameters
    ----------
    fit : Fit
        The loss between the data and the product.
    coupling_weight : float, default=0.0
        The λ of a further term ``λ/2 · ‖left − right.T‖²``.
    tied : bool, default=False
        Whether the two blocks are copies of one factor.
    row_batches : callable, default=None
        Under `Trait.ROW_BATCHES`, it takes a number of rows, and returns a slice and a problem for
        each batch of that many.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.problems import Bilinear
    >>> model = mfkit.Factor("W", (4, 2)) @ mfkit.Factor("H", (2, 3))
    >>> problem = mfkit.CoupledFactorization([mfkit.Term(np.ones((4, 3)), model)])
    >>> problem.view(Bilinear).fit.loss
    Squared()
    """

    fit: Fit
    coupling_weight: float = 0.0
    tied: bool = False
    row_batches: Any = None

    traits = (
        Trait.TWO_FACTORS,
        Trait.LEAST_SQUARES,
        Trait.RECTIFIED,
        Trait.ROW_BATCHES,
        Trait.COUPLING,
    )


@dataclass(frozen=True)
class Coupling(View):
    """The view of a problem whose two blocks are held together by ``λ/2 · ‖U − V‖²``.

    Each field does what the method of that name does in `SymmetricFactorization`.

    Parameters
    ----------
    coupled : callable
        It takes λ, and returns the problem with that λ.
    gap : callable
        It takes a point, and returns ``‖U − V‖``.
    merged : callable
        It takes a point, and returns the point (U, U).
    bound_from : callable
        It takes a start, and returns a λ above which a descent ends with U = V.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.problems import Coupling
    >>> mfkit.SymmetricFactorization(np.eye(3), 2).view(Coupling).coupled(5.0).coupling
    5.0
    """

    coupled: Callable[[float], Problem]
    gap: Callable[[Point], float]
    merged: Callable[[Point], Point]
    bound_from: Callable[[Point], float]

    traits = (Trait.COUPLING,)


@dataclass(frozen=True)
class Balancing(View):
    """The view of a problem whose `L2` penalties can be lowered without changing any prediction.

    Parameters
    ----------
    balanced : callable
        It takes a point, and returns one with the same predictions and lower penalties.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import L2, Factorization
    >>> from mfkit.problems import Balancing
    >>> problem = Factorization(np.ones((1, 1)), 1, left=L2(1.0), right=L2(1.0))
    >>> problem.view(Balancing).balanced(problem.as_point(([[4.0]], [[1.0]]))).values
    (array([[2.]]), array([[2.]]))
    """

    balanced: Callable[[Point], Point]

    traits = (Trait.BALANCING,)


@dataclass(frozen=True)
class Linearization(View):
    """The view of a problem's smooth part as a function of all blocks at once.

    That part is the loss plus each block's smooth penalty. Time and memory follow the data's
    stored entries.

    Parameters
    ----------
    gradient : callable
        It takes a point, and returns the gradient as a `Point`, with zeros at known components.
    gauss_newton : callable
        It takes a point, and returns the function that multiplies a direction, also a `Point`, by
        the Gauss-Newton matrix there.
    curvature : callable
        It takes a point, and returns a sparse approximation of that matrix, over the flattened
        blocks, with which to precondition it.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.problems import Linearization
    >>> problem = mfkit.Factorization(np.array([[5.0]]), 1)
    >>> problem.view(Linearization).gradient(problem.as_point(([[1.0]], [[2.0]]))).values
    (array([[-6.]]), array([[-3.]]))
    """

    gradient: Callable[[Point], Point]
    gauss_newton: Callable[[Point], Callable[[Point], Point]]
    curvature: Callable[[Point], Any]

    traits = (Trait.TERMS,)

    @classmethod
    def of(cls, problem: Any) -> Self | None:
        if Trait.TERMS not in problem.traits or not hasattr(problem, "_linearized"):
            return None
        return cls(
            partial(_gradient, problem),
            partial(_gauss_newton, problem),
            lambda point: problem._linearized(point).curvature(),
        )


def _gradient(problem: Any, point: Point) -> Point:
    total: Point = problem._linearized(point).gradient()
    for block, x, out in zip(problem.blocks, point.values, total.values, strict=True):
        out[list(block.pinned)] = 0
        if block.smooth and not block.fixed:
            out[block.free] += block.smooth.gradient(block.take(x))
    return total


def _gauss_newton(problem: Any, point: Point) -> Callable[[Point], Point]:
    linearized = problem._linearized(point)

    def product(direction: Point) -> Point:
        total: Point = linearized.product(direction)
        for block, x, move, out in zip(
            problem.blocks, point.values, direction.values, total.values, strict=True
        ):
            if block.smooth and not block.fixed:
                out[block.free] += block.smooth.hessian_product(block.take(x), block.take(move))
        return total

    return product


@dataclass(frozen=True)
class Network(View):
    """The view of a problem whose blocks are the parameters of a network.

    Parameters
    ----------
    gradients : callable
        It does what `Autoencoding.gradients` does.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.problems import Network
    >>> print(mfkit.Factorization(np.ones((4, 3)), 2).view(Network))
    None
    """

    gradients: Callable[[Point, bool], list[list[Array]]]

    traits = (Trait.NETWORK,)
