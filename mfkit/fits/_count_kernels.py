"""Kernels for the negative binomial loss on some rows of a CSR matrix of counts.

`own` holds an embedding for each of those rows, as its rows. `other` holds an embedding for each
column of the matrix, as its columns. The rank is padded to a multiple of 4. The means are formed
for `_RUN` columns at a time, so that this part of `other` stays in the fastest cache. A mean is
raised to at least ``floors[0] · count + floors[1]`` before anything is divided by it.
"""

import math

import numpy as np

from mfkit.core import Array
from mfkit.support.jit.elementary import log
from mfkit.support.jit.kernels import inline, kernel

_RUN = 384
# One logarithm is taken for the product of 1 + mean/dispersion over this many rows.
_LINES = 128


@inline
def _predict(x: Array, part: Array, means: Array) -> None:
    """Write ``x @ part`` to `means`."""
    for k in range(0, len(x), 4):
        a, b, c, d = x[k], x[k + 1], x[k + 2], x[k + 3]
        p, q, r, s = part[k], part[k + 1], part[k + 2], part[k + 3]
        for j in range(len(means)):
            total = a * p[j] + b * q[j] + c * r[j] + d * s[j]
            means[j] = means[j] + total if k else total


@inline
def _add_product(entries: Array, part: Array, out: Array) -> None:
    """Add ``part @ entries`` to `out`."""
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
def loss_of_zeros(
    own: Array, other: Array, dispersions: Array, stored: tuple[Array, Array], out: Array
) -> float:
    """Return the loss if all counts were zero, and write the means at stored entries to `out`."""
    indptr, indices = stored
    total, cursors = 0.0, indptr[:-1].copy()
    for start in range(0, other.shape[1], _RUN):
        part, sizes = other[:, start : start + _RUN].copy(), dispersions[start : start + _RUN]
        means, inverses = np.empty(len(sizes), own.dtype), 1 / sizes
        for first in range(0, len(own), _LINES):
            # `excess` is the product of the 1 + mean/dispersion, minus 1, which keeps small terms
            # exact.
            lines, excess = own[first : first + _LINES], np.zeros(len(sizes))
            for i in range(len(lines)):
                _predict(lines[i], part, means)
                for j in range(len(means)):
                    term = means[j] * inverses[j]
                    excess[j] += term + excess[j] * term
                at, end = np.uintp(cursors[first + i]), np.uintp(indptr[first + i + 1])
                while at < end and indices[at] < start + _RUN:
                    out[at] = means[np.uintp(indices[at] - start)]
                    at += np.uintp(1)
                cursors[first + i] = at
            for j in range(len(means)):
                if excess[j] < 1e300:
                    total += sizes[j] * math.log1p(excess[j])
                    continue
                # The product overflowed, so take this column's logarithms one by one.
                for i in range(len(lines)):
                    mean = 0.0
                    for k in range(len(part)):
                        mean += lines[i, k] * part[k, j]
                    total += sizes[j] * math.log1p(mean * inverses[j])
    return total


@kernel
def stored_totals(
    counts: Array, sizes: Array, means: Array, floors: tuple[float, float]
) -> tuple[float, float]:
    """Return what the counts add to the loss of zeros, up to a constant, and to their error.

    `sizes` holds the dispersion of each count.
    """
    loss = error = 0.0
    for at in range(len(counts)):
        count, size = np.float64(counts[at]), np.float64(sizes[at])
        mean = max(np.float64(means[at]), floors[0] * count + floors[1])
        loss += count * log(count * (mean + size) / (mean * (count + size)) + floors[1])
        error += count * (count - 2 * mean)
    return loss, error


@kernel
def gradient_parts(
    own: Array,
    other: Array,
    dispersions: tuple[Array, Array],
    stored: tuple[Array, Array, Array],
    floors: tuple[float, float],
    rising: Array,
    ratios: Array,
    only_zeros: bool,
) -> None:
    """Add the gradient's positive part to `rising`, and write each count/mean to `ratios`.

    An entry's dispersion is ``dispersions[0][row] + dispersions[1][column]``. One of the two is all
    zeros, which lets this kernel serve the matrix and its transpose. With `only_zeros`, the other
    counts add nothing to `rising`.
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
                entries[j] = base + sizes[j]
            while at < end and indices[at] < start + _RUN:
                here = np.uintp(indices[at] - start)
                entries[here] = 0 if only_zeros and counts[at] else entries[here] + counts[at]
                ratios[at] = means[here]
                at += np.uintp(1)
            cursors[i] = at
            for j in range(len(means)):
                entries[j] /= means[j] + base + sizes[j]
            _add_product(entries, part, rising[i])
    numbers, out = counts[indptr[0] : indptr[-1]], ratios[indptr[0] : indptr[-1]]
    for j in range(len(out)):
        out[j] = numbers[j] / max(out[j], floors[0] * numbers[j] + floors[1])
