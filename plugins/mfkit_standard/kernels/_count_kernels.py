"""Newton steps on one entry at a time, under the Kullback-Leibler or negative binomial loss.

Each column of a block is solved by itself. The other side's embeddings at its counts are gathered
once, a row for each component, so that all later passes run over contiguous memory.
"""

import math
from typing import Any

import numpy as np

from mfkit.compiled import inline, kernel
from mfkit.core import Array, ClosedForm

# The rows of the scratch array: each count, its mean, and three things that follow from those.
_COUNT, _MEAN, _INVERSE, _PULL, _CURVATURE, _WEIGHT, _SIZE, _FIRST_RISE = range(8)


@inline
def _move(work: Array, y: Array, change: float, count: int, floor: float, is_poisson: bool) -> None:
    """Add ``change · y`` to the means, and renew each entry's pull and curvature."""
    step, least, one = work.dtype.type(change), work.dtype.type(floor), work.dtype.type(1)
    counts, means, inverses, pulls, curvatures = work[0], work[1], work[2], work[3], work[4]
    if is_poisson:
        for i in range(count):
            means[i] = mean = means[i] + step * y[i]
            inverses[i] = inverse = one / max(mean, least * counts[i])
            pulls[i] = pull = work[_WEIGHT, i] * counts[i] * inverse
            curvatures[i] = pull * inverse
        return
    for i in range(count):
        means[i] = mean = means[i] + step * y[i]
        inverses[i] = inverse = one / max(mean, least * counts[i])
        weight, size, ratio = work[_WEIGHT, i], work[_SIZE, i], counts[i] * inverse
        share = one / (mean + size)
        rise = (counts[i] + size) * share
        pulls[i] = weight * (ratio - rise + work[_FIRST_RISE, i])
        # The second derivative can be negative, so it is kept above a multiple of its expectation.
        curvatures[i] = weight * max(ratio * inverse - rise * share, ratio * inverse * size * share)


@inline
def _sums(work: Array, y: Array, x: float, count: int) -> tuple[float, float, float]:
    """Return an entry's pull and curvature, and a bound on its largest share of any mean."""
    pull = curvature = shares = work.dtype.type(0)
    own, inverses, pulls, curvatures = work.dtype.type(x), work[2], work[3], work[4]
    for i in range(count):
        pull += y[i] * pulls[i]
        curvature += y[i] * y[i] * curvatures[i]
        share = own * y[i] * inverses[i]
        shares += (share * share) * (share * share)
    return pull, curvature, min(math.sqrt(math.sqrt(shares)), 1.0)


@inline
def _step(
    x: float, pull: float, push: float, curvature: float, ridge: float, share: float
) -> float:
    """Return a step that does not pass the minimum, where the gradient is ``push − pull``."""
    slope = push - pull
    if slope < 0:  # by Jensen's inequality, the pull falls no faster than a hyperbola does
        ratio = max(push / pull, 1e-30) if pull > 0 and push > 0 else 1.0
        return -slope / (curvature * ratio + ridge / ratio + 1e-300)
    return -slope / (curvature + ridge + slope * share / x + 1e-300) if x > 0 else 0.0


@kernel
def descend(
    lines: tuple[Array, Array, Array],
    extras: tuple[Array, Array, Array, Array],
    embeddings: Array,
    linear: Array,
    grams: Array,
    x: Array,
    form: ClosedForm,
    sweeps: int,
    enough: float,
    floor: float,
    start: int,
    stop: int,
) -> None:
    """Improve the rows `start` to `stop` of `x`, the transposed block, in place.

    `extras` has the weights, the dispersions, the offsets and the scales. Those and `grams` are
    empty where there are none.
    """
    (indptr, indices, counts), (weights, sizes, offsets, scales), rank = lines, extras, x.shape[1]
    longest = 1
    for j in range(start, stop):
        longest = max(longest, indptr[j + 1] - indptr[j])
    padded = longest // 16 * 16 + 24  # an odd number of cache lines, so that the rows do not clash
    work, ys, is_poisson = (
        np.ones((8, padded), x.dtype),
        np.empty((rank, padded), x.dtype),
        not len(sizes),
    )
    for j in range(start, stop):
        own, count, scale = x[j], 0, scales[j] if len(scales) else 1.0
        for at in range(np.uintp(indptr[j]), np.uintp(indptr[j + 1])):
            y, mean = embeddings[np.uintp(indices[at])], offsets[at] if len(offsets) else 0.0
            for k in range(rank):
                ys[k, count] = value = scale * y[k]
                mean += value * own[k]
            work[_COUNT, count], work[_MEAN, count] = counts[at], mean
            if len(weights):
                work[_WEIGHT, count] = weights[at]
            if not is_poisson:
                work[_SIZE, count] = sizes[at]
                work[_FIRST_RISE, count] = (counts[at] + sizes[at]) / (mean + sizes[at])
            count += counts[at] > 0
        _move(work, ys[0], 0.0, count, floor, is_poisson)
        first = 0.0
        for sweep in range(sweeps):
            gained = 0.0
            for k in range(rank):
                push, ridge = linear[j, k] + form.l1 + form.l2 * own[k], form.l2
                if len(grams):
                    row: Any = grams[j % len(grams), k]
                    ridge += row[k]
                    for i in range(rank):
                        push += row[i] * own[i]
                pull, curvature, share = _sums(work, ys[k], own[k], count)
                change = _step(own[k], pull, push, curvature, ridge, share)
                new = min(max(own[k] + change, form.low), form.high)
                if new != own[k] and new < math.inf:
                    gained += (pull - push) * (new - own[k])
                    _move(work, ys[k], new - own[k], count, floor, is_poisson)
                    own[k] = new
            first = first if sweep else gained
            if gained <= enough * first:
                break
