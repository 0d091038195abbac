"""Regularizers of each component's shape along its axis, such as time or wavelength."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core.closed_form import ClosedForm
from mfkit.core.regularizer import Prox, Regularizer
from mfkit.regularizers.entrywise import entrywise_form
from mfkit.support.arrays import Array, epsilon, inner
from mfkit.support.options import check_count, check_number


def by_row(name: str, x: Array, *arguments: Any) -> Array:
    """Run the compiled prox `name` on each row of `x`."""
    from mfkit.regularizers import _prox_kernels  # brings numba, which is slow to import

    out, kernel = np.empty(x.shape), getattr(_prox_kernels, name)
    for row, new in zip(np.array(x, float, order="C"), out, strict=True):
        kernel(row, *arguments, new)
    return out.astype(x.dtype, copy=False)


def _then_entrywise(prox: Prox, rest: Regularizer) -> Prox | None:
    """A convex entrywise prox keeps the order of any two entries, so it can simply follow."""
    form = entrywise_form(rest)
    return None if form is None or form.l0 else lambda x, step: form.shrink(prox(x, step), step)


def _above_zero(prox: Callable[[Array, float], Array], rest: Regularizer) -> Prox | None:
    """Extend a prox under ``x ≥ 0`` to `rest`, if that adds no more than L1 and L2."""
    form = entrywise_form(rest)
    if form is None or form != ClosedForm(low=0.0, l1=form.l1, l2=form.l2):
        return None
    return lambda x, step: prox(
        (x - step * form.l1) / (1 + step * form.l2), step / (1 + step * form.l2)
    )


@dataclass(frozen=True)
class Smooth(Regularizer):
    """The penalty ``strength/2 · Σ d²`` on each component's differences d of some order.

    Its prox solves a banded system. It is exact together with `NonNegative` too.

    Parameters
    ----------
    strength : float
        At least 0.
    order : int, default=2
        1 favours flat components, and 2 straight ones.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> mfkit.Smooth(1.0, order=1).prox(np.array([[0.0, 3.0]]), 1.0).round(3)
    array([[1., 2.]])
    """

    strength: float
    order: int = 2

    separable = "component"
    convex = smooth = True

    def __post_init__(self) -> None:
        bound = check_number("strength", self.strength) * 4.0 ** check_count("order", self.order)
        object.__setattr__(self, "lipschitz", bound)

    def value(self, x: Array) -> float:
        differences = np.diff(x.astype(float, copy=False), self.order)
        return self.strength / 2 * inner(differences, differences)

    def gradient(self, x: Array) -> Array:
        return np.asarray(self.strength * (_roughness(x.shape[1], self.order)[0] @ x.T).T, x.dtype)

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return self.gradient(direction)

    def prox(self, x: Array, step: float) -> Array:
        return self._solved(x, step, False)

    def _solved(self, x: Array, step: float, nonnegative: bool) -> Array:
        weight = min(step * self.strength, 1e14)  # beyond which rounding swallows the identity
        return by_row(
            "smooth", x, _roughness(x.shape[1], self.order)[1], float(weight), nonnegative
        )

    def prox_with(self, rest: Regularizer) -> Prox | None:
        return _above_zero(lambda x, step: self._solved(x, step, True), rest)


@functools.lru_cache(maxsize=16)
def _roughness(length: int, order: int) -> tuple[Any, Array]:
    """Return DᵀD for the matrix D of differences, and its lower bands as columns."""
    differences = scipy.sparse.eye_array(length, format="csr")
    for _ in range(min(order, length)):
        differences = differences[1:] - differences[:-1]
    matrix, bands = (differences.T @ differences).tocsr(), np.zeros((length, order + 1))
    for distance in range(min(order + 1, length)):
        bands[distance:, distance] = matrix.diagonal(-distance)
    return matrix, bands


@dataclass(frozen=True)
class TotalVariation(Regularizer):
    """The penalty ``strength · Σ|d|`` on each component's first differences d.

    It makes components piecewise constant. Its prox is exact, also with bounds, `L1` and `L2`.

    Parameters
    ----------
    strength : float
        At least 0.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> mfkit.TotalVariation(1.0).prox(np.array([[0.0, 1.0, 5.0]]), 1.0)
    array([[1., 1., 4.]])
    """

    strength: float

    separable = "component"
    convex = homogeneous = True

    def __post_init__(self) -> None:
        check_number("strength", self.strength)

    def value(self, x: Array) -> float:
        return self.strength * float(np.abs(np.diff(x)).sum(dtype=float))

    def prox(self, x: Array, step: float) -> Array:
        # From this strength on each component is its mean, and a larger one only adds rounding.
        enough = x.shape[1] * float(np.abs(x).max())
        return by_row("total_variation", x, float(min(step * self.strength, enough)))

    def project(self, x: Array) -> Array:
        return x

    def prox_with(self, rest: Regularizer) -> Prox | None:
        return _then_entrywise(self.prox, rest)


def _rounding(x: Array) -> Array:
    return np.asarray(8 * epsilon(x.dtype) * np.abs(x).max(axis=1, keepdims=True))


@dataclass(frozen=True)
class Monotone(Regularizer):
    """The constraint that each component never falls, or never rises. It implies no sign.

    Its prox is isotonic regression, which is exact with bounds, `L1` and `L2` too.

    Parameters
    ----------
    increasing : bool, default=True
        Whether the components rise.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> mfkit.Monotone().prox(np.array([[1.0, 3.0, 2.0]]), 1.0)
    array([[1. , 2.5, 2.5]])
    """

    increasing: bool = True

    separable = "component"
    convex = homogeneous = _is_constraint = True

    def __post_init__(self) -> None:
        if not isinstance(self.increasing, bool | np.bool_):
            raise TypeError(f"increasing must be True or False, not {self.increasing!r}.")

    def value(self, x: Array) -> float:
        rises = np.diff(x) if self.increasing else -np.diff(x)
        return 0.0 if (rises >= -_rounding(x)).all() else math.inf

    def prox(self, x: Array, step: float) -> Array:
        from scipy.optimize import isotonic_regression  # slow to import

        return np.array(
            [isotonic_regression(row, increasing=self.increasing).x for row in x], x.dtype
        )

    def prox_with(self, rest: Regularizer) -> Prox | None:
        return _then_entrywise(self.prox, rest)


@dataclass(frozen=True)
class Unimodal(Regularizer):
    """The constraint that each component rises to one peak, and then falls. It implies no sign.

    That is, ``x₁ ≤ … ≤ x_p ≥ … ≥ x_n`` for some p. It is not convex. Its prox tries every place
    for the peak, and is exact with `NonNegative` too.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> mfkit.Unimodal().prox(np.array([[2.0, 1.0, 4.0, 0.0]]), 1.0)
    array([[1.5, 1.5, 4. , 0. ]])
    """

    separable = "component"
    homogeneous = _is_constraint = True

    def value(self, x: Array) -> float:
        rises, allowed = np.diff(x), _rounding(x)
        has_fallen = np.logical_or.accumulate(rises < -allowed, axis=1)
        return math.inf if (has_fallen & (rises > allowed)).any() else 0.0

    def prox(self, x: Array, step: float) -> Array:
        return by_row("unimodal", x, -math.inf)

    def prox_with(self, rest: Regularizer) -> Prox | None:
        return _above_zero(lambda x, step: by_row("unimodal", x, 0.0), rest)
