"""How much more than Poisson counts the columns of a table vary around a fit."""

import functools

import numpy as np

from mfkit.data.base import Data
from mfkit.data.tiles import Tile
from mfkit.support.arrays import Array

# Counts with less excess than this are Poisson for any purpose.
_LEAST_EXCESS = 1e-4
_ROUNDS = 2


def column_dispersions(data: Data, left: Array, right: Array) -> Array:
    """Return each column's dispersion around the means ``left.T @ right``.

    The excess α in the variance μ + αμ² is a weighted regression of ``(x − μ)² − x`` on μ².
    Columns with few counts say little, so each α is shrunk towards the common one by as much as
    its own variance calls for (DerSimonian and Laird).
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
    if not squares.any():
        return np.zeros_like(squares)
    own = np.divide(surplus, squares, out=np.zeros_like(squares), where=squares > 0)
    precision = squares / 2
    scatter = precision @ (own - surplus.sum() / squares.sum()) ** 2
    reach = precision.sum() - precision @ precision / precision.sum()
    between = max(scatter - np.count_nonzero(squares) + 1, 0) / reach if reach > 0 else 0.0
    weights = precision / (1 + between * precision)
    common = weights @ own / weights.sum()
    return np.asarray(common + between * weights * (own - common))
