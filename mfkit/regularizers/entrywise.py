"""Regularizers that act on each entry alone. Any sum of them has a closed-form prox."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core.closed_form import ClosedForm
from mfkit.core.regularizer import Prox, Regularizer
from mfkit.support.arrays import Array, inner
from mfkit.support.options import check_number


def entrywise_form(regularizer: Regularizer) -> ClosedForm | None:
    """Return the closed form of a regularizer, if it has one that treats each entry alone."""
    return regularizer.closed_form(1) if regularizer.separable == "entry" else None


class _Entrywise(Regularizer):
    """A regularizer that is a `ClosedForm`. A subclass only gives its `_form`."""

    separable = "entry"
    convex = True

    @property
    @abstractmethod
    def _form(self) -> ClosedForm: ...

    def closed_form(self, length: int) -> ClosedForm:
        return self._form

    def value(self, x: Array) -> float:
        form = self._form
        if not form.holds(x):
            return math.inf
        return float(
            (form.l1 and form.l1 * np.abs(x).sum(dtype=np.float64))
            + (form.l2 and form.l2 / 2 * inner(x, x))
            + (form.l0 and form.l0 * np.count_nonzero(x))
        )

    def prox(self, x: Array, step: float) -> Array:
        return self._form.shrink(x, step)

    def prox_with(self, rest: Regularizer) -> Prox | None:
        form = self._form
        if other := entrywise_form(rest):
            total = form.plus(other)
            if total.low > total.high:
                raise ValueError(f"no number satisfies both {self!r} and {rest!r}.")
            return total.shrink
        if form.is_ridge:  # L2 merges with the quadratic term of any other prox
            return lambda x, step: rest.prox(form.shrink(x, step), step / (1 + step * form.l2))
        # A convex function of one number is least on an interval at its own minimiser, clipped.
        if form == ClosedForm(form.low, form.high) and rest.convex and rest.separable == "entry":
            return lambda x, step: form.shrink(rest.prox(x, step), step)
        return None

    def active_manifold(self, x: Array) -> Any:
        from mfkit.regularizers.manifolds import Support

        form = self._form
        low: Array | float = form.low
        high: Array | float = form.high
        free = (x > low) & (x < high)
        if form.l1 or form.l0:
            free &= x != 0
        if form.l1:  # |x| is smooth only as long as no entry changes its sign
            low, high = np.where(x > 0, 0, low), np.where(x < 0, 0, high)
        return Support(x, free, low=low, high=high)

    def gradient(self, x: Array) -> Array:
        gradient: Array = self._form.l1 * np.sign(x) + self._form.l2 * x
        return gradient

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return self._form.l2 * direction


@dataclass(frozen=True)
class NonNegative(_Entrywise):
    """The constraint ``x ≥ 0`` on each entry.

    Its prox is ``max(x, 0)``.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import NonNegative
    >>> NonNegative().prox(np.array([[-1.0, 2.0]]), step=1.0)
    array([[0., 2.]])
    """

    homogeneous = True

    @property
    def _form(self) -> ClosedForm:
        return ClosedForm(low=0.0)


@dataclass(frozen=True)
class Box(_Entrywise):
    """The constraint ``low ≤ x ≤ high`` on each entry.

    Its prox is ``min(max(x, low), high)``.

    Parameters
    ----------
    low : float
        The lower bound. It may be ``-inf``.
    high : float
        The upper bound. It may be ``inf``.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import Box
    >>> Box(0, 1).prox(np.array([[-1.0, 0.5, 2.0]]), step=1.0)
    array([[0. , 0.5, 1. ]])
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        check_number("low", self.low, -math.inf)
        check_number("high", self.high, -math.inf, ends="(]")
        if self.low > self.high:
            raise ValueError(f"low ({self.low}) must not exceed high ({self.high}).")
        is_cone = self.low in (0, -math.inf) and self.high in (0, math.inf)
        object.__setattr__(self, "homogeneous", is_cone)

    @property
    def _form(self) -> ClosedForm:
        return ClosedForm(float(self.low), float(self.high))


@dataclass(frozen=True)
class _Penalty(_Entrywise):
    strength: float

    even = True

    def __post_init__(self) -> None:
        check_number("strength", self.strength)


class L0(_Penalty):
    """The penalty ``strength · (number of nonzero entries)``, which is not convex.

    Its prox is hard thresholding: it keeps each entry with ``x² > 2 · step · strength``, and sets
    the others to zero.

    Parameters
    ----------
    strength : float
        The cost of one nonzero entry, at least 0.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import L0
    >>> L0(2.0).prox(np.array([[1.0, -3.0]]), step=1.0)
    array([[ 0., -3.]])
    """

    convex = False

    @property
    def _form(self) -> ClosedForm:
        return ClosedForm(l0=float(self.strength))


class L1(_Penalty):
    """The penalty ``strength · Σ|x|``, which makes a factor sparse.

    Its prox is soft thresholding: ``sign(x) · max(|x| − step · strength, 0)``.

    Parameters
    ----------
    strength : float
        The multiplier, at least 0.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import L1
    >>> L1(1.0).prox(np.array([[0.5, -3.0]]), step=1.0)
    array([[ 0., -2.]])
    """

    homogeneous = True

    @property
    def _form(self) -> ClosedForm:
        return ClosedForm(l1=float(self.strength))


class L2(_Penalty):
    """The penalty ``strength/2 · Σx²``, also known as ridge or weight decay.

    Its prox is ``x / (1 + step · strength)``.

    Parameters
    ----------
    strength : float
        The multiplier, at least 0.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import L2
    >>> L2(1.0).prox(np.array([[2.0, -6.0]]), step=1.0)
    array([[ 1., -3.]])
    """

    smooth = True

    @property
    def _form(self) -> ClosedForm:
        return ClosedForm(l2=float(self.strength))


@dataclass(frozen=True)
class ElasticNet(_Penalty):
    """The penalty ``a · Σ|x| + b/2 · Σx²``, which is ``L1(a) + L2(b)``.

    Here ``a = strength · l1_ratio`` and ``b = strength · (1 − l1_ratio)``. Its prox is ``sign(x) ·
    max(|x| − step · a, 0) / (1 + step · b)``.

    Parameters
    ----------
    strength : float
        The multiplier, at least 0.
    l1_ratio : float, default=0.5
        The share of `strength` that goes to the ℓ1 term, from 0 to 1.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import ElasticNet
    >>> ElasticNet(2.0).prox(np.array([[0.5, 5.0]]), step=1.0)
    array([[0., 2.]])
    """

    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("l1_ratio", self.l1_ratio, 0, 1, "[]")

    @property
    def _form(self) -> ClosedForm:
        strength, ratio = float(self.strength), float(self.l1_ratio)
        return ClosedForm(l1=strength * ratio, l2=strength * (1 - ratio))

    @property
    def terms(self) -> tuple[Regularizer, ...]:
        return L1(self._form.l1), L2(self._form.l2)
