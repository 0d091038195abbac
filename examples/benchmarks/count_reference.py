"""A plain coordinate Newton method for the Kullback-Leibler loss, as a yardstick.

It follows Hsieh and Dhillon (KDD, 2011), with the extrapolation of Ang and Gillis (Neural
Computation, 2019). It uses none of mfkit, no threads, and no vector code of its own.
"""

import numba
import numpy as np

FLOOR = 1e-10


@numba.njit(fastmath=True)
def _improve(indptr, indices, counts, own, other, multiplicative):
    """Update each row of `own` in place: by four sweeps, or by one multiplicative step."""
    sums = other.sum(axis=0)
    for i in range(len(own)):
        x, seen = own[i], counts[indptr[i] : indptr[i + 1]]
        y, means = np.empty((len(x), len(seen))), np.zeros(len(seen))
        for j in range(len(seen)):
            for k in range(len(x)):
                y[k, j] = other[indices[indptr[i] + j], k]
                means[j] += y[k, j] * x[k]
        for _ in range(1 if multiplicative else 4):
            for k in range(len(x)):
                pull = curvature = 0.0
                for j in range(len(seen)):
                    share = y[k, j] / max(means[j], FLOOR**2)
                    pull += seen[j] * share
                    curvature += seen[j] * share * share
                if multiplicative:
                    x[k] = max(x[k] * pull / sums[k], FLOOR)
                    continue
                change = max(x[k] - (sums[k] - pull) / (curvature + FLOOR), FLOOR) - x[k]
                x[k] += change
                for j in range(len(seen)):
                    means[j] += change * y[k, j]


@numba.njit(fastmath=True)
def _divergence(indptr, indices, counts, left, right):
    total = (left.sum(axis=0) * right.sum(axis=0)).sum()
    for i in range(len(left)):
        for j in range(indptr[i], indptr[i + 1]):
            mean = 0.0
            for k in range(left.shape[1]):
                mean += left[i, k] * right[indices[j], k]
            total += counts[j] * (np.log(counts[j] / max(mean, FLOOR**2)) - 1)
    return total


def divergences(counts, start, gentle=10):
    """Yield the least divergence so far after each iteration, for counts in CSR."""
    sides = [(x.indptr, x.indices, x.data) for x in (counts, counts.T.tocsr())]
    plain = [np.maximum(x, FLOOR).copy() for x in (start[0], start[1].T)]
    for _ in range(gentle):
        for side in (0, 1):
            _improve(*sides[side], plain[side], plain[1 - side], True)
    best, ahead, weight, ceiling = _divergence(*sides[0], *plain), list(plain), 0.5, 0.99
    last = best
    while True:
        yield best
        new = [None, None]
        for side in (0, 1):
            new[side] = ahead[side].copy()
            _improve(*sides[side], new[side], ahead[1 - side], False)
            ahead[side] = np.maximum(new[side] + weight * (new[side] - plain[side]), FLOOR)
        now = _divergence(*sides[0], ahead[0], new[1])
        if now <= last:
            weight, ceiling = min(1.1 * weight, ceiling), min(1.05 * ceiling, 0.99)
        else:
            ahead, weight, ceiling = list(new), 0.75 * weight, weight
        plain, last, best = new, now, min(best, now)
