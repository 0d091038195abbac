"""What each component explains, and one form of the components for each fit."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfkit.analysis.components import Freedom, of_terms
from mfkit.core.point import Point
from mfkit.core.run.result import Result, import_pandas
from mfkit.problems.terms.axes import Components, Place
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.support.arrays import Array, row_norms
from mfkit.support.errors import warn
from mfkit.support.options import check_choice
from mfkit.support.threads import sharded_threads


def explain(problem: Any, result: Result) -> Any:
    """Return the share of each table that each component explains.

    Under the squared loss that is ``1 − loss(with this component alone) / loss(with none)``, where
    offsets and covariates stay in both. Under other losses it is the rise of the loss when this
    component's scores are replaced by their mean, over the rise when all are. Where any rotation is
    as good, as under `L2`, the shares depend on the seed: pass the result through `canonical`
    first.

    Parameters
    ----------
    problem : Problem
        Any problem that is made of terms.
    result : Result
        Its solution.

    Returns
    -------
    pandas.DataFrame
        A row for each component, in the result's order, and a column for each term with data. The
        shares need not sum to 1. Several sets of components are told apart by their factors' names.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.diag([4.0, 3.0]), 2)
    >>> result = mfkit.canonical(problem, mfkit.solve(problem, seed=0))
    >>> mfkit.explain(problem, result)[0].round(2).tolist()
    [0.64, 0.36]
    """
    problem = of_terms("explain", getattr(problem, "_of_means", problem))
    index, shares = explained(problem, problem._point_of(result))
    table = import_pandas("explain").DataFrame(shares, index, list(problem._tables))
    return table.rename_axis(index="component", columns="term")


def explained(problem: Any, point: Point) -> tuple[list[Any], Array]:
    """Return the components' names, and the array of `explain`."""
    groups, positions = problem.components, list(problem._tables.values())
    if not groups:
        raise ValueError("this model has no components, since it has no product of two factors.")
    names, rows = list[Any](), []
    with sharded_threads():
        for group in groups:
            rank = len(group.places[0].of(point))
            name = problem.blocks[group.sides[-1][0].index].name
            names += [f"{name} {k}" for k in range(rank)] if groups[1:] else range(rank)
            rows.append(np.zeros((rank, len(positions))))
            used = {at for place in group.sides[-1] for at in problem._positions[place.index]}
            for column, position in enumerate(positions):
                if position in used:
                    rows[-1][:, column] = _shares(problem.terms[position], groups, group, point)
    return names, np.vstack(rows)


def _shares(
    term: FittedTerm, groups: Sequence[Components], group: Components, point: Point
) -> Array:
    """Return what each of a set of components explains of one term."""
    is_squared, blocks = term.fit.loss.is_squared, term.layout.sides_of

    def places(group: Components) -> list[Place]:
        return [x for x in group.sides[-1 if is_squared else 0] if x.index in blocks]

    def without(point: Point, places: Sequence[Place], which: Any) -> Point:
        values = {place.index: point[place.index].copy() for place in places}
        for x in (place.of(values) for place in places):
            x[which] = 0 if is_squared else x[which].mean(axis=1, keepdims=True)
        return point.replace_many(values)

    def loss(point: Point) -> float:
        return term.measure(point).objective

    # A set of components that this one is chained to, as in U @ S @ V.T, must stay.
    crossing = {(x.index, 1 - x.axis) for x in group.places}
    others = [
        place
        for other in groups
        if other is not group and not crossing & {x[:2] for x in other.places}
        for place in places(other)
    ]
    own = places(group)
    alone = without(point, others, slice(None))
    with_none = loss(without(alone, own, slice(None)))
    masks = np.eye(len(group.places[0].of(point)), dtype=bool)
    if is_squared:
        gains = [with_none - loss(without(alone, own, ~mask)) for mask in masks]
        whole = with_none
    else:
        gains = [loss(without(point, own, mask)) - loss(point) for mask in masks]
        whole = with_none - loss(point)
    return np.asarray(np.array(gains) / (whole or math.inf))


