"""A third-party regularizer: each component is nonnegative, and rises to one peak, then falls."""

import numpy as np
from scipy.optimize import isotonic_regression

import mfkit


def nearest_unimodal(row):
    """Try each place for the peak: fit a rising run before it, and a falling run after."""
    fits = []
    for cut in range(len(row)):
        rising = isotonic_regression(row[:cut]).x if cut else []
        falling = isotonic_regression(row[cut:], increasing=False).x
        fits.append(np.maximum(np.concatenate([rising, falling]), 0))
    return min(fits, key=lambda fit: np.sum((fit - row) ** 2))


class Unimodal(mfkit.Regularizer):
    separable = "component"  # optional: it lets HALS work on one component at a time

    def value(self, x):
        steps = np.diff(x)
        has_fallen = np.logical_or.accumulate(steps < 0, axis=1)
        return np.inf if x.min() < 0 or (has_fallen & (steps > 0)).any() else 0.0

    def prox(self, x, step):
        return np.array([nearest_unimodal(row) for row in x])


@mfkit.hookimpl
def mfkit_regularizers():
    return {"unimodal": Unimodal}
