"""Switching off the components that cost the evidence bound more than they gain.

Let s be a factor's ratio of signal to uncertainty in a component, and n its length. At a stationary
point the component lowers the expected loss by n·s/2 of either side, and costs n·log(1 + s)/2 in
each factor. See Nakajima, Sugiyama, Babacan and Tomioka, "Global analytic solution of
fully-observed variational Bayesian matrix factorization", JMLR 14, 2013.
"""

import numpy as np

from mfkit.core import Point
from mfkit.problems import Evidence

# What the spread of a component that is switched off is multiplied by.
_SHRINKAGE = 1e-2
# A component that gains this many times its cost is never tried.
_SAFE = 1.5


def pruned(view: Evidence, point: Point) -> Point:
    """Return the point without the components that do not pay, or `point` itself if all do."""
    for first, second in view.groups:
        ratios, lengths = {}, {index: len(view.units[index]) for index in (*first, *second)}
        for index in lengths:
            whole, unsure = view.belief(point, index).sums(view.units[index])
            ratios[index] = whole.diagonal() / unsure.diagonal() - 1
        gain = sum(lengths[index] * ratios[index] for index in first)
        cost = sum(lengths[index] * np.log1p(ratios[index]) for index in lengths)
        is_on = np.any([ratios[index] > 0.01 for index in first], axis=0)
        worth = np.divide(gain, cost, out=np.full(len(is_on), np.inf), where=is_on)
        # That holds the noise fixed, which favours a component. So the weakest is tried too.
        off = worth < 1 if worth.min() < 1 else worth == min(worth.min(), _SAFE)
        if not off.any():
            continue
        for index in lengths:
            own = view.belief(point, index)
            scales = np.where(off & (index in second), _SHRINKAGE, 1.0)[:, None]
            prior = own.prior * np.c_[scales**2, np.ones_like(scales)]
            own = own._replace(mean=own.mean * ~off[:, None], basis=own.basis * scales, prior=prior)
            point = view.believing(point, index, own)
    return point
