"""Estimating the negative binomial dispersion of each column of counts, given their means."""

import functools

import numpy as np

from mfkit.data.base import Data
from mfkit.data.tiles import Tile
from mfkit.support.arrays import Array

# The floor on 1/dispersion. Counts with less excess variance are as good as Poisson.
_LEAST_EXCESS = 1e-4
# The regression's weights depend on its result, so it is repeated this many times.
_ROUNDS = 3


def column_dispersions(data: Data, left: Array, right: Array) -> Array:
    """Return each column's dispersion 1/α, for counts with the means ``μ = left.T @ right``.

    A count x has the variance μ + αμ², so α is estimated by a weighted regression of
    ``(x − μ)² − x`` on μ². That is noisy in columns with few counts. So each α is shrunk towards
    the mean over all columns, the more so the less certain it is (Paule and Mandel).
    """
    excess = np.zeros(data.shape[1])
    for _ in range(_ROUNDS):
        job = functools.partial(_moments, excess)
        strips = data.map_strips(1, job, [right], [left], lambda sums, strip: np.vstack(sums))
        surplus, squares = np.hstack(strips)
        excess = np.maximum(_shrunk(surplus, squares), _LEAST_EXCESS)
    return np.asarray(1 / excess)


def _moments(excess: Array, tile: Tile, own: Array, other: Array) -> tuple[Array, Array]:
    """Return the numerator and the denominator of each column's regression, over one tile."""
    means = tile.predict(own, other)
    damping = 1 / (1 + tile.cut(excess) * means)
    surplus = ((tile.values - means) * damping) ** 2 - tile.values * damping**2
    return tile.line_sums(surplus), tile.line_sums((means * damping) ** 2)


def _shrunk(surplus: Array, squares: Array) -> Array:
    """Return the estimates ``surplus / squares``, each shrunk towards their weighted mean."""
    from scipy.optimize import brentq

    if not squares.any():
        return np.zeros_like(squares)
    estimates = np.divide(surplus, squares, out=np.zeros_like(squares), where=squares > 0)
    precision = squares / 2

    def pooled(between: float) -> tuple[Array, float]:
        """Return the weights and the mean, if the true values have the variance `between`."""
        weights = precision / (1 + between * precision)
        return weights, float(weights @ estimates / weights.sum())

    def excess_scatter(between: float) -> float:
        """Return the scatter of the estimates less its expectation, given that variance."""
        weights, common = pooled(between)
        return float(weights @ (estimates - common) ** 2 - np.count_nonzero(squares) + 1)

    most = 2 * float(np.ptp(estimates)) ** 2
    between = (
        brentq(excess_scatter, 0, most, maxiter=500)
        if excess_scatter(0) > 0 > excess_scatter(most)
        else 0.0
    )
    weights, common = pooled(between)
    return np.asarray(common + between * weights * (estimates - common))
