"""The mixing of components that raises the bound most.

It changes no prediction, nor its variance.
"""

from collections.abc import Sequence

import numpy as np

from mfkit.core import Array, Point
from mfkit.problems import Evidence

_STEPS = 15


def rotated(view: Evidence, point: Point, group: Sequence[Sequence[int]]) -> Point:
    """Mix one side by a matrix and the other by its inverse transpose, and rescale the priors."""
    sums = [
        [(len(view.units[i]), view.belief(point, i).sums(view.units[i])[0]) for i in side]
        for side in group
    ]
    # Give each component a variance of 1 on the first side, which fixes its scale.
    count, first = sums[0][0]
    scales = np.sqrt(first.diagonal() / count)
    sums = [
        [(n, x * np.outer(scales, scales) ** sign) for n, x in side]
        for side, sign in zip(sums, (-1, 1), strict=True)
    ]
    mixing = _best_mixing(sums) / scales
    for side, matrix in zip(group, (mixing, np.linalg.inv(mixing).T), strict=True):
        for index in side:
            own = view.belief(point, index)
            prior = np.c_[matrix**2 @ own.prior[:, 0], own.prior[:, 1]]
            own = own._replace(mean=matrix @ own.mean, basis=matrix @ own.basis, prior=prior)
            point = view.believing(point, index, own)
    return point


def _best_mixing(sums: list[list[tuple[int, Array]]]) -> Array:
    """Minimise the priors' cost, given each factor's length and second moments, by side."""
    from scipy.optimize import minimize  # slow to import

    rank = len(sums[0][0][1])
    if len(sums[0]) == len(sums[1]) == 1:  # then the best one makes both sides' moments diagonal
        root = np.linalg.cholesky(sums[0][0][1] / sums[0][0][0])
        return np.asarray(np.linalg.eigh(root.T @ sums[1][0][1] @ root)[1].T @ np.linalg.inv(root))
    excess = sum(n for n, _ in sums[1]) - sum(n for n, _ in sums[0])
    # The cost's curvature in each entry differs by orders of magnitude, so that is scaled out.
    ratios = [sum(n * x.diagonal() / x.diagonal()[:, None] for n, x in side) for side in sums]
    steps = (ratios[0] + np.transpose(ratios[1])) ** -0.5

    def cost(flat: Array) -> tuple[float, Array]:
        mixing = np.eye(rank) + steps * flat.reshape(rank, rank)
        inverse = np.linalg.inv(mixing).T
        total = excess * np.linalg.slogdet(mixing)[1]
        slopes = np.zeros((2, rank, rank))
        for side, matrix, slope in zip(sums, (mixing, inverse), slopes, strict=True):
            for count, moments in side:
                variances = np.sum((product := matrix @ moments) * matrix, axis=1)
                total += count / 2 * np.log(variances).sum()
                slope += count * product / variances[:, None]
        gradient = excess * inverse + slopes[0] - inverse @ slopes[1].T @ inverse
        return total, (steps * gradient).ravel()

    options = {"maxiter": _STEPS, "maxcor": 5}
    found = minimize(cost, np.zeros(rank**2), jac=True, method="L-BFGS-B", options=options)
    return np.asarray(np.eye(rank) + steps * found.x.reshape(rank, rank))
