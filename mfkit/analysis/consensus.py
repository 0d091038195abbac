"""The components on which several runs agree, after Kotliar et al., whom `restarts` cites."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfkit.core import Array, Problem, UnsupportedError
from mfkit.core.run.result import Result
from mfkit.core.run.solve import solve
from mfkit.problems.two_factor import TwoFactorProblem
from mfkit.support.arrays import unit_rows

# A component's isolation is its mean distance to its nearest neighbours. Their number is this share
# of the number of runs.
_NEIGHBOURS = 0.3
# A component whose isolation is below this is never an outlier, however alike the others are.
_CLOSE = 0.1
# This share of each cluster, the farthest from its middle, is left out of its mean.
_TRIMMED = 0.1


def has_consensus(problem: Problem) -> bool:
    """Say whether `problem` has components to agree on, and another factor to refit."""
    return (
        isinstance(problem, TwoFactorProblem)
        and not problem.tied
        and not any(block.fixed for block in problem.blocks)
    )


def consensus(problem: Problem, results: Sequence[Result], options: dict[str, Any]) -> Result:
    """Refit the left factor to the runs' consensus. `results` has the best first."""
    left, right = problem.blocks
    runs = np.array([right.take(result.factors[1]) for result in results], np.float64)
    dtype = results[0].factors[1].dtype
    # Only if both factors may change sign are a component and its negative the same.
    signless = not (left.nonnegative or right.nonnegative)
    agreed = right.fill(right.project(_agreed(runs, signless).astype(dtype)))
    known = dataclasses.replace(right, pinned=dict(enumerate(agreed)))
    start = results[0].factors[0], agreed
    refit = problem.with_blocks([left, known])
    try:
        result = solve(refit, init=start, **options)
    except UnsupportedError:  # some solvers only move both factors together
        limits = {name: value for name, value in options.items() if name != "solver"}
        result = solve(refit, "auto", init=start, **limits)
    # The penalty of a fixed factor does not count, but here it must, to compare with the runs.
    objective = problem.evaluate(problem.as_point(result.factors)).objective
    return dataclasses.replace(result, objective=objective)


def _agreed(runs: Array, signless: bool) -> Array:
    """Return the mean of each cluster of components, in the order and scale of the first run.

    `runs` has shape (count, rank, length). Kotliar et al. take medians, of a hundred runs. Once the
    outliers are gone, the mean of a few runs is the more precise. A run's weight in it falls
    evenly with its place, from `count` for the best to 1 for the worst.
    """
    from scipy.optimize import linear_sum_assignment

    count, rank, length = runs.shape
    best, units = runs[0], unit_rows(runs.reshape(-1, length))
    if signless:
        cosines = units @ unit_rows(best).T
        nearest = cosines[np.arange(len(units)), np.abs(cosines).argmax(axis=1)]
        units[nearest < 0] *= -1
    weights = np.repeat(np.arange(count, 0, -1.0), rank)[units.any(axis=1)]
    units = units[units.any(axis=1)]
    if not len(units):
        return np.asarray(best)
    kept = _inliers(units, count, rank)
    means = unit_rows(_cluster_means(units[kept], weights[kept], rank))
    places, chosen = linear_sum_assignment(unit_rows(best) @ means.T, maximize=True)
    agreed, sizes = best.copy(), np.linalg.norm(best, axis=1, keepdims=True)
    agreed[places] = means[chosen] * np.where(sizes > 0, sizes, sizes.mean())[places]
    return np.asarray(agreed)


def _inliers(units: Array, count: int, rank: int) -> Array:
    """Mark the components whose isolation is no outlier by Tukey's rule for box plots."""
    distances = np.sqrt(np.maximum(2 - 2 * units @ units.T, 0))
    neighbours = max(round(_NEIGHBOURS * count), 1)
    if len(units) <= max(neighbours, rank):
        return np.ones(len(units), bool)
    isolation = np.sort(distances, axis=1)[:, 1 : neighbours + 1].mean(axis=1)
    low, high = np.quantile(isolation, [0.25, 0.75])
    return np.asarray(isolation <= max(high + 1.5 * (high - low), _CLOSE))


def _cluster_means(units: Array, weights: Array, rank: int) -> Array:
    from sklearn.cluster import KMeans

    count = min(rank, len(np.unique(units.round(6), axis=0)))
    labels = KMeans(count, n_init=30, random_state=0).fit_predict(units)
    means = []
    for members in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        closeness = units[members] @ units[members].mean(axis=0)
        central = members[np.argsort(closeness)[round(_TRIMMED * len(members)) :]]
        means.append(weights[central] @ units[central])
    return np.array(means)
