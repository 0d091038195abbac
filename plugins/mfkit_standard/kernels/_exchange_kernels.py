"""Kernels that choose each component's support by what its entries are worth after a refit.

Arrays of the block's size are transposed here, so that each embedding is a row.
"""

import numpy as np

from mfkit.compiled import inline, kernel
from mfkit.core import Array
from mfkit_standard.kernels._sweep import smallest_kept

# A component counts as a combination of others if they leave less than this share of its curvature.
_DEPENDENT = 1e-6


@kernel
def exchange(
    gram: Array, cross: Array, x: Array, noise: Array, offsets: Array, keep: int, nonnegative: bool
) -> None:
    """Give each component in turn the `keep` entries of highest ``worth · noise``, in place.

    Component k reads `noise` from ``offsets[k]`` on.
    """
    length, rank = x.shape
    worth, scores, heap = np.empty((length, rank)), np.empty(length), np.empty(keep + 1)
    members, inverse = np.empty(rank, np.intp), np.empty((rank, rank))
    for j in range(length):
        _refit(gram, cross[j], x[j], worth[j], nonnegative, members, inverse)
    for k in range(rank):
        for j in range(length):
            scores[j] = worth[j, k] * noise[offsets[k] + j]
        best_left_out = smallest_kept(scores, heap)
        for j in range(length):
            chosen = scores[j] > best_left_out
            if chosen != (x[j, k] != 0):
                x[j, k] = chosen  # this only marks the support: the refit finds the value
                _refit(gram, cross[j], x[j], worth[j], nonnegative, members, inverse)


@kernel
def _refit(
    gram: Array,
    cross: Array,
    x: Array,
    worth: Array,
    nonnegative: bool,
    members: Array,
    inverse: Array,
) -> None:
    """Solve for the embedding `x` on its support, and find what each of its entries is worth.

    An entry's worth is twice the difference between the least loss without it and with it.
    `members` and `inverse` are room to work in.
    """
    while True:
        size = _invert_on_support(gram, x, members, inverse)
        lowest = -1
        for a in range(size):
            value = 0.0
            for b in range(size):
                value += inverse[a, b] * cross[members[b]]
            x[members[a]] = value
            if nonnegative and value < (0.0 if lowest < 0 else x[lowest]):
                lowest = members[a]
        if lowest < 0:
            break
        for a in range(size):
            x[members[a]] = members[a] != lowest
    for k in range(len(x)):
        slope, curvature = cross[k], gram[k, k]
        for a in range(size):
            slope -= gram[k, members[a]] * x[members[a]]
        worth[k] = 0.0
        if x[k] == 0 and (slope > 0 or not nonnegative):
            for a in range(size):
                for b in range(size):
                    curvature -= gram[k, members[a]] * inverse[a, b] * gram[k, members[b]]
            if curvature > _DEPENDENT * gram[k, k]:
                worth[k] = slope**2 / curvature
    for a in range(size):
        worth[members[a]] = x[members[a]] ** 2 / inverse[a, a]


@inline
def _invert_on_support(gram: Array, x: Array, members: Array, inverse: Array) -> int:
    """List the support of `x` in `members`, invert `gram` on it, and return its size.

    The inverse grows by one row and column at a time. An entry whose component depends on the
    earlier ones is set to zero and left out.
    """
    size = 0
    for k in range(len(x)):
        if x[k] == 0:
            continue
        border, curvature = inverse[size], gram[k, k]
        for a in range(size):
            border[a] = 0.0
            for b in range(size):
                border[a] += inverse[a, b] * gram[k, members[b]]
            curvature -= gram[k, members[a]] * border[a]
        if not curvature > _DEPENDENT * gram[k, k]:
            x[k] = 0
            continue
        for a in range(size):
            for b in range(size):
                inverse[a, b] += border[a] * border[b] / curvature
        for a in range(size):
            border[a] = inverse[a, size] = -border[a] / curvature
        border[size], members[size] = 1 / curvature, k
        size += 1
    return size
