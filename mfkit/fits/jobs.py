"""The jobs that fits run on each tile of the data.

In all of them, `x` is the part of the tile's own block and `y` that of the other block. `slope` is
the linear part of the loss that `EntrywiseFit` sums separately, and that the job leaves out. A job
holds no data, so Dask can send it to any chunk.
"""

from typing import Any

import numpy as np

from mfkit.core import Array, Loss, inner
from mfkit.data import Tile
from mfkit.data.base import Job
from mfkit.losses.built_in import floors, kernels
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


def _weights(loss: Loss, tile: Tile) -> Array | None:
    return tile.compact_weights if loss.takes_masks else tile.weights


def has_count_kernels(loss: Loss) -> bool:
    """Say whether `loss` is a divergence or a negative binomial with its built-in formula."""
    return bool(getattr(loss, "_has_count_kernels", False))


def loss_totals(loss: Loss, tile: Tile, x: Array, y: Array) -> tuple[float, float]:
    """Return the loss and the squared error."""
    return loss.totals(tile.values, tile.predict(x, y), _weights(loss, tile))


def stored_totals(loss: Loss, slope: float, tile: Tile, x: Array, y: Array) -> tuple[float, float]:
    """Return how much the tile's values add to the loss and the squared error of all-zero data."""
    predicted = tile.predict(x, y)
    if has_count_kernels(loss):
        arrays = tile.values.ravel(), predicted.ravel()
        cost, error = kernels().divergence_totals(*arrays, floors(predicted.dtype))
        return cost, error
    cost, error = loss.totals(tile.values, predicted, None)
    return cost - slope * float(predicted.sum(dtype=float)), error - inner(predicted, predicted)


def gradient(loss: Loss, slope: float, tile: Tile, x: Array, *ys: Array) -> tuple[Array]:
    """Return the gradient in `x`: the loss's derivative at ``ys[0]``, multiplied with ``ys[-1]``.

    The two differ only for a slack, whose derivative is taken at an earlier point.
    """
    entries = loss.weighted_derivative(tile.values, tile.predict(x, ys[0]), _weights(loss, tile))
    return (tile.unweighted_cross(entries - slope if slope else entries, ys[-1]),)


def gradient_parts(loss: Loss, slope: float, tile: Tile, x: Array, y: Array) -> tuple[Array, ...]:
    """Return the gradient's negative part and, unless `slope` gives it, its positive part."""
    predicted = tile.predict(x, y)
    if slope and has_count_kernels(loss):
        kernels().ratios(tile.values.ravel(), predicted.reshape(-1), floors(predicted.dtype))
        return (tile.cross(predicted, y),)
    rising, falling = loss.derivative_parts(tile.values, predicted)
    return tuple(tile.cross(part, y) for part in ([falling] if slope else [falling, rising]))


def gradient_of_zeros(loss: Any, slope: float, tile: Tile, x: Array, y: Array) -> tuple[Array]:
    """Return the part of a negative binomial's gradient that comes from the counts that are 0."""
    entries = tile.predict(x, y)
    entries += loss.dispersion
    np.divide(loss.dispersion, entries, out=entries)
    entries *= tile.values == 0
    return (tile.cross(entries, y),)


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
    if not loss.is_squared:
        entries *= loss.second_derivative(tile.values, tile.predict(x, y))
    return (tile.cross(entries, y),)


def quadratic(
    loss: Loss, slope: float, newton: bool, tile: Tile, x: Array, y: Array, whole: Any = None
) -> tuple[Array, Array]:
    """Return the Gram matrices, and the gradient or, for the squared loss, the cross term.

    If `whole` is given, it is the other side, and `y` has only the few components that matter.
    Then the second result is always the gradient.
    """
    if loss.is_squared and whole is None:
        return tile.grams(None, y), tile.cross(tile.values, y)
    predicted = tile.predict(x, y if whole is None else whole)
    curvature = None if loss.is_squared else loss.curvature(tile.values, predicted)
    if newton and curvature is not None:
        second = loss.second_derivative(tile.values, predicted)
        curvature = np.maximum(second, _LEAST_CURVATURE * curvature)
    slopes = loss.derivative(tile.values, predicted)
    return tile.grams(curvature, y), tile.cross(slopes - slope if slope else slopes, y)


def weight_sums(loss: Loss, slope: float, tile: Tile, y: Array) -> tuple[Array]:
    """Return the product of the weights with `y`."""
    return (tile.unweighted_cross(tile.weighted(None), y),)


def value_sums(loss: Loss, slope: float, tile: Tile, y: Array) -> tuple[Array]:
    """Return the product of the weighted data with `y`."""
    return (tile.cross(tile.values, y),)


def bounding_grams(loss: Loss, tile: Tile, x: Array, y: Array) -> tuple[Array]:
    """Return a Gram matrix for each line that bounds the loss's curvature from above."""
    if loss.bound is not None:
        return (loss.bound * tile.grams(None, y),)
    return (tile.grams(loss.curvature(tile.values, tile.predict(x, y)), y),)
