"""The jobs that fits run on each tile of the data.

In all of them, `x` is the part of the tile's own block and `y` that of the other block. `slope` is
the linear part of the loss that `EntrywiseFit` sums separately, and that the job leaves out. A job
holds no data, so Dask can send it to any chunk. For built-in losses, compiled kernels replace the
loss's own methods, with the same results.
"""

import functools
import math
from typing import Any, cast

import numpy as np

from mfkit.core import Array, Loss, epsilon, inner
from mfkit.data import Tile
from mfkit.data.base import Job
from mfkit.losses import BetaDivergence, Huber, Logistic, Squared
from mfkit.support.errors import call_part
from mfkit.support.jit.formulas import entrywise

# Where the second derivative is small or negative, Newton's quadratic uses this share of the
# majorizer's curvature instead.
_LEAST_CURVATURE = 1e-4


def guarded(
    job: Job,
    loss: Loss,
    constants: tuple[float, ...],
    filler: float | None,
    tile: Tile,
    *parts: Array,
) -> tuple[Any, ...]:
    """Run a job with the loss's parameters cut to the tile, and name the loss if it raises.

    If there is a `filler`, it replaces the values in the tile's gaps.
    """
    if filler is not None and tile.weights is not None:
        # The zeros that stand for gaps may lie outside the loss's domain, and 0 · NaN is NaN.
        tile.values = np.where(tile.weights > 0, tile.values, filler)
    return call_part(loss, job, loss.cut(tile.cut), *constants, tile, *parts)


@functools.cache
def _kernels() -> Any:
    from mfkit.losses import _kernels  # brings numba, which is slow to import

    return _kernels


def _huber_limit(loss: Loss) -> float | None:
    """Return the residual at which Huber's derivative is clipped: inf if squared, else None."""
    if type(loss) is Huber and not loss.array_parameters():
        return float(loss.delta)
    return math.inf if type(loss) is Squared else None


def _flat(tile: Tile, predicted: Array) -> tuple[Array, Array, Array | None]:
    """Return the values, the predictions and the weights as flat arrays, for a kernel."""
    weights = tile.compact_weights
    return tile.values.ravel(), predicted.reshape(-1), None if weights is None else weights.ravel()


@functools.cache
def _floors(dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """Return (a, b): a divergence raises each prediction to at least ``a · observed + b``."""
    return dtype.type(epsilon(dtype)), dtype.type(float(np.finfo(dtype).tiny) ** 0.75)


def loss_totals(loss: Loss, tile: Tile, x: Array, y: Array) -> tuple[float, float]:
    """Return the loss and the squared error."""
    predicted = tile.predict(x, y)
    if limit := _huber_limit(loss):
        return cast(tuple[float, float], _kernels().huber_totals(*_flat(tile, predicted), limit))
    if type(loss) is Logistic and tile.weights is None:
        return cast(tuple[float, float], _kernels().logistic_totals(*_flat(tile, predicted)[:2]))
    return loss.totals(tile.values, predicted, tile.weights)


def stored_totals(loss: Loss, slope: float, tile: Tile, x: Array, y: Array) -> tuple[float, float]:
    """Return how much the tile's values add to the loss and the squared error of all-zero data."""
    predicted = tile.predict(x, y)
    if type(loss) is BetaDivergence:
        cost, error = _kernels().divergence_totals(
            *_flat(tile, predicted)[:2], _floors(predicted.dtype)
        )
        return cost, error
    cost, error = loss.totals(tile.values, predicted, None)
    return cost - slope * float(predicted.sum(dtype=float)), error - inner(predicted, predicted)


def gradient(loss: Loss, slope: float, tile: Tile, x: Array, *ys: Array) -> tuple[Array]:
    """Return the gradient in `x`: the loss's derivative at ``ys[0]``, multiplied with ``ys[-1]``.

    The two differ only for a slack, whose derivative is taken at an earlier point.
    """
    predicted = tile.predict(x, ys[0])
    if limit := _huber_limit(loss):
        _kernels().clipped_residuals(*_flat(tile, predicted), limit)
    elif type(loss) is Logistic:
        _kernels().logistic_residuals(*_flat(tile, predicted))
    else:
        entries = loss.derivative(tile.values, predicted)
        predicted = tile.weighted(entries - slope if slope else entries)
    return (tile.unweighted_cross(predicted, ys[-1]),)


def gradient_parts(loss: Loss, slope: float, tile: Tile, x: Array, y: Array) -> tuple[Array, ...]:
    """Return the gradient's negative part and, unless `slope` gives it, its positive part."""
    predicted = tile.predict(x, y)
    if slope and type(loss) is BetaDivergence:
        _kernels().ratios(*_flat(tile, predicted)[:2], _floors(predicted.dtype))
        return (tile.cross(predicted, y),)
    rising, falling = loss.derivative_parts(tile.values, predicted)
    return tuple(tile.cross(part, y) for part in ([falling] if slope else [falling, rising]))


def line_losses(loss: Loss, slope: float, tile: Tile, x: Array, y: Array) -> tuple[Array]:
    """Return the loss of each line."""
    predicted = tile.predict(x, y)
    costs = entrywise(loss.value, tile.values, predicted)
    return (tile.line_sums(costs - slope * predicted if slope else costs),)


def overlap(tile: Tile, x: Array, y: Array) -> tuple[float, float]:
    """Return the weighted sums of the prediction times the data, and times itself."""
    predicted = tile.predict(x, y)
    weighted = tile.weighted(predicted)
    return inner(weighted, tile.values), inner(weighted, predicted)


def slack_change(loss: Loss, curvature: float, tile: Tile, x: Array, y: Array) -> tuple[float]:
    """Return ``‖slack‖² − ‖prediction‖²`` over the tile."""
    predicted = tile.predict(x, y)
    slope = tile.weighted(loss.derivative(tile.values, predicted))
    return (inner(slope, slope) / curvature**2 - 2 * inner(slope, predicted) / curvature,)


def hessian(
    loss: Loss, slope: float, tile: Tile, x: Array, direction: Array, y: Array
) -> tuple[Array]:
    """Return the Hessian's product with a direction."""
    entries = tile.predict(direction, y)
    if type(loss) is not Squared:
        entries *= loss.second_derivative(tile.values, tile.predict(x, y))
    return (tile.cross(entries, y),)


def quadratic(
    loss: Loss, slope: float, newton: bool, tile: Tile, x: Array, y: Array
) -> tuple[Array, Array]:
    """Return the Gram matrices, and the gradient or, for the squared loss, the cross term."""
    if type(loss) is Squared:
        return tile.grams(None, y), tile.cross(tile.values, y)
    predicted = tile.predict(x, y)
    curvature = loss.curvature(tile.values, predicted)
    if newton:
        second = loss.second_derivative(tile.values, predicted)
        curvature = np.maximum(second, _LEAST_CURVATURE * curvature)
    grams = tile.grams(curvature, y)
    return grams, tile.cross(loss.derivative(tile.values, predicted) - slope, y)


def bounding_grams(loss: Loss, tile: Tile, x: Array, y: Array) -> tuple[Array]:
    """Return a Gram matrix for each line that bounds the loss's curvature from above."""
    if loss.bound is not None:
        return (loss.bound * tile.grams(None, y),)
    return (tile.grams(loss.curvature(tile.values, tile.predict(x, y)), y),)
