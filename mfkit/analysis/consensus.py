"""The components on which several runs agree, after Kotliar et al., whom `restarts` cites."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfkit.analysis.components import Freedom, aligned
from mfkit.core import Array, UnsupportedError
from mfkit.core.point import Point
from mfkit.core.run.driver import State
from mfkit.core.run.result import Result
from mfkit.core.run.solve import solve
from mfkit.problems.views import Bilinear
from mfkit.support.arrays import unit_rows

# A component's isolation is its mean distance to its nearest neighbours. Their number is this share
# of the number of runs.
_NEIGHBOURS = 0.3
# A component whose isolation is below this is never an outlier, however alike the others are.
_CLOSE = 0.1
# This share of each cluster, the farthest from its middle, is left out of its mean.
_TRIMMED = 0.1

# A consensus whose objective is above the worst run's by this share is no summary of the runs.
_MUCH_WORSE = 0.15


def has_consensus(problem: Any) -> bool:
    """Say whether `problem` has components to agree on, and another factor to refit."""
    groups, pair = getattr(problem, "components", ()), problem.view(Bilinear)
    if not groups or len(groups[0].sides) < 2 or (pair and pair.tied):
        return False
    places = groups[0].places
    return all(x.at == slice(None) and not problem.blocks[x.index].fixed for x in places)


def consensus(problem: Any, results: Sequence[Result], options: dict[str, Any]) -> Result:
    """Refit the rest to the runs' consensus on the last side. `results` has the best first."""
    points = aligned(problem, [problem.as_point(each.factors) for each in results])
    freedom = Freedom(problem, group := problem.components[0], points[0])
    places, values = group.sides[-1], [x.copy() for x in points[0].values]
    runs = np.array([freedom.weighted(point, places) for point in points], np.float64)
    blocks = [problem.blocks[place.index] for place in places]
    free = blocks[0].free if not places[0].axis else slice(None)
    # Only if all sides may change sign are a component and its negative the same.
    signless = not any(problem.blocks[place.index].nonnegative for place in group.places)
    runs[0, free] = _agreed(runs[:, free], signless)
    cuts = np.cumsum([place.of(values).shape[1] for place in places])[:-1]
    for place, part in zip(places, np.split(runs[0], cuts, axis=1), strict=True):
        scales = freedom.scales[place.index]
        np.divide(part, scales, out=place.of(values), where=scales > 0)
    held = [place.index for place in places]
    result = _refitted(problem, problem.feasible(values), held, options)
    worst = results[-1].objective
    if result.objective > worst + _MUCH_WORSE * abs(worst):
        # Above the true rank each run splits the components in its own way, and their means fit
        # badly. So let those move too, just until they fit about as well as the runs do.
        def is_close(state: State) -> bool:
            return state.objective <= worst + _MUCH_WORSE / 2 * abs(worst)

        moved = solve(problem, init=result, **dict[str, Any](options, callback=is_close))
        result = _refitted(problem, problem.as_point(moved.factors), held, options)
    return result


def _refitted(problem: Any, start: Point, held: list[int], options: dict[str, Any]) -> Result:
    rest = problem.holding(start, held)
    try:
        result = solve(rest, init=problem.pack(start), **options)
    except UnsupportedError:  # some solvers only move both factors together
        result = solve(rest, init=problem.pack(start), **dict[str, Any](options, solver="auto"))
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
