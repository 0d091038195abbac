"""Sums of regularizers: exact where a term knows how, iterated where convex, else refused."""

import functools
import math
import operator
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from mfkit.core.arrays import Array, epsilon, norm
from mfkit.core.closed_form import ClosedForm
from mfkit.core.derivatives import largest_curvature
from mfkit.core.errors import PartError, UnsupportedError, call_part
from mfkit.core.regularizer import Free, Prox, Regularizer, Separable

#: An iterated prox stops when its two halves agree to this, relative to the norm of its argument.
TOLERANCE = 1e-12
_MOST_ITERATIONS = 100_000


def add(regularizers: Iterable[Regularizer]) -> Regularizer:
    """Return the sum of any number of regularizers."""
    terms = tuple(term for regularizer in regularizers for term in regularizer.terms)
    if len(terms) > 1:
        return Sum(terms)
    return terms[0] if terms else Free()


class Sum(Regularizer):
    """What ``a + b`` returns. `exact` says whether its prox is a formula or is iterated."""

    def __init__(self, terms: tuple[Regularizer, ...]) -> None:
        self._terms = terms
        self.convex = all(term.convex for term in terms)
        self.homogeneous = all(term.homogeneous for term in terms)
        self.smooth = all(term.smooth for term in terms)
        kinds: list[Separable] = ["entry", "component", "embedding", "factor"]
        self.separable = next(per for per in kinds if all(term.separates(per) for term in terms))
        self.is_manifold = any(term.is_manifold for term in terms)
        bounds = [term.lipschitz for term in terms if term.lipschitz is not None]
        self.lipschitz = sum(bounds) if len(bounds) == len(terms) else None
        self._prox, self.exact = self._find_prox()

    def _splits(self) -> Iterator[tuple[Regularizer, Regularizer]]:
        """Yield each term with the sum of the others, where that sum has a prox."""
        for i, term in enumerate(self.terms):
            with suppress(UnsupportedError):
                yield term, add(self.terms[:i] + self.terms[i + 1 :])

    def _find_prox(self) -> tuple[Prox, bool]:
        if any(term.linearized for term in self.terms):
            rest = add(term for term in self.terms if not term.linearized)
            return functools.partial(self._prox_with_smooth, rest), False
        # An exact `rest` comes first, and among those one with bounds, which then hold exactly.
        splits = sorted(
            self._splits(), key=lambda split: (not _exact(split[1]), not split[1].closed_form(1))
        )
        for term, rest in splits:
            if prox := term.prox_with(rest):
                return prox, _exact(rest)
        if self.convex:
            return functools.partial(_dykstra, *splits[0]), False
        culprits = ", ".join(repr(term) for term in self.terms if not term.convex)
        raise UnsupportedError(
            f"no exact prox is known for {self!r}, and it cannot be iterated because {culprits} "
            "is not declared convex. Write the sum as one Regularizer with its own prox."
        )

    def _prox_with_smooth(self, rest: Regularizer, x: Array, step: float) -> Array:
        return prox_by_gradient(add(t for t in self.terms if t.linearized), rest, x, step)

    @property
    def terms(self) -> tuple[Regularizer, ...]:
        return self._terms

    def value(self, x: Array) -> float:
        return sum(self._value_of(term, x) for term in self.terms)

    def _value_of(self, term: Regularizer, x: Array) -> float:
        value = float(call_part(term, term.value, x))
        if value == math.inf and not self.exact:
            # An iterated prox meets all but one of its constraints only to a tolerance.
            nearest = term.project(x)
            if norm(nearest - x) <= math.sqrt(epsilon(x.dtype)) * norm(x):
                return term.value(nearest)
        return value

    def prox(self, x: Array, step: float) -> Array:
        return self._prox(x, step)

    def closed_form(self, length: int) -> ClosedForm | None:
        forms = [form for term in self.terms if (form := term.closed_form(length))]
        return functools.reduce(ClosedForm.plus, forms) if len(forms) == len(self.terms) else None

    def relaxed(self, tightness: float, shape: tuple[int, int]) -> Regularizer:
        terms = tuple(term.relaxed(tightness, shape) for term in self.terms)
        return self if all(map(operator.is_, terms, self.terms)) else add(terms)

    def active_manifold(self, x: Array) -> Any:
        manifolds = [term.active_manifold(x) for term in self.terms if not term.smooth]
        if any(manifold is None for manifold in manifolds):
            return None
        if len(manifolds) > 1 and not all(hasattr(each, "__and__") for each in manifolds):
            return None
        return functools.reduce(operator.and_, manifolds or [Free().active_manifold(x)])

    def gradient(self, x: Array) -> Array:
        return functools.reduce(np.add, (term.gradient(x) for term in self.terms))

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return functools.reduce(np.add, (term.hessian_product(x, direction) for term in self.terms))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sum) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(self.terms)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sum, (self.terms,)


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
