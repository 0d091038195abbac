"""The components on which several runs agree (Kotliar et al.)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfkit.core import Array, Problem
from mfkit.core.run.result import Result
from mfkit.core.run.solve import solve
from mfkit.problems.two_factor import TwoFactorProblem
from mfkit.support.arrays import unit_rows

# A component's isolation is its mean distance to this many neighbours for each run.
_NEIGHBOURS = 0.3
# This share of each cluster, the farthest from its middle, has no vote.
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
    agreed = right.fill(right.project(_agreed(runs, right.nonnegative).astype(dtype)))
    known = dataclasses.replace(right, pinned=dict(enumerate(agreed)))
    start = results[0].factors[0], agreed
    result = solve(problem.with_blocks([left, known]), init=start, **options)
    # The penalty of a fixed factor does not count, but here it must, to compare with the runs.
    objective = problem.evaluate(problem.as_point(result.factors)).objective
    return dataclasses.replace(result, objective=objective)


def _agreed(runs: Array, nonnegative: bool) -> Array:
    """Return the mean of each cluster of components, in the order and scale of the first run.

    `runs` has shape (count, rank, length). Kotliar et al. take medians, of a hundred runs. Once the
    outliers are gone, the mean of a few runs is the more precise. A run's vote in it falls evenly
    with its place, from `count` for the best to 1.
    """
    from scipy.optimize import linear_sum_assignment

    count, rank, length = runs.shape
    best, units = runs[0], unit_rows(runs.reshape(-1, length))
    if not nonnegative:  # a component and its negative are the same
        cosines = units @ unit_rows(best).T
        nearest = cosines[np.arange(len(units)), np.abs(cosines).argmax(axis=1)]
        units[nearest < 0] *= -1
    votes = np.repeat(np.arange(count, 0, -1.0), rank)[units.any(axis=1)]
    units = units[units.any(axis=1)]
    if not len(units):
        return np.asarray(best)
    kept = _inliers(units, count, rank)
    means = unit_rows(_cluster_means(units[kept], votes[kept], rank))
    places, chosen = linear_sum_assignment(unit_rows(best) @ means.T, maximize=True)
    agreed, sizes = best.copy(), np.linalg.norm(best, axis=1, keepdims=True)
    agreed[places] = means[chosen] * np.where(sizes > 0, sizes, sizes.mean())[places]
    return np.asarray(agreed)


def _inliers(units: Array, count: int, rank: int) -> Array:
    """Mark the components whose isolation lies within Tukey's upper fence."""
    distances = np.sqrt(np.maximum(2 - 2 * units @ units.T, 0))
    neighbours = max(round(_NEIGHBOURS * count), 1)
    if len(units) <= max(neighbours, rank):
        return np.ones(len(units), bool)
    isolation = np.sort(distances, axis=1)[:, 1 : neighbours + 1].mean(axis=1)
    low, high = np.quantile(isolation, [0.25, 0.75])
    return np.asarray(isolation <= max(high + 1.5 * (high - low), 0.1))


def _cluster_means(units: Array, votes: Array, rank: int) -> Array:
    from sklearn.cluster import KMeans

    count = min(rank, len(np.unique(units.round(6), axis=0)))
    labels = KMeans(count, n_init=30, random_state=0).fit_predict(units)
    means = []
    for members in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        closeness = units[members] @ units[members].mean(axis=0)
        central = members[np.argsort(closeness)[round(_TRIMMED * len(members)) :]]
        means.append(votes[central] @ units[central])
    return np.array(means)
