"""The block model, which is what an update sees, and its usual form: a quadratic."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from mfkit.core.models.listed import Listed
from mfkit.support.arrays import Array, add_multiple, column_inner, inner, multiply, norm
from mfkit.support.deprecation import renamed_members
from mfkit.support.errors import UnsupportedError

MatrixNorm: TypeAlias = Literal["spectral", "frobenius"]
"""Which norm of the Gram matrix gives a Lipschitz constant."""
#: Takes the quadratic of a range of columns, and that range, and returns their new values.
Improve: TypeAlias = Callable[["QuadraticModel", slice], Array]
#: The class that each of three methods of `Model` returns by default. Those classes derive from
#: `Model`, so this module cannot import them: `derived_models` enters them here.
DEFAULT_RESULTS: dict[str, Callable[..., "Model"]] = {}


@renamed_members(pulled="with_proximal_term", pull="proximal_weight")
class Model(ABC):
    """A block model: the smooth part of the objective as a function of one block.

    A subclass defines `value`, `gradient`, `hessian_product` and `lipschitz`. The other methods
    have defaults, which it may replace with faster ones. If `Problem.majorizes` is false,
    `lipschitz` and `quadratic` hold only near the block's current value, and a line search guards
    each step.

    Attributes
    ----------
    proximal_weight : float
        The total weight of the terms that `with_proximal_term` has added.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.ones((4, 3)), 1)
    >>> point = problem.as_point([np.ones((4, 1)), np.zeros((1, 3))])
    >>> problem.model(point, 1).gradient(point[1])
    array([[-4., -4., -4.]])
    """

    proximal_weight: float = 0.0

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return the function's value, up to a constant.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            A value of the block.
        """

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """Return the gradient, as a new array of the shape of `x`.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            A value of the block.
        """

    @abstractmethod
    def hessian_product(self, x: Array, direction: Array) -> Array:
        """Return the Hessian at `x` times `direction`, as a new array of their shape.

        Parameters
        ----------
        x, direction : ndarray of shape (rank, length)
            A value of the block, and a change of it.
        """

    @abstractmethod
    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        """Return a Lipschitz constant of the gradient.

        Parameters
        ----------
        kind : {"spectral", "frobenius"}, default='spectral'
            The norm of the Gram matrix to use. The spectral norm gives the smaller constant.
        """

    def quadratic(self, x: Array) -> "QuadraticModel":
        """Return a majorizer: a quadratic that equals this function at `x`, and lies above it.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            Where the two agree, up to a constant.
        """
        gram = self.lipschitz() * np.eye(len(x), dtype=x.dtype)
        return QuadraticModel.touching(gram, x, self.gradient(x))

    def simplified(self, x: Array) -> "Model":
        """Return a majorizer that is cheaper to evaluate, or this model if there is none.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            Where the two agree, up to a constant.
        """
        return self

    def by_columns(self, x: Array, improve: Improve) -> Array:
        """Return the block that `improve` makes from `quadratic`, a strip of columns at a time.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            Where the quadratic is formed. Strips save holding each column's Gram matrix at once.
        improve : callable
            ``improve(quadratic, columns)`` returns new values for a slice of the columns.
        """
        return improve(self.quadratic(x), slice(None))

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        """Split the gradient into ``rising - falling``, and return those two nonnegative arrays.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            A nonnegative value of the block.
        """
        return self.quadratic(x).gradient_parts(x)

    def column_values(self, x: Array) -> Array:
        """Return each column's summand of `value`, if the function is a sum over the columns.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            A value of the block.
        """
        raise UnsupportedError(f"{type(self).__name__} is not a sum over the block's columns.")

    def approximated(self, x: Array) -> "QuadraticModel | None":
        """Return a close quadratic whose columns share one Gram matrix, or None if there is none.

        It need not be a majorizer. But if `Problem.majorizes` is true, moving from `x` to its
        minimiser over a convex set does not raise this function.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            Where the quadratic has this function's gradient.
        """
        return None

    def up_to_column_scales(self) -> "Model":
        """Return a simpler model in which each column's summand may be scaled by any number > 0.

        Under a constraint on each column, and no penalty, the two have the same minimiser.
        """
        return self

    def listed(self, x: Array) -> Listed | None:
        """Return this function as a `Listed`, or None if it does not have that form.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            The block's current value.
        """
        return None

    def for_newton(self) -> "Model":
        """Return this function with a `quadratic` that uses its Hessian, and may not majorize."""
        return self

    def change(self, start: Array, end: Array) -> float:
        """Return ``value(end) - value(start)``, without cancellation where that is possible.

        Parameters
        ----------
        start, end : ndarray of shape (rank, length)
            Two values of the block.
        """
        return self.value(end) - self.value(start)

    def with_proximal_term(self, weight: float, anchor: Array) -> "Model":
        """Return this function plus ``weight/2 · ‖x − anchor‖²``.

        Parameters
        ----------
        weight : float
            The proximal weight.
        anchor : ndarray of shape (rank, length)
            The value that the block is kept near.
        """
        return DEFAULT_RESULTS["with_proximal_term"](self, weight, anchor) if weight else self

    def transposed(self) -> "Model":
        """Return the model of the transposed block, whose value at ``x.T`` is this one's at x."""
        return DEFAULT_RESULTS["transposed"](self)

    def restricted(self, whole: Array, free: Array) -> "Model":
        """Return the model of some components, with the others held fixed.

        Parameters
        ----------
        whole : ndarray of shape (rank, length)
            A value of the block, which supplies the fixed components.
        free : ndarray of int
            The indices of the components that may move.
        """
        return DEFAULT_RESULTS["restricted"](self, whole, free)


