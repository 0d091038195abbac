"""The family of regularizers that compiled kernels understand."""

import math
from typing import Any, NamedTuple

import numpy as np

from mfkit.support.arrays import Array


class ClosedForm(NamedTuple):
    """A regularizer in the form that compiled kernels can apply.

    Each entry x costs ``l1·|x| + l2/2·x² + l0·[x ≠ 0]``, and must meet ``low ≤ x ≤ high``.

    Parameters
    ----------
    low : float, default=-inf
        The lower bound of each entry.
    high : float, default=inf
        The upper bound of each entry.
    l1 : float, default=0.0
        The strength of the ℓ1 penalty.
    l2 : float, default=0.0
        The strength of the squared ℓ2 penalty.
    l0 : float, default=0.0
        The cost of each nonzero entry.
    keep : int, default=None
        The most nonzero entries that one component may have. None means no limit.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.core import ClosedForm
    >>> ClosedForm(low=0.0, l1=1.0).shrink(np.array([[-2.0, 0.5, 3.0]]), step=1.0)
    array([[0., 0., 2.]])
    """

    low: float = -math.inf
    high: float = math.inf
    l1: float = 0.0
    l2: float = 0.0
    l0: float = 0.0
    keep: int | None = None

    @property
    def is_ridge(self) -> bool:
        """Whether there is no term but `l2`, which may be zero."""
        return self == ClosedForm(l2=self.l2)

    def plus(self, other: "ClosedForm") -> "ClosedForm":
        """Return the form of the sum of two regularizers.

        Parameters
        ----------
        other : ClosedForm
            The form of the second one.
        """
        limits = [keep for keep in (self.keep, other.keep) if keep is not None]
        return ClosedForm(
            _either(max, np.maximum, self.low, other.low),
            _either(min, np.minimum, self.high, other.high),
            self.l1 + other.l1,
            self.l2 + other.l2,
            self.l0 + other.l0,
            min(limits, default=None),
        )

    def shrink(self, x: Array, step: float) -> Array:
        """Return the prox of each entry, as a new array. `keep` is not applied.

        Parameters
        ----------
        x : ndarray
            The argument of the prox.
        step : float
            The multiplier of the regularizer.
        """
        z = x
        if _any(self.l1):
            z = np.sign(x) * np.maximum(np.abs(x) - _within_range(step * self.l1, x), 0)
        if _any(self.l2):
            z = z / _within_range(1 + step * self.l2, x)
        z = np.clip(z, _within_range(self.low, x), _within_range(self.high, x))
        if _any(self.l0):
            z[(self.gain(x, z, step) <= 0) & (self.low <= 0) & (self.high >= 0)] = 0
        return z

    def gain(self, x: Array, z: Array, step: float) -> Array:
        """Return, for each entry, how much lower the prox's objective is at `z` than at zero.

        That objective is ``step · penalty(z) + ½(z − x)²``.

        Parameters
        ----------
        x, z : ndarray
            The argument of the prox, and a candidate for its result.
        step : float
            The multiplier of the regularizer.
        """
        z = z.astype(np.float64)
        penalty = self.l1 * np.abs(z) + self.l2 / 2 * z * z + self.l0 * (z != 0)
        gain: Array = z * (x - z / 2) - step * penalty
        return gain

    def holds(self, x: Array) -> bool:
        """Say whether every entry lies within the bounds, once they are rounded to its dtype.

        Parameters
        ----------
        x : ndarray
            The entries.
        """
        if isinstance(self.low, np.ndarray) or isinstance(self.high, np.ndarray):
            return bool(
                ((x >= _within_range(self.low, x)) & (x <= _within_range(self.high, x))).all()
            )
        return bool(
            (self.low == -math.inf or x.min() >= _within_range(self.low, x))
            and (self.high == math.inf or x.max() <= _within_range(self.high, x))
        )


def _within_range(number: Any, x: Array) -> Any:
    """Limit `number` to the range of the dtype of `x`, so that NumPy's cast does not overflow."""
    if not isinstance(number, np.ndarray) and abs(number) < 1e4:
        return float(number)
    largest = float(np.finfo(x.dtype).max)
    if isinstance(number, np.ndarray):
        return np.clip(number, -largest, largest).astype(x.dtype)
    return min(max(float(number), -largest), largest)


def _any(strength: Any) -> bool:
    return isinstance(strength, np.ndarray) or bool(strength)


def _either(of_numbers: Any, of_arrays: Any, a: Any, b: Any) -> Any:
    return (of_arrays if isinstance(a, np.ndarray) or isinstance(b, np.ndarray) else of_numbers)(
        a, b
    )
