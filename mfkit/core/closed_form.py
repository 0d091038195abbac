"""The family of regularizers that compiled kernels understand."""

import math
from typing import NamedTuple

import numpy as np

from mfkit.support.arrays import Array


class ClosedForm(NamedTuple):
    """``l1·|x| + l2/2·x² + l0·[x ≠ 0]`` for each entry, on ``low ≤ x ≤ high``.

    `keep`, where it is given, is the most nonzero entries that one component may have.
    """

    low: float = -math.inf
    high: float = math.inf
    l1: float = 0.0
    l2: float = 0.0
    l0: float = 0.0
    keep: int | None = None

    def plus(self, other: "ClosedForm") -> "ClosedForm":
        """Return the form of the sum of two regularizers."""
        limits = [keep for keep in (self.keep, other.keep) if keep is not None]
        return ClosedForm(
            max(self.low, other.low),
            min(self.high, other.high),
            self.l1 + other.l1,
            self.l2 + other.l2,
            self.l0 + other.l0,
            min(limits, default=None),
        )

    def shrink(self, x: Array, step: float) -> Array:
        """Return the prox, entry by entry; `keep` is not applied."""
        z = x
        if self.l1:
            z = np.sign(x) * np.maximum(np.abs(x) - _held(step * self.l1, x), 0)
        if self.l2:
            z = z / _held(1 + step * self.l2, x)
        z = np.clip(z, _held(self.low, x), _held(self.high, x))
        if self.l0 and self.low <= 0 <= self.high:
            z[self.gain(x, z, step) <= 0] = 0
        return z

    def gain(self, x: Array, z: Array, step: float) -> Array:
        """Return how much lower the prox's objective at `x` is with each entry of `z` than 0."""
        z = z.astype(np.float64)
        penalty = self.l1 * np.abs(z) + self.l2 / 2 * z * z + self.l0 * (z != 0)
        gain: Array = z * (x - z / 2) - step * penalty
        return gain

    def holds(self, x: Array) -> bool:
        """Say whether `x` lies within the bounds, as its dtype rounds them."""
        return bool(
            (self.low == -math.inf or x.min() >= _held(self.low, x))
            and (self.high == math.inf or x.max() <= _held(self.high, x))
        )


def _held(number: float, x: Array) -> float:
    """Limit `number` to the range of the dtype of `x`, so that NumPy's cast does not overflow."""
    if abs(number) < 1e4:
        return float(number)
    largest = float(np.finfo(x.dtype).max)
    return min(max(float(number), -largest), largest)