def canonical(problem: Any, result: Result, *, rotation: str | None = None) -> Result:
    """Return a result whose components have a fixed order, sign and scale.

    It has the same predictions, and no higher objective. The largest component comes first, its
    loadings lean to the positive side, and they have a length of 1 in the problem's weights. Where
    any rotation is as good, the components lie on principal axes. Only what the regularizers and
    the known components leave free is changed.

    Parameters
    ----------
    problem : Problem
        Any problem that is made of terms.
    result : Result
        Its solution.
    rotation : {"varimax"}, default=None
        "varimax" turns the components on from there, so that each has a few large loadings.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.array([[3.0, 4.0], [6.0, 8.0]]), 1)
    >>> mfkit.canonical(problem, mfkit.solve(problem)).factors.right.round(3)
    array([[0.6, 0.8]])
    """
    if rotation is not None:
        check_choice("rotation", rotation, ["varimax"])
    if hasattr(problem, "_of_means"):  # its priors leave nothing free, and it orders its components
        problem._of_means._point_of(result)
        if rotation:
            warn("the components were not turned, since the learned priors leave no rotation free.")
        return result
    problem = of_terms("canonical", problem)
    with sharded_threads():
        point, rotated = problem.balanced(problem._point_of(result)), False
        for group in problem.components:
            if (freedom := Freedom(problem, group, point)).free.any():
                point = _on_axes(freedom, point, rotation) if freedom.rotates else point
                point, rotated = _in_order(freedom, point), rotated or freedom.rotates
        objective = min(problem.evaluate(point).objective, result.objective)
    if rotation and not rotated:
        warn("the components were not turned, since the regularizers leave no rotation free.")
    return dataclasses.replace(result, factors=problem.pack(point), objective=objective)


def _on_axes(freedom: Freedom, point: Point, rotation: str | None) -> Point:
    def side(at: int) -> Array:
        return np.asarray(freedom.weighted(point, freedom.group.sides[at])[freedom.free])

    if freedom.stretches:  # any mixing is as good, so make the loadings orthonormal
        vectors, values, _ = np.linalg.svd(side(-1), full_matrices=False)
        if len(values) == len(vectors) and values[-1] > 1e-7 * values[0]:
            point = freedom.changed(point, freedom.on_side((vectors / values).T))
    both = (side(0) @ side(0).T) @ (side(-1) @ side(-1).T)
    point = freedom.changed(point, freedom.turned(np.linalg.eigh(both + both.T)[1].T))
    return freedom.changed(point, freedom.turned(_varimax(side(-1).T).T)) if rotation else point


def _varimax(loadings: Array) -> Array:
    """Return the rotation that maximises the variance of the squared loadings (Kaiser, 1958)."""
    rotation, best = np.eye(loadings.shape[1]), 0.0
    for _ in range(1000):
        turned = loadings @ rotation
        left, values, right = np.linalg.svd(
            loadings.T @ (turned**3 - turned * np.mean(turned**2, axis=0))
        )
        rotation, before, best = left @ right, best, values.sum()
        if best <= before * (1 + 1e-13):
            break
    return rotation


def _in_order(freedom: Freedom, point: Point) -> Point:
    """Fix the scale, the sign and the order of each free component."""
    count = len(sides := freedom.group.sides)

    def side(at: int) -> Array:
        return np.asarray(freedom.weighted(point, sides[at])[freedom.free])

    for carrier in (
        () if freedom.is_tied else range(count)
    ):  # the first side that can carry the scale
        norms = [np.where((x := row_norms(side(at))[:, 0]) > 0, x, 1) for at in range(count)]
        scales = [(math.prod(norms) if at == carrier else 1) / x for at, x in enumerate(norms)]
        if scaled := freedom.tried(point, [np.diag(x) for x in scales]):
            point = scaled
            break
    for at in range(count > 1, count):
        point = freedom.with_signs(point, np.sum(side(at) ** 3, axis=1), at, 0)
    sizes = np.prod([row_norms(side(at))[:, 0] for at in range(count)], axis=0)
    order = np.eye(len(sizes))[np.argsort(-sizes, kind="stable")]
    return freedom.tried(point, freedom.turned(order)) or point
