"""Penalties that set small entries to zero as L1 does, and leave large ones unshrunk."""

from dataclasses import dataclass

import numpy as np

from mfkit.core.regularizer import Regularizer
from mfkit.regularizers.shapes import by_row
from mfkit.support.arrays import Array
from mfkit.support.options import check_number


class _FoldedConcave(Regularizer):
    """A penalty whose slope in |x| is λ up to ``_flat · λ``, and falls to 0 at ``gamma · λ``."""

    strength: float
    gamma: float
    _flat: float

    separable = "entry"
    even = True

    def __post_init__(self) -> None:
        check_number("strength", self.strength)
        check_number("gamma", self.gamma, self._flat + 1, ends="()")

    def value(self, x: Array) -> float:
        sizes = np.minimum(np.abs(x), self.gamma * self.strength, dtype=float)
        bent = np.maximum(sizes - self._flat * self.strength, 0)
        return float(
            self.strength * sizes.sum() - np.vdot(bent, bent) / (2 * (self.gamma - self._flat))
        )

    def prox(self, x: Array, step: float) -> Array:
        if not self.strength:
            return x
        ends = self._flat * self.strength, float(self.gamma * self.strength)
        return by_row("folded_concave", x, float(step), float(self.strength), *ends)

    def project(self, x: Array) -> Array:
        return x


@dataclass(frozen=True)
class MCP(_FoldedConcave):
    """The minimax concave penalty: ``λ|x| − x²/(2γ)`` up to ``|x| = γλ``, and constant beyond.

    Its prox is exact at every step length. From a step of γ on it is a hard threshold.

    Parameters
    ----------
    strength : float
        λ, which is at least 0.
    gamma : float, default=3.0
        γ, which is above 1. A large one gives `L1`.

    References
    ----------
    C.-H. Zhang. Nearly unbiased variable selection under minimax concave penalty. Annals of
    Statistics 38(2), 2010.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> mfkit.MCP(1.0).prox(np.array([[0.5, 2.0, 4.0]]), 1.0).round(3)
    array([[0. , 1.5, 4. ]])
    """

    strength: float
    gamma: float = 3.0

    _flat = 0.0


@dataclass(frozen=True)
class SCAD(_FoldedConcave):
    """The smoothly clipped absolute deviation: ``λ|x|`` up to λ, then bending to a constant at γλ.

    Its prox is exact at every step length.

    Parameters
    ----------
    strength : float
        λ, which is at least 0.
    gamma : float, default=3.7
        γ, which is above 2.

    References
    ----------
    J. Fan and R. Li. Variable selection via nonconcave penalized likelihood and its oracle
    properties. Journal of the American Statistical Association 96(456), 2001.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> mfkit.SCAD(1.0).prox(np.array([[0.5, 2.0, 4.0]]), 1.0)
    array([[0., 1., 4.]])
    """

    strength: float
    gamma: float = 3.7

    _flat = 1.0