@dataclass(frozen=True, eq=False)
class QuadraticModel(Model):
    """The block model ``½⟨x, gram @ x⟩ − ⟨cross, x⟩``.

    Parameters
    ----------
    gram : ndarray of shape (rank, rank) or (length, rank, rank)
        The Gram matrix that all columns share, or one for each column.
    cross : ndarray of shape (rank, length)
        The cross term.
    pull : float, default=0.0
        The `proximal_weight`, which `gram` already includes.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.core import QuadraticModel
    >>> model = QuadraticModel(2 * np.eye(2), np.ones((2, 3)))
    >>> model.with_proximal_term(1.0, np.zeros((2, 3))).lipschitz()
    3.0
    """

    gram: Array
    cross: Array
    pull: float = 0.0

    @classmethod
    def touching(cls, gram: Array, x: Array, gradient: Array) -> "QuadraticModel":
        """Return the quadratic that has a given Gram matrix, and a given gradient at `x`.

        Parameters
        ----------
        gram : ndarray of shape (rank, rank) or (length, rank, rank)
            Its Gram matrix.
        x, gradient : ndarray of shape (rank, length)
            A value of the block, and the gradient there.
        """
        cross = _product(gram, x)
        cross -= gradient
        return cls(gram, cross)

    @property
    def shared(self) -> bool:
        """Whether all columns have the same Gram matrix."""
        return self.gram.ndim == 2

    def value(self, x: Array) -> float:
        return inner(x, _product(self.gram, x)) / 2 - inner(x, self.cross)

    def column_values(self, x: Array) -> Array:
        return column_inner(x, _product(self.gram, x) / 2 - self.cross)

    def change(self, start: Array, end: Array) -> float:
        return inner(self.gradient((start + end) / 2), end - start)

    def gradient(self, x: Array) -> Array:
        gradient = _product(self.gram, x)
        gradient -= self.cross
        return gradient

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        rising, falling = _product(np.maximum(self.gram, 0), x), np.maximum(self.cross, 0)
        if self.gram.min() < 0 or self.cross.min() < 0:
            rising += np.maximum(-self.cross, 0)
            falling += _product(np.maximum(-self.gram, 0), x)
        return rising, falling

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return _product(self.gram, direction)

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        if not self.shared:  # the Frobenius norm bounds the spectral one, and is cheaper
            return float(np.einsum("jkl,jkl->j", self.gram, self.gram, dtype=float).max() ** 0.5)
        if kind == "frobenius":
            return norm(self.gram)
        return max(float(np.linalg.eigvalsh(self.gram.astype(np.float64))[-1]), 0.0)

    def quadratic(self, x: Array) -> "QuadraticModel":
        return self

    def approximated(self, x: Array) -> "QuadraticModel | None":
        return self if self.shared else None

    def shifted(self, weight: float, term: Array, scale: float = 1.0) -> "QuadraticModel":
        """Return the quadratic with ``gram + weight · I`` and ``cross + scale · term``.

        Parameters
        ----------
        weight : float
            What is added to the diagonal of `gram`, and to `proximal_weight`.
        term : ndarray of shape (rank, length)
            What is added to `cross`.
        scale : float, default=1.0
            The multiplier of `term`.
        """
        gram = self.gram + weight * np.eye(len(self.cross), dtype=self.gram.dtype)
        return QuadraticModel(
            gram, add_multiple(self.cross, scale, term), self.proximal_weight + weight
        )

    def with_proximal_term(self, weight: float, anchor: Array) -> "QuadraticModel":
        return self.shifted(weight, anchor, weight) if weight else self

    def restricted(self, whole: Array, free: Array) -> "QuadraticModel":
        others = whole.copy()
        others[free] = 0
        rows = self.gram[..., free, :]
        cross = self.cross[free] - _product(rows, others)
        return QuadraticModel(np.ascontiguousarray(rows[..., free]), cross, self.proximal_weight)


def _product(gram: Array, x: Array) -> Array:
    if gram.ndim == 3:
        return np.ascontiguousarray((gram @ x.T[:, :, None])[:, :, 0].T)
    return multiply(gram, x)
