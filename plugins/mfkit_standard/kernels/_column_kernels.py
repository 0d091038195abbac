"""Compiled coordinate descent that moves one entry at a time, for `ClosedForm` regularizers.

Arguments that are named like the fields of `_sweep.Rule` have those meanings.
"""

import numpy as np

from mfkit.compiled import inline, kernel
from mfkit.core import Array, ClosedForm
from mfkit_standard.kernels._sweep import gain_over_zero, shrink


@inline
def _load_column(gram: Array, cross: Array, values: Array, j: int, x: Array, slope: Array) -> None:
    """Copy column `j` of `values` to `x`, and write its gradient to `slope`."""
    for k in range(len(x)):
        x[k] = values[k, j]
    for k in range(len(x)):
        total, row = 0.0, gram[k]
        for i in range(len(x)):
            total += row[i] * x[i]
        slope[k] = total - cross[k, j]


@inline
def _best(x: float, slope: float, curvature: float, form: ClosedForm) -> float:
    """Return the best value of one entry, given its value `x`, its gradient and its curvature."""
    step = 1 / curvature
    target = x - step * slope
    z = shrink(target, step, form)
    if form.l0 > 0 and form.low <= 0 <= form.high and gain_over_zero(target, z, step, form) <= 0:
        return 0.0
    return z


@inline
def _move(gram: Array, k: int, z: float, x: Array, slope: Array) -> None:
    """Set ``x[k]`` to `z`, and update the gradient `slope` to match."""
    change, row = z - x[k], gram[k]
    x[k] = z
    for i in range(len(x)):
        slope[i] += change * row[i]


@kernel
def sweep_columns(
    grams: Array,
    cross: Array,
    curvatures: Array,
    values: Array,
    out: Array,
    form: ClosedForm,
    orders: Array,
    enough: float,
) -> None:
    """Sweep columns that each have a Gram matrix of their own."""
    rank = len(values)
    x, slope = np.empty(rank), np.empty(rank)
    for j in range(len(grams)):
        _load_column(grams[j], cross, values, j, x, slope)
        first = 0.0
        for sweep in range(len(orders)):
            moved = 0.0
            for k in orders[sweep]:
                z = _best(x[k], slope[k], curvatures[j, k], form)
                if z != x[k]:
                    moved += curvatures[j, k] * (z - x[k]) ** 2
                    _move(grams[j], k, z, x, slope)
            first = first if sweep else moved
            if moved <= enough * first:
                break
        for k in range(rank):
            out[k, j] = x[k]


@kernel
def sweep_entries(
    left: Array,
    right: Array,
    row_curvatures: Array,
    column_curvatures: Array,
    proximal_weight: float,
    gradient: Array,
    x: Array,
    form: ClosedForm,
    sweeps: int,
) -> None:
    """Sweep the entries of a middle factor `x` in place. Its `gradient` is overwritten.

    `left` and `right` are the Gram matrices on its two sides.
    """
    rows, columns = x.shape
    moved = np.empty(columns, x.dtype)  # the moves in one row, times the right Gram matrix
    for _ in range(sweeps):
        for i in range(rows):
            for j in range(columns):
                moved[j] = 0
            for j in range(columns):
                slope = gradient[i, j] + left[i, i] * moved[j]
                curvature = row_curvatures[i] * column_curvatures[j] + proximal_weight
                z = _best(x[i, j], slope, curvature + 1e-300, form)
                change, x[i, j] = z - x[i, j], z
                gradient[i, j] += proximal_weight * change
                for k in range(columns):
                    moved[k] += change * right[j, k]
            for k in range(rows):
                for j in range(columns):
                    gradient[k, j] += left[k, i] * moved[j]


@inline
def _penalty(x: float, form: ClosedForm) -> float:
    """Return the regularizer's value at one entry within the bounds."""
    return form.l1 * abs(x) + form.l2 / 2 * x * x + form.l0 * (x != 0)


@kernel
def descend_greedily(
    grams: Array,
    cross: Array,
    curvatures: Array,
    values: Array,
    out: Array,
    form: ClosedForm,
    least: float,
    most_steps: int,
    start: int,
    stop: int,
) -> float:
    """In each column, move the coordinate that gains most until none gains more than `least`.

    `grams` holds one matrix for all columns, or one for each. Return the largest gain seen.
    """
    rank, largest = len(values), 0.0
    x, slope = np.empty(rank), np.empty(rank)
    for j in range(start, stop):
        gram, diagonal = grams[j % len(grams)], curvatures[j % len(grams)]
        _load_column(gram, cross, values, j, x, slope)
        for step in range(most_steps + 1):
            gain, chosen, value = 0.0, 0, 0.0
            for k in range(rank):
                z = _best(x[k], slope[k], diagonal[k], form)
                fall = (x[k] - z) * (slope[k] + diagonal[k] * (z - x[k]) / 2)
                fall += _penalty(x[k], form) - _penalty(z, form)
                if fall > gain:
                    gain, chosen, value = fall, k, z
            largest = max(largest, gain)
            if gain <= least or step == most_steps:
                break
            _move(gram, chosen, value, x, slope)
        for k in range(rank):
            out[k, j] = min(max(x[k], form.low), form.high)
    return largest
