"""The negative binomial loss on some lines of a CSR matrix of counts.

`own` has a row for each line and `other` a column for each position along the lines. Their rank is
padded to a multiple of 4. The means are formed for one short run of positions at a time, whose
part of `other` stays in the nearest cache.
"""

import math

import numpy as np

from mfkit.core import Array
from mfkit.support.kernels import inline, kernel

_RUN = 256
# A product of ones plus ratios is turned into its logarithm after this many lines.
_LINES = 128


@inline
def _predict(x: Array, part: Array, means: Array) -> None:
    for j in range(len(means)):
        means[j] = 0
    for k in range(0, len(x), 4):
        a, b, c, d = x[k], x[k + 1], x[k + 2], x[k + 3]
        p, q, r, s = part[k], part[k + 1], part[k + 2], part[k + 3]
        for j in range(len(means)):
            means[j] += a * p[j] + b * q[j] + c * r[j] + d * s[j]


@inline
def _pull(entries: Array, part: Array, out: Array) -> None:
    for k in range(0, len(out), 4):
        a = b = c = d = entries.dtype.type(0)
        p, q, r, s = part[k], part[k + 1], part[k + 2], part[k + 3]
        for j in range(len(entries)):
            a += entries[j] * p[j]
            b += entries[j] * q[j]
            c += entries[j] * r[j]
            d += entries[j] * s[j]
        out[k] += a
        out[k + 1] += b
        out[k + 2] += c
        out[k + 3] += d


@kernel
def zero_costs(own: Array, other: Array, dispersions: Array) -> float:
    """Return the loss that the lines would have if all of their counts were zero."""
    total = 0.0
    for start in range(0, other.shape[1], _RUN):
        part, sizes = other[:, start : start + _RUN].copy(), dispersions[start : start + _RUN]
        means, inverses = np.empty(len(sizes), own.dtype), 1 / sizes
        for first in range(0, len(own), _LINES):
            # One logarithm serves the product of many 1 + mean/dispersion, which is kept less 1.
            lines, excess = own[first : first + _LINES], np.zeros(len(sizes))
            for i in range(len(lines)):
                _predict(lines[i], part, means)
                for j in range(len(means)):
                    term = means[j] * inverses[j]
                    excess[j] += term + excess[j] * term
            for j in range(len(means)):
                if excess[j] < 1e300:
                    total += sizes[j] * math.log1p(excess[j])
                    continue
                for i in range(len(lines)):
                    mean = 0.0
                    for k in range(len(part)):
                        mean += lines[i, k] * part[k, j]
                    total += sizes[j] * math.log1p(mean * inverses[j])
    return total


@kernel
def stored_ratios(
    counts: Array, sizes: Array, means: Array, floors: tuple[float, float], out: Array
) -> float:
    """Write the ratios whose logarithms, times the counts, the stored entries add to the loss.

    Return what they add to the squared error.
    """
    error = 0.0
    for at in range(len(counts)):
        count = np.float64(counts[at])
        mean = max(np.float64(means[at]), floors[0] * count + floors[1])
        out[at] = count * (mean + sizes[at]) / (mean * (count + sizes[at])) + floors[1]
        error += count * (count - 2 * mean)
    return error


@kernel
def slopes(
    own: Array,
    other: Array,
    dispersions: tuple[Array, Array],
    stored: tuple[Array, Array, Array],
    floors: tuple[float, float],
    rising: Array,
    ratios: Array,
) -> None:
    """Add the gradient's rising part to `rising`, and write each count over its mean to `ratios`.

    An entry's dispersion is the sum of one for its line and one for its position.
    """
    indptr, indices, counts = stored
    cursors = indptr[:-1].copy()
    for start in range(0, other.shape[1], _RUN):
        part, sizes = other[:, start : start + _RUN].copy(), dispersions[1][start : start + _RUN]
        means, entries = np.empty(len(sizes), own.dtype), np.empty(len(sizes), own.dtype)
        for i in range(len(own)):
            _predict(own[i], part, means)
            base, at, end = dispersions[0][i], np.uintp(cursors[i]), np.uintp(indptr[i + 1])
            for j in range(len(means)):
                entries[j] = (base + sizes[j]) / (means[j] + base + sizes[j])
            while at < end and indices[at] < start + _RUN:
                here, count = np.uintp(indices[at] - start), counts[at]
                entries[here] += count / (means[here] + base + sizes[here])
                ratios[at] = count / max(means[here], floors[0] * count + floors[1])
                at += np.uintp(1)
            cursors[i] = at
            _pull(entries, part, rising[i])
