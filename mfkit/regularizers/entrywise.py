"""Regularizers that act on each entry alone. Any sum of them has a closed-form prox."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core.closed_form import ClosedForm
from mfkit.core.regularizer import Prox, Regularizer, Separable
from mfkit.support.arrays import Array, inner
from mfkit.support.options import check_number

_LINES: tuple[Separable, ...] = "component", "embedding"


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

    def closed_form(self, length: int) -> ClosedForm | None:
        return None if self._arrays else self._form

    def _entry_form(self) -> ClosedForm:
        return self._form

    #: The names of the parameters that are arrays.
    _arrays: tuple[str, ...] = ()

    def _check(self, name: str, low: float = 0.0, ends: str = "[)") -> None:
        """Check a parameter. Keep a 2-D array as a copy, and note along what it varies."""
        given, title = getattr(self, name), f"{name} of {type(self).__name__}"
        if np.ndim(given) == 0:
            check_number(name, given, low, ends=ends)
            return
        if (array := np.array(given, float)).ndim != 2 or not array.size:
            raise ValueError(
                f"{title} must be a number or a 2-D array, but its shape is {array.shape}. Write "
                "x[:, None] for one value in each row of the factor, or x[None, :] for each column."
            )
        for extreme in (array.min(), array.max()):
            check_number(f"each entry of {title}", extreme, low, ends=ends)
        alike = [self.separates(per) and n == 1 for per, n in zip(_LINES, array.shape, strict=True)]
        separable = (
            "entry"
            if all(alike)
            else "component"
            if alike[0]
            else "embedding"
            if alike[1]
            else "factor"
        )
        vars(self).update({name: array, "_arrays": (*self._arrays, name), "separable": separable})

    def _mapped(self, change: Callable[[Array], Array]) -> Any:
        arrays = {name: change(getattr(self, name)) for name in self._arrays}
        changes = {name: x.item() if x.size == 1 else x for name, x in arrays.items()}
        return dataclasses.replace(self, **changes) if changes else self  # type: ignore[type-var]

    def placed(self, shape: tuple[int, int], turned: bool) -> Any:
        seen = shape[::-1] if turned else shape
        for name in self._arrays:
            own = getattr(self, name).shape
            if not all(n in (1, size) for n, size in zip(own, seen, strict=True)):
                raise ValueError(
                    f"{name} of {type(self).__name__} has shape {own}, which does not broadcast "
                    f"against the factor's {seen}."
                )
        return self._mapped(np.transpose if turned else np.asarray)

    def restricted(self, axis: int, positions: Array) -> Any:
        if not self._arrays:
            return super().restricted(axis, positions)
        return self._mapped(lambda x: x.take(positions, axis) if x.shape[axis] > 1 else x)

    def value(self, x: Array) -> float:
        form = self._form
        if not form.holds(x):
            return math.inf
        if self._arrays:
            return float(np.sum(form.l1 * np.abs(x) + form.l2 / 2 * x * x + form.l0 * (x != 0)))
        return float(
            (form.l1 and form.l1 * np.abs(x).sum(dtype=np.float64))
            + (form.l2 and form.l2 / 2 * inner(x, x))
            + (form.l0 and form.l0 * np.count_nonzero(x))
        )

    def prox(self, x: Array, step: float) -> Array:
        return self._form.shrink(x, step)

    def prox_with(self, rest: Regularizer) -> Prox | None:
        form = self._form
        if other := rest._entry_form():
            try:
                total = form.plus(other)
            except ValueError:  # their arrays differ in shape, which the problem will report
                return None
            if np.ndim(total.low) == np.ndim(total.high) == 0 and total.low > total.high:
                raise ValueError(f"no number satisfies both {self!r} and {rest!r}.")
            return total.shrink
        if self._arrays:
            clips = rest.convex and rest.separable == "entry" and isinstance(self, Box)
            return (lambda x, step: form.shrink(rest.prox(x, step), step)) if clips else None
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
        free &= (x != 0) | (form.l1 + form.l0 == 0)
        if np.any(form.l1):  # |x| is smooth only as long as no entry changes its sign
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

    homogeneous = _is_constraint = True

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

    low: Any
    high: Any

    _is_constraint = True

    def __post_init__(self) -> None:
        self._check("low", -math.inf)
        self._check("high", -math.inf, ends="(]")
        if np.any(self.low > self.high):
            raise ValueError(f"low ({self.low}) must not exceed high ({self.high}).")
        is_cone = bool(
            np.isin(self.low, (0, -math.inf)).all() and np.isin(self.high, (0, math.inf)).all()
        )
        object.__setattr__(self, "homogeneous", is_cone)

    @property
    def _form(self) -> ClosedForm:
        return ClosedForm(_real(self.low), _real(self.high))


@dataclass(frozen=True)
class _Penalty(_Entrywise):
    strength: Any

    even = True

    def __post_init__(self) -> None:
        self._check("strength")


class L0(_Penalty):
    """The penalty ``strength · (number of nonzero entries)``, which is not convex.

    Its prox is hard thresholding: it keeps each entry with ``x² > 2 · step · strength``, and sets
    the others to zero.

    Parameters
    ----------
    strength : float or 2-D array
        The cost of one nonzero entry, at least 0.
        An array broadcasts against the factor as it stands in the result.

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
        return ClosedForm(l0=_real(self.strength))


class L1(_Penalty):
    """The penalty ``strength · Σ|x|``, which makes a factor sparse.

    Its prox is soft thresholding: ``sign(x) · max(|x| − step · strength, 0)``.

    Parameters
    ----------
    strength : float or 2-D array
        The multiplier, at least 0.
        An array broadcasts against the factor as it stands in the result.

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
        return ClosedForm(l1=_real(self.strength))


class L2(_Penalty):
    """The penalty ``strength/2 · Σx²``, also known as ridge or weight decay.

    Its prox is ``x / (1 + step · strength)``.

    Parameters
    ----------
    strength : float or 2-D array
        The multiplier, at least 0.
        An array broadcasts against the factor as it stands in the result.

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
        return ClosedForm(l2=_real(self.strength))


@dataclass(frozen=True)
class ElasticNet(_Penalty):
    """The penalty ``a · Σ|x| + b/2 · Σx²``, which is ``L1(a) + L2(b)``.

    Here ``a = strength · l1_ratio`` and ``b = strength · (1 − l1_ratio)``. Its prox is ``sign(x) ·
    max(|x| − step · a, 0) / (1 + step · b)``.

    Parameters
    ----------
    strength : float or 2-D array
        The multiplier, at least 0.
        An array broadcasts against the factor as it stands in the result.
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
        strength, ratio = _real(self.strength), float(self.l1_ratio)
        return ClosedForm(l1=strength * ratio, l2=strength * (1 - ratio))

    @property
    def terms(self) -> tuple[Regularizer, ...]:
        return L1(self._form.l1), L2(self._form.l2)


def _real(parameter: Any) -> Any:
    return parameter if isinstance(parameter, np.ndarray) and parameter.ndim else float(parameter)
