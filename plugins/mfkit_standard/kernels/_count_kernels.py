"""Newton steps on one entry at a time, under the Kullback-Leibler or negative binomial loss.

Each column of a block is solved by itself. The other side's embeddings at its counts are gathered
once, a row for each component, so that all later passes run over contiguous memory.
"""

import math
from typing import Any

import numpy as np

from mfkit.compiled import inline, kernel
from mfkit.core import Array, ClosedForm

# The rows of the scratch array, which has a column for each count of a line. With t = y/mean, an
# entry's pull is the sum of t times `_PULL`, and its curvature that of t² times `_CURVATURE`.
_COUNT, _MEAN, _INVERSE, _PULL, _CURVATURE, _WEIGHT, _SIZE = range(7)
# Lines are padded to a multiple of this, since the rest of a vector loop would be the slow part.
_PADDING = 16
# A mean counts as at least this share of its count.
_FLOOR = np.float32(1e-7)


@inline
def _move(work: Array, y: Array, change: float, count: Any, is_poisson: bool) -> None:
    """Add ``change · y`` to the means, and renew what depends on them."""
    step, one = np.float32(change), np.float32(1)
    counts, means, inverses = work[_COUNT], work[_MEAN], work[_INVERSE]
    for i in range(count):
        means[i] = mean = means[i] + step * y[i]
        inverses[i] = one / max(mean, _FLOOR * counts[i])
    if is_poisson:
        return
    pulls, curvatures, weights = work[_PULL], work[_CURVATURE], work[_WEIGHT]
    sizes = work[_SIZE]
    for i in range(count):
        seen, mean = counts[i], means[i]
        inverse = one / (mean + sizes[i])
        weight, share = weights[i] * (sizes[i] * inverse), mean * inverse
        pulls[i] = weight * (seen - mean)
        # The second derivative can be negative, so it is kept above a multiple of its expectation.
        curvatures[i] = weight * (seen + max(seen - mean, np.float32(0)) * share)


@inline
def _sums(work: Array, y: Array, x: float, count: Any) -> tuple[Any, Any, float]:
    """Return an entry's pull and curvature, and a bound on its largest share of any mean."""
    pull = curvature = shares = np.float32(0)
    own, inverses, pulls, curvatures = np.float32(x), work[_INVERSE], work[_PULL], work[_CURVATURE]
    for i in range(count):
        t = y[i] * inverses[i]
        pull += t * pulls[i]
        curvature += t * t * curvatures[i]
        square = (own * t) * (own * t) + _FLOOR  # which keeps its square from underflowing
        shares += square * square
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
    peaks: Array,
    start: int,
    stop: int,
) -> None:
    """Improve the rows `start` to `stop` of `x`, the transposed block, in place.

    `extras` has the weights, the dispersions, the offsets and the scales. Those and `grams` are
    empty where there are none.

    The sums over a line run in float32, which is twice as fast. So that they stay within its range,
    `embeddings` are divided by each component's `peaks`, and a line by its largest count.
    """
    (indptr, indices, counts), (weights, sizes, offsets, scales), rank = lines, extras, x.shape[1]
    longest, is_poisson = 1, not len(sizes)
    for j in range(start, stop):
        longest = max(longest, indptr[j + 1] - indptr[j])
    padded = longest // 32 * 32 + 48  # an odd number of cache lines, so that the rows do not clash
    work, ys = np.ones((7, padded), np.float32), np.ones((rank, padded), np.float32)
    for j in range(start, stop):
        own, count, scale = x[j], np.uintp(0), scales[j] if len(scales) else 1.0
        entries, unit = range(np.uintp(indptr[j]), np.uintp(indptr[j + 1])), 1e-300
        for at in entries:
            unit = max(unit, counts[at])
        inverse = 1 / unit
        for at in entries:
            index, weight = np.uintp(indices[at]), weights[at] if len(weights) else 1.0
            for k in range(rank):
                ys[k, count] = embeddings[index, k]
            work[_COUNT, count] = seen = counts[at] * inverse
            work[_MEAN, count] = offsets[at] * inverse if len(offsets) else 0.0
            work[_PULL, count] = work[_CURVATURE, count] = weight * seen
            if not is_poisson:
                work[_WEIGHT, count], work[_SIZE, count] = weight, min(sizes[at] * inverse, 1e20)
            count += np.uintp(seen > 1e-15)
        while count % np.uintp(_PADDING):
            work[_COUNT, count] = work[_MEAN, count] = 1
            for k in range(rank):
                ys[k, count] = 0
            count += np.uintp(1)
        for k in range(rank):
            size = np.float32(own[k] * scale * peaks[k] * inverse)
            for i in range(count if size else np.uintp(0)):
                work[_MEAN, i] += size * ys[k, i]
        _move(work, ys[0], 0.0, count, is_poisson)
        first = 0.0
        for sweep in range(sweeps):
            gained = 0.0
            for k in range(rank):
                push, ridge = linear[j, k] + form.l1 + form.l2 * own[k], form.l2
                if len(grams):
                    row: Any = grams[j % len(grams), k]
                    ridge += row[k]
                    for other in range(rank):
                        push += row[other] * own[other]
                peak = scale * peaks[k]
                pull, curvature, share = _sums(work, ys[k], own[k] * peak * inverse, count)
                pull, curvature = pull * peak, curvature * peak * (peak * inverse)
                if not is_poisson:  # whose pull is of both signs, and no hyperbola
                    pull, push = 0.0, push - pull
                change = _step(own[k], pull, push, curvature, ridge, share)
                new = min(max(own[k] + change, form.low), form.high)
                if new != own[k] and new < math.inf:
                    gained += (pull - push) * (new - own[k])
                    _move(work, ys[k], (new - own[k]) * peak * inverse, count, is_poisson)
                    own[k] = new
            first = first if sweep else gained
            if gained <= enough * first:
                break
