"""How much more than Poisson counts the columns of a table vary around a fit."""

import functools

import numpy as np

from mfkit.data.base import Data
from mfkit.data.tiles import Tile
from mfkit.support.arrays import Array

# Counts with less excess than this are Poisson for any purpose.
_LEAST_EXCESS = 1e-4
_ROUNDS = 3


def column_dispersions(data: Data, left: Array, right: Array) -> Array:
    """Return each column's dispersion around the means ``left.T @ right``.

    The excess α in the variance μ + αμ² is a weighted regression of ``(x − μ)² − x`` on μ².
    Columns with few counts say little, so each α is shrunk towards the common one by as much as
    its own variance calls for (Paule and Mandel).
    """
    excess = np.zeros(data.shape[1])
    for _ in range(_ROUNDS):
        job = functools.partial(_moments, excess)
        strips = data.map_strips(1, job, [right], [left], lambda sums, strip: np.vstack(sums))
        surplus, squares = np.hstack(strips)
        excess = np.maximum(_shrunk(surplus, squares), _LEAST_EXCESS)
    return np.asarray(1 / excess)


def _moments(excess: Array, tile: Tile, own: Array, other: Array) -> tuple[Array, Array]:
    means = tile.predict(own, other)
    damping = 1 / (1 + tile.cut(excess) * means)
    surplus = ((tile.values - means) * damping) ** 2 - tile.values * damping**2
    return tile.line_sums(surplus), tile.line_sums((means * damping) ** 2)


def _shrunk(surplus: Array, squares: Array) -> Array:
    from scipy.optimize import brentq

    if not squares.any():
        return np.zeros_like(squares)
    own = np.divide(surplus, squares, out=np.zeros_like(squares), where=squares > 0)
    precision = squares / 2

    def pooled(between: float) -> tuple[Array, float]:
        weights = precision / (1 + between * precision)
        return weights, float(weights @ own / weights.sum())

    def surprise(between: float) -> float:
        """Return how much more the estimates scatter than they should, at this true variance."""
        weights, common = pooled(between)
        return float(weights @ (own - common) ** 2 - np.count_nonzero(squares) + 1)

    most = 2 * float(np.ptp(own)) ** 2
    between = brentq(surprise, 0, most, maxiter=500) if surprise(0) > 0 > surprise(most) else 0.0
    weights, common = pooled(between)
    return np.asarray(common + between * weights * (own - common))
