"""Coordinate ascent on the evidence bound: each factor in turn, then the priors and the noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import Array, Budget, OuterLoop, Point, Problem
from mfkit.problems import Evidence
from mfkit_bayes.pruning import pruned
from mfkit_bayes.rotation import rotated

# The priors stay as they are for this many sweeps, in which the components find the data's signal.
_WARM_UP = 3
# A prior variance stops shrinking once the data has this share of its precision, so it can recover.
_LEAST_SHARE = 1e-4
# Components are pruned once a sweep gains less than this for each entry. A failed try is followed
# by this many sweeps without one.
_SLOW, _PAUSE = 1e-4, 10


@dataclass
class _State:
    count: int = 0
    next_pruning: int = 0


@dataclass(frozen=True, repr=False)
class Variational(OuterLoop):
    """The solver "variational", under which the evidence bound never falls.

    It first tries a bold sweep, which renews the covariances' axes and takes MacKay's step on the
    prior variances. Where that fails it takes a safe one. Then it mixes the components as well as
    it can, without which the bound rises slowly, and components are slow to find their tables.

    References
    ----------
    J. Luttinen and A. Ilin. Transformations in variational Bayesian factor analysis to speed up
    learning. Neurocomputing 73(7–9), 2010.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Bayesian(mfkit.Factorization(np.random.default_rng(0).random((9, 5)), 2))
    >>> mfkit.solve(problem, "variational", seed=0).solver
    'Variational()'
    """

    requires = (Evidence,)

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        return _State()

    def settled(self, state: _State) -> bool:
        return state.count > _WARM_UP

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        view, before = Evidence.required(problem), problem.evaluate(point).objective
        state.count += 1
        sweeps = (_swept(view, point, state.count, bold=bold) for bold in (True, False))
        new = next((x for x in sweeps if problem.evaluate(x).objective <= before), point)
        now, entries = problem.evaluate(new).objective, sum(x.counts.sum() for x in view.tables)
        is_slow = state.count > _WARM_UP and before - now < _SLOW * entries
        is_due = is_slow and view.learns and state.count >= state.next_pruning
        # Sweeps keep a component that fits a streak of noise, even if the bound is higher without.
        if is_due and (fewer := pruned(view, new)) is not new:
            fewer = _swept(view, _swept(view, fewer, state.count), state.count)
            if problem.evaluate(fewer).objective < now:
                return fewer
            state.next_pruning = state.count + _PAUSE
        return new


def _swept(view: Evidence, point: Point, count: int, *, bold: bool = True) -> Point:
    """Make sweep number `count`.

    Unless it is `bold`, each of its steps is sure to raise the bound.
    """
    is_warm = count > _WARM_UP
    for index in view.order:
        adapts = view.learns and bold and count > 1 and (is_warm or index in view.offsets)
        point = _improved(view, point, index, bold=bold, adapts=adapts)
    if not view.learns:
        return point
    for group in view.groups if is_warm else ():
        point = rotated(view, point, group)
    for index in view.order if is_warm else view.offsets:
        point = view.believing(point, index, _with_best_prior(view, point, index))
    return view.with_best_noise(point) if count > 1 else point


def _improved(view: Evidence, point: Point, index: int, *, bold: bool, adapts: bool) -> Point:
    """Return the point with a better posterior of one factor."""
    own, local, units = view.belief(point, index), view.local(point, index), view.units[index]
    variances, basis = own.prior[:, 0], own.basis
    tables = [(x, side) for x in view.tables for side in (0, 1) if index in x.uses[side]]
    if adapts:  # MacKay's step: the means' squares, over the number of them that the data decides
        whole, unsure = (each.diagonal() for each in own.sums(units))
        decided = np.maximum(len(units) - unsure / variances, 1e-300)
        least = _LEAST_SHARE * len(units) / np.maximum(local.gram.diagonal(), 1e-300)
        lowest = np.minimum(variances, np.maximum(least, variances / 10))
        variances = np.clip((whole - unsure) / decided, lowest, 10 * variances)
    if bold:
        roots = np.sqrt(variances)[:, None]
        # Where rows lack a table, a component that only that table has must keep its own axis.
        may_lack = not view.learns or not all(x.totals[side].all() for x, side in tables)
        if len(tables) > 1 and may_lack:
            basis = roots * np.eye(len(roots))
        elif view.learns:
            basis = roots * np.linalg.eigh(roots * local.gram * roots.T)[1]
    precisions = 1 / np.outer(variances, units)
    spreads = 1 / (local.curvatures(basis) + basis.T**2 @ precisions)
    slope = local.gradient() + precisions * (own.mean - own.prior[:, 1:])
    has_few_gaps = all(x.data.known_share > 0.75 for x, _ in tables)
    if bold and view.learns and local.by_columns and has_few_gaps:
        move = -basis @ (spreads * (basis.T @ slope))  # this is then nearly Newton's step
    else:
        move = _solved(local, precisions, basis, spreads, slope, 2 if view.learns else 100)
    prior = np.c_[variances, own.prior[:, 1]]
    own = own._replace(mean=own.mean + move, basis=basis, spreads=spreads, prior=prior)
    return view.believing(point, index, own)


def _solved(
    local: Any, precisions: Array, basis: Array, spreads: Array, slope: Array, steps: int
) -> Array:
    """Return the means' move, by conjugate gradients that the covariances precondition."""
    axis = 0 if local.by_columns else None
    move, direction, size, first = 0 * slope, 0 * slope, np.inf, None
    for _ in range(steps if local.by_columns else 5 * steps):
        descent = -basis @ (spreads * (basis.T @ slope))
        before, size = size, -np.sum(slope * descent, axis=axis)
        first = size if first is None else first
        if np.all(size <= (1e-6 if steps < 10 else 1e-22) * first):
            break
        direction = descent + _ratio(size, before) * direction
        image = local.hessian_product(direction) + precisions * direction
        length = _ratio(size, np.sum(direction * image, axis=axis))
        move, slope = move + length * direction, slope + length * image
    return move


def _ratio(a: Any, b: Any) -> Any:
    return np.divide(a, b, out=np.zeros_like(a), where=b > 0)


def _with_best_prior(view: Evidence, point: Point, index: int) -> Any:
    own, units = view.belief(point, index), view.units[index]
    if index in view.offsets and len(units) > 1:
        centre = np.average(own.mean, axis=1, weights=1 / units)
        own = own._replace(prior=np.c_[own.prior[:, 0], centre])
    return own._replace(prior=np.c_[own.sums(units)[0].diagonal() / len(units), own.prior[:, 1]])
