"""Sums of regularizers: exact where a term knows how, iterated where convex, else refused."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from mfkit.core.regularizer import Prox, Regularizer, Sum, add
from mfkit.support.arrays import Array, norm
from mfkit.support.derivatives import largest_curvature
from mfkit.support.errors import PartError, UnsupportedError

#: An iterated prox stops when its two halves agree to this, relative to the norm of its argument.
TOLERANCE = 1e-12
_MOST_ITERATIONS = 100_000


def prox_of_sum(terms: tuple[Regularizer, ...]) -> tuple[Prox, bool]:
    """Return the prox of the sum of `terms`, and whether it is a formula and not an iteration."""
    if smooth := [term for term in terms if term.linearized]:
        rest = add(term for term in terms if not term.linearized)
        return partial(prox_by_gradient, add(smooth), rest), False
    # An exact `rest` comes first, and among those one with bounds, which then hold exactly.
    splits = sorted(
        _splits(terms), key=lambda split: (not _exact(split[1]), not split[1].closed_form(1))
    )
    for term, rest in splits:
        if prox := term.prox_with(rest):
            return prox, _exact(rest)
    if all(term.convex for term in terms):
        return partial(_dykstra, *splits[0]), False
    culprits = ", ".join(repr(term) for term in terms if not term.convex)
    raise UnsupportedError(
        f"no exact prox is known for {' + '.join(map(repr, terms))}, and it cannot be iterated "
        f"because {culprits} is not declared convex. Write the sum as one Regularizer with its "
        "own prox."
    )


def _splits(terms: tuple[Regularizer, ...]) -> Iterator[tuple[Regularizer, Regularizer]]:
    """Yield each term with the sum of the others, where that sum has a prox."""
    for i, term in enumerate(terms):
        with suppress(UnsupportedError):
            yield term, add(terms[:i] + terms[i + 1 :])


def _exact(regularizer: Regularizer) -> bool:
    return not isinstance(regularizer, Sum) or regularizer.exact


def _dykstra(first: Regularizer, second: Regularizer, x: Array, step: float) -> Array:
    """Return the prox of a convex sum: Dykstra's method, with restarted Nesterov momentum.

    Dykstra's method is a proximal gradient step on the dual variable of `second`, so momentum
    applies to it (Chambolle and Pock).
    """
    target = x.astype(np.float64)
    dual = ahead = np.zeros_like(target)
    streak = 0
    for _ in range(_MOST_ITERATIONS):
        half = first.prox(target - ahead, step)
        z = second.prox(half + ahead, step)
        gap = half - z
        if norm(gap) <= TOLERANCE * max(norm(target), norm(z)):
            return z.astype(x.dtype)
        dual, change = ahead + gap, ahead + gap - dual
        streak = streak + 1 if np.vdot(gap, change) > 0 else 0
        ahead = dual + streak / (streak + 3) * change
    raise PartError(
        f"the prox of {first!r} + {second!r} did not converge. Do the constraints have a point "
        "in common?"
    )


def prox_by_gradient(smooth: Regularizer, rest: Regularizer, x: Array, step: float) -> Array:
    """Return the prox of ``smooth + rest`` by proximal gradient steps with momentum.

    Solvers never need this: they put `smooth` in the block's model.
    """
    if not (smooth.smooth and smooth.convex and rest.convex):
        raise UnsupportedError(
            f"{add([smooth, rest])!r} has no prox: one is iterated only for convex terms."
        )
    target = x.astype(np.float64)
    z = ahead = target
    bound = smooth.lipschitz or largest_curvature(partial(smooth.hessian_product, target), target)
    streak = 0
    for _ in range(_MOST_ITERATIONS):
        length, slope = 1 / (1 + step * bound), smooth.gradient(ahead)
        new = rest.prox(ahead - length * (ahead - target + step * slope), step * length)
        pull = new - ahead
        if norm(pull) <= TOLERANCE * length * max(norm(target), norm(new)):
            return new.astype(x.dtype)
        if np.vdot(smooth.gradient(new) - slope, pull) > 1.01 * bound * np.vdot(pull, pull):
            bound = 2 * bound or 1 / step
            continue
        streak = streak + 1 if np.vdot(pull, new - z) > 0 else 0
        z, ahead = new, new + streak / (streak + 3) * (new - z)
    raise PartError(f"the prox of {add([smooth, rest])!r} did not converge.")
