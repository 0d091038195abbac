"""Sums of regularizers: exact where a rule is known, iterated where convex, and else split."""

import itertools
import math
from functools import partial

import numpy as np

from mfkit.core.closed_form import ClosedForm
from mfkit.core.regularizer import Prox, Regularizer, SumRule, add
from mfkit.regularizers.entrywise import entrywise_form
from mfkit.regularizers.feasibility import feasible_point
from mfkit.support.arrays import Array, norm
from mfkit.support.derivatives import largest_curvature
from mfkit.support.errors import PartError, UnsupportedError

#: An iterated prox stops when a step moves it by less than this share of its argument's norm.
TOLERANCE = 1e-12
_MOST_ITERATIONS = 20_000


def prox_of_sum(terms: tuple[Regularizer, ...]) -> SumRule:
    """Return the best way that is known to handle the sum of `terms`."""
    if smooth := [term for term in terms if term.linearized]:
        rest = add(term for term in terms if not term.linearized)

        # Add the smooth terms only when it is called: their sum asks this function for its rule.
        def prox_with_smooth(x: Array, step: float) -> Array:
            return prox_by_gradient(add(smooth), rest, x, step)

        return SumRule(prox_with_smooth, (*smooth, *rest.pieces), rest.project)
    splits = [(term, add(terms[:i] + terms[i + 1 :])) for i, term in enumerate(terms)]
    # Try first the splits whose `rest` has an exact prox, and among those a closed form. Dykstra's
    # method applies `rest` last, so any bounds in it then hold exactly.
    splits.sort(key=lambda split: (not split[1].has_exact_prox, not split[1].closed_form(1)))
    for rule in (_own_rule, _with_nonnegativity):
        for term, rest in splits:
            if len(rest.pieces) == 1 and (prox := rule(term, rest)):
                return SumRule(prox)
    pieces = _grouped(terms)
    if not all(term.convex and term.has_prox for term in terms):
        return SumRule(None, pieces, partial(feasible_point, pieces))
    return SumRule(partial(_convex_prox, *splits[0]), pieces)


def _own_rule(term: Regularizer, rest: Regularizer) -> Prox | None:
    return term.prox_with(rest)


def _with_nonnegativity(term: Regularizer, rest: Regularizer) -> Prox | None:
    """Under an even `rest`, a negative entry can do no better than zero: clip it, then shrink."""
    if rest.nonnegative is True and rest.has_prox and entrywise_form(term) == ClosedForm(low=0.0):
        return rest.prox
    if entrywise_form(term) == ClosedForm(low=0.0) and all(map(_is_even, rest.terms)):
        return lambda x, step: np.abs(rest.prox(np.maximum(x, 0), step))
    return None


def _is_even(term: Regularizer) -> bool:
    """Say whether `term` is even: as it declares or, for an entrywise one, by trying it out."""
    if term.even or term.separable != "entry":
        return term.even
    try:
        with np.errstate(all="ignore"):
            at_zero = term.value(np.zeros((1, 1)))
            probes = (np.full((1, 1), size) for size in np.geomspace(1e-8, 1e8, 81))
            return at_zero < math.inf and all(
                at_zero <= term.value(x) == term.value(-x) for x in probes
            )
    except Exception:  # it needs another shape, or has a fault that a solve will report
        return False


def _grouped(terms: tuple[Regularizer, ...]) -> tuple[Regularizer, ...]:
    """Group the terms into few sums that each have an exact prox, the largest group first."""
    for size in range(len(terms) - 1, 1, -1):
        for chosen in itertools.combinations(range(len(terms)), size):
            if (group := add(terms[i] for i in chosen)).has_exact_prox:
                return *add(x for i, x in enumerate(terms) if i not in chosen).pieces, group
    return terms


def _convex_prox(first: Regularizer, second: Regularizer, x: Array, step: float) -> Array:
    """Return the prox of a convex sum, with its bounds and its manifold met exactly."""
    z = _dykstra(first, second, x, step)
    strict = [
        term
        for each in (first, second)
        for term in each.terms
        if term.is_manifold or term.closed_form(1)
    ]
    if all(term.value(z) < math.inf for term in strict):
        return z
    return feasible_point((*first.pieces, *second.pieces), z)


def _dykstra(first: Regularizer, second: Regularizer, x: Array, step: float) -> Array:
    """Return the prox of a convex sum: Dykstra's method, with restarted Nesterov momentum.

    Dykstra's method is a proximal gradient step on the dual variable of `second`, so momentum
    applies to it (Chambolle and Pock).
    """
    target = x.astype(np.float64)
    dual = extrapolated = np.zeros_like(target)
    streak = 0
    for _ in range(_MOST_ITERATIONS):
        after_first = first.prox(target - extrapolated, step)
        z = second.prox(after_first + extrapolated, step)
        gap = after_first - z
        if norm(gap) <= TOLERANCE * max(norm(target), norm(z)):
            # `first` holds only up to the tolerance. If it gave no negative entry, return none.
            return (np.maximum(z, 0) if after_first.min() >= 0 else z).astype(x.dtype)
        dual, change = extrapolated + gap, extrapolated + gap - dual
        streak = streak + 1 if np.vdot(gap, change) > 0 else 0
        extrapolated = dual + streak / (streak + 3) * change
    return feasible_point((*first.pieces, *second.pieces), z.astype(x.dtype))


def prox_by_gradient(smooth: Regularizer, rest: Regularizer, x: Array, step: float) -> Array:
    """Return the prox of ``smooth + rest`` by proximal gradient steps with momentum.

    Solvers never need this: they put `smooth` in the block's model.
    """
    if not (smooth.smooth and smooth.convex and rest.convex):
        raise UnsupportedError(
            f"{add([smooth, rest])!r} has no prox: one is iterated only for convex terms."
        )
    target = x.astype(np.float64)
    z = extrapolated = target
    bound = smooth.lipschitz or largest_curvature(partial(smooth.hessian_product, target), target)
    streak = 0
    for _ in range(_MOST_ITERATIONS):
        length, slope = 1 / (1 + step * bound), smooth.gradient(extrapolated)
        new = rest.prox(
            extrapolated - length * (extrapolated - target + step * slope), step * length
        )
        move = new - extrapolated
        if norm(move) <= TOLERANCE * length * max(norm(target), norm(new)):
            return new.astype(x.dtype)
        if np.vdot(smooth.gradient(new) - slope, move) > 1.01 * bound * np.vdot(move, move):
            bound = 2 * bound or 1 / step
            continue
        streak = streak + 1 if np.vdot(move, new - z) > 0 else 0
        z, extrapolated = new, new + streak / (streak + 3) * (new - z)
    raise PartError(f"the prox of {add([smooth, rest])!r} did not converge.")
