"""Compiled HALS for a shared Gram matrix and a `ClosedForm` regularizer, in vector instructions.

Here a *tile* is a copy of ``len(width)`` columns of a block, small enough to stay in cache. The
kernels' common arguments are the fields of `Rule`.
"""

from typing import Any, NamedTuple

import numpy as np

from mfkit.compiled import (
    Width,
    add_product,
    add_scaled,
    aligned,
    clip,
    inline,
    kernel,
    load,
    prefetch,
    store,
    zeros,
)
from mfkit.core import Array, ClosedForm

# The bytes in one row of a tile. That is eight AVX2 registers, whose independent sums keep the
# processor's multipliers busy.
TILE_BYTES = 256


class Rule(NamedTuple):
    """The settings of the compiled sweeps.

    Attributes
    ----------
    gram : ndarray
        The Gram matrix of the block model.
    curvatures : ndarray
        For each component, the reciprocal of its step length.
    form : ClosedForm
        The regularizer.
    orders : ndarray of shape (sweeps, rank)
        In each row, the components in the order in which one sweep visits them.
    enough : float
        Sweeps stop once a sweep's squared move is at most this share of the first one's.
    """

    gram: Array
    curvatures: Array
    form: ClosedForm
    orders: Array
    enough: float


def scratch_tiles(rows: int, dtype: np.dtype[Any]) -> Array:
    """Return zeros for some rows of tiles.

    A kernel that allocated them would be slow to compile.
    """
    tiles = aligned((rows, TILE_BYTES // dtype.itemsize), dtype)
    tiles.fill(0)
    return tiles


@inline
def copy_in(source: Array, start: int, count: int, tile: Array, width: Width) -> None:
    """Copy `count` columns of `source`, from `start` on, into `tile`. Pad it with zeros."""
    whole = count // len(width) * len(width)
    for k in range(source.shape[0]):
        for t in range(0, whole, len(width)):
            prefetch(source, k, start + t + len(width), width)
            store(tile, k, t, load(source, k, start + t, width))
        for t in range(whole, tile.shape[1]):
            tile[k, t] = source[k, start + t] if t < count else 0


@inline
def copy_out(tile: Array, start: int, count: int, out: Array, width: Width) -> None:
    """Copy the first `count` columns of `tile` into `out`, from the column `start` on."""
    whole = count // len(width) * len(width)
    for k in range(out.shape[0]):
        for t in range(0, whole, len(width)):
            store(out, k, start + t, load(tile, k, t, width))
        for t in range(whole, count):
            out[k, start + t] = tile[k, t]


@inline
def _negative_gradient(gram: Array, cross: Array, x: Array, k: int, at: int, width: Width) -> Any:
    """Return minus the gradient of component `k`, in ``len(width)`` columns from `at` on."""
    total = load(cross, k, at, width)
    for j in range(gram.shape[0]):
        total = add_scaled(total, -gram[k, j], load(x, j, at, width))
    return total


@inline
def gain_over_zero(target: float, z: float, step: float, form: ClosedForm) -> float:
    """Return how much lower the prox's objective is at a nonzero `z` than at 0."""
    return z * (target - z / 2) - step * (form.l1 * abs(z) + form.l2 / 2 * z * z + form.l0)


@inline
def shrink(target: float, step: float, form: ClosedForm) -> float:
    """Return the prox of the ℓ1 and ℓ2 terms and the bounds. The ℓ0 term is left out."""
    z = target - min(max(target, -step * form.l1), step * form.l1)
    return min(max(z * (1 / (1 + step * form.l2)), form.low), form.high)


@inline
def sweep_tile(
    gram: Array,
    cross: Array,
    curvatures: Array,
    x: Array,
    count: int,
    form: ClosedForm,
    orders: Array,
    enough: float,
    scratch: Array,
    width: Width,
) -> None:
    """Sweep the first `count` columns of the tile `x` in place. `scratch` is a tile of two rows."""
    has_l0 = form.l0 > 0 and form.low <= 0 <= form.high
    first = largest = 0.0
    for i in range(len(curvatures)):  # `max` takes a second to compile
        largest = max(largest, curvatures[i])
    for sweep in range(len(orders)):
        store(scratch, 1, 0, zeros(x, width))  # each column's squared move in this sweep
        for place in range(len(gram)):
            k = orders[sweep, place]
            step, slope = 1 / curvatures[k], _negative_gradient(gram, cross, x, k, 0, width)
            new = add_scaled(load(x, k, 0, width), step, slope)
            if has_l0:
                store(scratch, 0, 0, new)
                for t in range(len(width)):
                    z = shrink(scratch[0, t], step, form)
                    scratch[0, t] = z if gain_over_zero(scratch[0, t], z, step, form) > 0 else 0.0
                new = load(scratch, 0, 0, width)
            else:
                if form.l1 or form.l2:
                    new = add_scaled(new, -1, clip(new, -step * form.l1, step * form.l1))
                    new = add_scaled(zeros(x, width), 1 / (1 + step * form.l2), new)
                new = clip(new, form.low, form.high)
            # Weight the move by its curvature over the largest, so that its square fits in float32.
            unit = np.sqrt(curvatures[k] / largest)
            move = add_scaled(zeros(x, width), unit, add_scaled(new, -1, load(x, k, 0, width)))
            store(scratch, 1, 0, add_product(load(scratch, 1, 0, width), move, move))
            store(x, k, 0, new)
        moved = 0.0
        for t in range(count):
            moved += scratch[1, t]
        first = first if sweep else moved
        if moved <= enough * first:
            break


@kernel
def sweep_tiles(
    gram: Array,
    cross: Array,
    curvatures: Array,
    values: Array,
    out: Array,
    form: ClosedForm,
    orders: Array,
    enough: float,
    width: Width,
    tiles: Array,
    start: int,
    stop: int,
) -> None:
    """Sweep the columns `start` to `stop` of `values` into `out`, finishing one tile at a time."""
    rank, size = len(gram), len(width)
    x, b, scratch = tiles[:rank], tiles[rank : 2 * rank], tiles[2 * rank :]
    for column in range(start, stop, size):
        count = min(size, stop - column)
        copy_in(values, column, count, x, width)
        copy_in(cross, column, count, b, width)
        sweep_tile(gram, b, curvatures, x, count, form, orders, enough, scratch, width)
        copy_out(x, column, count, out, width)


@inline
def smallest_kept(gains: Array, heap: Array) -> float:
    """Return the k-th largest of `gains`, or 0 if that is negative. `heap` is scratch of size k."""
    for i in range(len(heap)):
        heap[i] = 0
    for gain in gains:
        if gain <= heap[0]:
            continue
        i = 0
        while 2 * i + 1 < len(heap):
            child = 2 * i + 1
            if child + 1 < len(heap) and heap[child + 1] < heap[child]:
                child += 1
            if gain <= heap[child]:
                break
            heap[i], i = heap[child], child
        heap[i] = gain
    return float(heap[0])


@kernel
def sweep_keeping(
    gram: Array,
    cross: Array,
    curvatures: Array,
    values: Array,
    out: Array,
    form: ClosedForm,
    orders: Array,
    enough: float,
    width: Width,
) -> None:
    """Sweep whole components under `TopK`, keeping the `form.keep` entries that gain most."""
    rank, length = values.shape
    padded = -(-length // len(width)) * len(width)
    x, b = np.empty((rank, padded), out.dtype), np.empty((rank, padded), out.dtype)
    descent = np.empty((1, padded), out.dtype)
    proposed, gains, heap = np.empty(length), np.empty(length), np.empty(form.keep)  # type: ignore[arg-type]
    copy_in(values, 0, length, x, width)
    copy_in(cross, 0, length, b, width)
    first = 0.0
    for sweep in range(len(orders)):
        moved = 0.0
        for k in orders[sweep]:
            for at in range(0, padded, len(width)):
                store(descent, 0, at, _negative_gradient(gram, b, x, k, at, width))
            step = 1 / curvatures[k]
            for t in range(length):
                target = x[k, t] + step * descent[0, t]
                proposed[t] = shrink(target, step, form)
                gains[t] = gain_over_zero(target, proposed[t], step, form)
            threshold = smallest_kept(gains, heap)
            # Entries that equal the threshold fill, in order, the places that larger ones leave.
            ties = len(heap) if threshold > 0 else 0
            for t in range(length):
                ties -= gains[t] > threshold
            for t in range(length):
                kept = gains[t] > threshold
                if gains[t] == threshold and ties > 0:
                    kept, ties = True, ties - 1
                z = proposed[t] if kept else 0.0
                moved += curvatures[k] * (z - x[k, t]) ** 2
                x[k, t] = z
        first = first if sweep else moved
        if moved <= enough * first:
            break
    copy_out(x, 0, length, out, width)
