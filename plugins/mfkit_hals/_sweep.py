"""Compiled HALS sweeps for the `ClosedForm` regularizers."""

import numpy as np

from mfkit.compiled import Width, add_scaled, inline, kernel, load, store
from mfkit.core import Array, ClosedForm


@inline
def _copy_in(source: Array, start: int, count: int, tile: Array) -> None:
    """Copy `count` columns into `tile`, and pad it with zeros."""
    for k in range(source.shape[0]):
        row, target = source[k, start : start + count], tile[k]
        for t in range(count):
            target[t] = row[t]
        for t in range(count, len(target)):
            target[np.uintp(t)] = 0


@inline
def _copy_out(tile: Array, start: int, count: int, out: Array) -> None:
    for k in range(out.shape[0]):
        row, target = tile[k], out[k, start : start + count]
        for t in range(count):
            target[t] = row[t]


@inline
def _descent(
    gram: Array, cross: Array, x: Array, k: int, at: int, out: Array, width: Width
) -> None:
    """Write minus the gradient of component `k`, for the lanes from column `at`, to `out`."""
    total = load(cross, k, at, width)
    for j in range(gram.shape[0]):
        total = add_scaled(total, -gram[k, j], load(x, j, at, width))
    store(out, 0, at, total)


@inline
def _gain(target: float, z: float, step: float, form: ClosedForm) -> float:
    """`ClosedForm.gain`, for a nonzero `z`."""
    return z * (target - z / 2) - step * (form.l1 * abs(z) + form.l2 / 2 * z * z + form.l0)


@inline
def _shrink(target: float, step: float, form: ClosedForm) -> float:
    """`ClosedForm.shrink`, without its ℓ0 term."""
    z = target - min(max(target, -step * form.l1), step * form.l1)
    return min(max(z * (1 / (1 + step * form.l2)), form.low), form.high)


@kernel
def sweep_tiles(
    gram: Array,
    cross: Array,
    curvatures: Array,
    values: Array,
    out: Array,
    form: ClosedForm,
    sweeps: int,
    enough: float,
    width: Width,
    start: int,
    stop: int,
) -> None:
    """Sweep columns `start` to `stop`. They are independent, so each tile is finished in cache."""
    rank, size = len(gram), len(width)
    x, b = np.empty((rank, size), out.dtype), np.empty((rank, size), out.dtype)
    descent, moves = np.empty((1, size), out.dtype), np.empty(size)
    has_l0 = form.l0 > 0 and form.low <= 0 <= form.high
    for column in range(start, stop, size):
        count = min(size, stop - column)
        _copy_in(values, column, count, x)
        _copy_in(cross, column, count, b)
        first = 0.0
        for sweep in range(sweeps):
            for t in range(size):
                moves[t] = 0
            for k in range(rank):
                _descent(gram, b, x, k, 0, descent, width)
                curvature, step = curvatures[k], 1 / curvatures[k]
                for t in range(count):
                    target = x[k, t] + step * descent[0, t]
                    z = _shrink(target, step, form)
                    if has_l0 and _gain(target, z, step, form) <= 0:
                        z = 0.0
                    moves[t] += curvature * (z - x[k, t]) ** 2
                    x[k, t] = z
            moved = 0.0
            for t in range(size):
                moved += moves[t]
            first = first if sweep else moved
            if moved <= enough * first:
                break
        _copy_out(x, column, count, out)


@inline
def _smallest_kept(gains: Array, heap: Array) -> float:
    """Return the smallest of the ``len(heap)`` largest gains, or 0 if that is larger."""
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
    sweeps: int,
    enough: float,
    width: Width,
) -> None:
    """Sweep whole components, keeping the `form.keep` entries of each that gain most."""
    rank, length = values.shape
    padded = -(-length // len(width)) * len(width)
    x, b = np.empty((rank, padded), out.dtype), np.empty((rank, padded), out.dtype)
    descent = np.empty((1, padded), out.dtype)
    proposed, gains, heap = np.empty(length), np.empty(length), np.empty(form.keep)  # type: ignore[arg-type]
    _copy_in(values, 0, length, x)
    _copy_in(cross, 0, length, b)
    first = 0.0
    for sweep in range(sweeps):
        moved = 0.0
        for k in range(rank):
            for at in range(0, padded, len(width)):
                _descent(gram, b, x, k, at, descent, width)
            step = 1 / curvatures[k]
            for t in range(length):
                target = x[k, t] + step * descent[0, t]
                proposed[t] = _shrink(target, step, form)
                gains[t] = _gain(target, proposed[t], step, form)
            threshold = _smallest_kept(gains, heap)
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
    _copy_out(x, 0, length, out)
