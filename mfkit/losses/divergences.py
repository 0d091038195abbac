"""The losses of nonnegative predictions."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mfkit.core import Array, check_number
from mfkit.data import as_data, as_dense, check_range
from mfkit.losses.built_in import BuiltIn, floors, store_positive
from mfkit.losses.dispersion import column_dispersions
from mfkit.support.locks import cached_property


@dataclass(frozen=True)
class BetaDivergence(BuiltIn):
    """The beta divergence, which includes the Kullback-Leibler and Itakura-Saito losses.

    For an observed y and a predicted x, it is::

        y/x − log(y/x) − 1                                    β = 0, "itakura-saito"
        y · log(y/x) − y + x                                  β = 1, "kullback-leibler"
        (y^β + (β − 1) · x^β − β · y · x^(β − 1)) / (β(β − 1))    any other β

    Both factors must be nonnegative. So must the data, which must be positive if β ≤ 0. A
    prediction below y times the machine epsilon is raised to that, so the loss stays finite.

    Parameters
    ----------
    beta : float, default=1.0
        β. At 2 the loss is the squared one.

    References
    ----------
    C. Févotte and J. Idier. Algorithms for nonnegative matrix factorization with the β-divergence.
    Neural Computation 23(9), 2011.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.losses import BetaDivergence
    >>> BetaDivergence(1.0).value(np.array([0.0, 2.0]), np.array([3.0, 1.0])).round(3)
    array([3.   , 0.386])
    """

    beta: float = 1.0

    positive = _has_count_kernels = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", check_number("beta", self.beta, -math.inf, ends="()"))
        object.__setattr__(self, "domain", (0.0 if self.beta > 0 else math.ulp(0), math.inf))

    @cached_property
    def slope_at_zero(self) -> float | None:  # type: ignore[override]
        """1 for the Kullback-Leibler loss, which is linear where the data is zero."""
        return 1.0 if self.beta == 1 else None

    @property
    def powers(self) -> tuple[float, float]:
        return min(self.beta - 1, 1), max(self.beta, 1)

    def value(self, observed: Array, predicted: Array) -> Array:
        (x, ratio), beta = _ratio(observed, predicted), self.beta
        if beta == 1:
            costs = observed * np.log(ratio + np.finfo(x.dtype).tiny) + (x - observed)
        elif beta == 0:
            costs = ratio - 1 - np.log(ratio)
        else:
            costs = x**beta * (ratio**beta - 1 - beta * (ratio - 1)) / (beta * (beta - 1))
        return np.asarray(costs)

    def derivative_parts(self, observed: Array, predicted: Array) -> tuple[Array, Array]:
        x, ratio = _ratio(observed, predicted)
        if self.beta == 1:
            return np.ones_like(x), ratio
        power = x ** (self.beta - 1)
        return power, power * ratio

    def derivative(self, observed: Array, predicted: Array) -> Array:
        slope: Array = np.subtract(*BetaDivergence.derivative_parts(self, observed, predicted))
        return slope

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        x, ratio = _ratio(observed, predicted)
        if 0 < self.beta < 1:  # where data and prediction are both zero, the power would overflow
            least = float(np.finfo(x.dtype).tiny) ** (0.75 / (2 - self.beta))
            x = np.where(observed > 0, x, np.maximum(x, least))
        curvature: Array = x ** (self.beta - 2) * (self.beta - 1 + (2 - self.beta) * ratio)
        return curvature

    def curvature(self, observed: Array, predicted: Array) -> Array:
        # Use only the convex terms of the loss: the true second derivative can be zero or negative.
        x, ratio = _ratio(observed, predicted)
        convex = max(self.beta - 1, 0) + max(2 - self.beta, 0) * ratio
        curvature: Array = convex * np.where(convex > 0, x, 1) ** (self.beta - 2)
        return curvature


@dataclass(frozen=True)
class NegativeBinomial(BuiltIn):
    """The loss for counts whose variance is ``μ + μ²/dispersion`` at the predicted mean μ.

    For a count y and a dispersion θ, it is half the deviance::

        y · log(y/μ) − (y + θ) · log((y + θ) / (μ + θ))

    As θ grows, it tends to the Kullback-Leibler loss. Both factors must be nonnegative.

    Parameters
    ----------
    dispersion : float or array-like
        θ, which must be positive. An array broadcasts against the data, as one value for each gene
        does. `estimate` finds such values from a first fit.

    References
    ----------
    O. Gouvert, T. Oberlin and C. Févotte. Negative binomial matrix factorization. IEEE Signal
    Processing Letters 27, 2020.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.losses import NegativeBinomial
    >>> NegativeBinomial(2.0).value(np.array([0.0, 2.0]), np.array([2.0, 1.0])).round(3)
    array([1.386, 0.236])
    """

    dispersion: Any

    broadcast_parameters = ("dispersion",)
    domain = (0.0, math.inf)
    positive = _has_count_kernels = True
    powers = (0.0, 1.0)

    def __post_init__(self) -> None:
        store_positive(self, "dispersion")

    @classmethod
    def estimate(cls, data: Any, factors: Any) -> Self:
        """Estimate a dispersion for each column, from how the data scatters about a first fit.

        This is a method of moments. The estimate of a column with few counts is close to the common
        one of all columns.

        Parameters
        ----------
        data : array-like of shape (m, n)
            The counts, in any form that `mfkit.Factorization` takes.
        factors : Result, or two arrays of shapes (m, rank) and (rank, n)
            Their product is the mean of each count, as after a Kullback-Leibler fit. With size
            factors, pass ``(sizes * W, H)``.

        Returns
        -------
        NegativeBinomial
            The loss with those dispersions.
        """
        counts, pair = as_data(data, 0), getattr(factors, "factors", factors)
        check_range(counts, 0, math.inf, "counts cannot be negative")
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError("factors must be two matrices, or a result that has two factors.")
        left, right = (as_dense("factors", x, counts.dtype) for x in pair)
        if (len(left), right.shape[1]) != counts.shape or left.shape[1] != len(right):
            raise ValueError(
                f"factors of shapes {left.shape} and {right.shape} do not multiply to the data's "
                f"shape {counts.shape}."
            )
        if min(left.min(), right.min()) < 0:
            raise ValueError(
                "factors has negative entries, but their product must be a mean count."
            )
        return cls(column_dispersions(counts, left.T.copy(), np.ascontiguousarray(right)))

    def value(self, observed: Array, predicted: Array) -> Array:
        # The two terms nearly cancel at large counts, so they are formed in float64.
        x, observed = _ratio(observed, predicted)[0].astype(float), observed.astype(float)
        size = observed + self.dispersion
        logs = observed * np.log(observed / x + np.finfo(float).tiny)
        return np.asarray(logs + size * np.log1p((x - observed) / size))

    def derivative_parts(self, observed: Array, predicted: Array) -> tuple[Array, Array]:
        x, ratio = _ratio(observed, predicted)
        return (observed + self.dispersion) / (x + self.dispersion), ratio

    def derivative(self, observed: Array, predicted: Array) -> Array:
        return np.asarray(
            np.subtract(*NegativeBinomial.derivative_parts(self, observed, predicted))
        )

    def second_derivative(self, observed: Array, predicted: Array) -> Array:
        concave = (observed + self.dispersion) / (predicted + self.dispersion) ** 2
        return np.asarray(NegativeBinomial.curvature(self, observed, predicted) - concave)

    def curvature(self, observed: Array, predicted: Array) -> Array:
        x, ratio = _ratio(observed, predicted)
        return np.asarray(ratio / x)


def _ratio(observed: Array, predicted: Array) -> tuple[Array, Array]:
    """Return the prediction, raised to a tiny positive floor, and the data divided by that."""
    share, least = floors(predicted.dtype)
    floor = share * observed
    floor += least
    raised = np.maximum(predicted, floor, out=floor)
    return raised, observed / raised
