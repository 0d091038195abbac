"""The proxes that need a loop. Each takes one component, in float64, and writes to `out`."""

import numpy as np

from mfkit.support.arrays import Array
from mfkit.support.jit.kernels import inline, kernel


@kernel
def total_variation(x: Array, strength: float, out: Array) -> None:
    """Minimise ``½‖z − x‖² + strength · Σ|z[i + 1] − z[i]|``, by Johnson's dynamic programme.

    The derivative of the least cost up to entry i is piecewise linear and rising in z[i]. Its
    knots, and the change of slope at each, are kept in a queue with two ends.
    """
    n = len(x)
    knots, jumps, lows, highs = np.empty(2 * n + 2), np.empty(2 * n + 2), np.empty(n), np.empty(n)
    first = last = n + 1  # the knots are those from `first` up to, but without, `last`
    for i in range(n):
        # Beyond all knots the derivative is z − x[i] ∓ outer. Find where it reaches −bound.
        outer, bound = strength if i else 0.0, strength if i < n - 1 else 0.0
        slope, offset = 1.0, -x[i] - outer
        while first < last and slope * knots[first] + offset < -bound:
            slope, offset = slope + jumps[first], offset - jumps[first] * knots[first]
            first += 1
        lows[i], low_slope = (-bound - offset) / slope, slope
        slope, offset = 1.0, -x[i] + outer
        while first < last and slope * knots[last - 1] + offset > bound:
            last -= 1
            slope, offset = slope - jumps[last], offset + jumps[last] * knots[last]
        highs[i] = max((bound - offset) / slope, lows[i])
        knots[first - 1], jumps[first - 1] = lows[i], low_slope
        knots[last], jumps[last] = highs[i], -slope
        first, last = first - 1, last + 1
    out[n - 1] = lows[n - 1]
    for i in range(n - 2, -1, -1):
        out[i] = min(max(out[i + 1], lows[i]), highs[i])


@inline
def _rising_fits(x: Array, floor: float, means: Array, starts: Array, gains: Array) -> None:
    """Pool adjacent violators.

    For each prefix of `x`, write its last pool, and what the fit gains.
    """
    gains[0] = 0.0
    for i in range(len(x)):
        total, start = x[i], i
        while start > 0 and means[start - 1] * (i + 1 - start) >= total:
            total, start = total + means[start - 1] * (start - starts[start - 1]), starts[start - 1]
        means[i], starts[i] = total / (i + 1 - start), start
        level = max(means[i], floor)
        gains[i + 1] = gains[start] + level * (2 * total - level * (i + 1 - start))


@kernel
def unimodal(x: Array, floor: float, out: Array) -> None:
    """Write the nearest sequence above `floor` that rises and then falls (Stout, 2008)."""
    n, backwards = len(x), x[::-1].copy()
    means, starts, gains = np.empty((2, n)), np.empty((2, n), np.intp), np.empty((2, n + 1))
    _rising_fits(x, floor, means[0], starts[0], gains[0])
    _rising_fits(backwards, floor, means[1], starts[1], gains[1])
    peak = 0
    for i in range(n + 1):
        if gains[0, i] + gains[1, n - i] > gains[0, peak] + gains[1, n - peak]:
            peak = i
    for way in range(2):
        end = n - peak if way else peak
        while end > 0:
            for i in range(starts[way, end - 1], end):
                out[n - 1 - i if way else i] = max(means[way, end - 1], floor)
            end = starts[way, end - 1]


@inline
def _solve_on(
    bands: Array, weight: float, x: Array, free: Array, factor: Array, out: Array
) -> None:
    """Solve ``(I + weight · A) z = x`` on the `free` entries, with z = 0 elsewhere, as L·D·Lᵀ."""
    n, width = bands.shape
    for i in range(n):
        pivot, rest = 1 + weight * bands[i, 0], x[i]
        for d in range(min(width - 1, i), 0, -1):
            total = weight * bands[i, d] if free[i] and free[i - d] else 0.0
            for e in range(d + 1, min(width, i + 1)):
                total -= factor[i, e] * factor[i - d, e - d] * factor[i - e, 0]
            factor[i, d] = total / factor[i - d, 0]
            pivot, rest = pivot - total * factor[i, d], rest - factor[i, d] * out[i - d]
        factor[i, 0], out[i] = max(pivot, 1.0), rest if free[i] else 0.0
    for i in range(n - 1, -1, -1):
        total = out[i] / factor[i, 0]
        for d in range(1, min(width, n - i)):
            total -= factor[i + d, d] * out[i + d]
        out[i] = total


@kernel
def smooth(x: Array, bands: Array, weight: float, nonnegative: bool, out: Array) -> None:
    """Minimise ``½‖z − x‖² + weight/2 · zᵀAz``, where ``bands[i, d]`` is ``A[i, i − d]``.

    Under z ≥ 0 it exchanges all wrong entries at once while that helps, and else one (Júdice,
    Pires).
    """
    n, width = bands.shape
    free, wrong, factor = np.ones(n, np.bool_), np.zeros(n, np.bool_), np.empty((n, width))
    fewest, tries = n + 1, 10
    for _ in range(50 * n + 100):
        _solve_on(bands, weight, x, free, factor, out)
        count = last = 0
        for i in range(n if nonnegative else 0):
            wrong[i] = out[i] < 0
            if not free[i]:
                slope = size = 0.0
                for j in range(max(i - width + 1, 0), min(i + width, n)):
                    term = weight * bands[max(i, j), abs(i - j)] * out[j]
                    slope, size = slope + term, size + abs(term)
                wrong[i] = slope - x[i] < -1e-14 * size
            count, last = count + wrong[i], i if wrong[i] else last
        if count == 0:
            return
        fewest, tries = (count, 10) if count < fewest else (fewest, tries - 1)
        for i in range(n):
            free[i] ^= wrong[i] and (tries >= 0 or i == last)
    for i in range(n):  # rounding has made it cycle, within that rounding of the solution
        out[i] = max(out[i], 0.0)


@kernel
def folded_concave(
    x: Array, step: float, strength: float, start: float, end: float, out: Array
) -> None:
    """Write the prox of a penalty whose slope is `strength` up to `start`, and 0 from `end`."""
    bend, top = strength / (end - start), strength * (start + end) / 2
    for i in range(len(x)):
        size = abs(x[i])
        # The best point of each of the three pieces. Where the middle one is concave, an end wins.
        near, far = min(max(size - step * strength, 0.0), start), max(size, end)
        middle = (size - step * bend * end) / (1 - step * bend) if step * bend < 1 else start
        middle = min(max(middle, start), end)
        best, least = near, (near - size) ** 2 / 2 + step * strength * near
        cost = (middle - size) ** 2 / 2 + step * (
            strength * middle - bend * (middle - start) ** 2 / 2
        )
        if cost < least:
            best, least = middle, cost
        if (far - size) ** 2 / 2 + step * top < least:
            best = far
        out[i] = best if x[i] > 0 else 0.0 - best
