"""Centring known arrays that lie far from zero, such as dates, where an intercept can absorb that.

In ``Z @ B @ V + b`` every move of B or V would need a huge move of b, and no solver follows so
narrow a valley. So the problem is solved with Z centred, and only users see the b of their Z.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfkit.problems.terms.operands import Bracket, Known, Product, Unknown

# A column is centred if its mean is this many standard deviations from zero.
_FAR = 1.0


def centred(
    summands: Sequence[Product], is_free: Callable[[Any], bool]
) -> tuple[Sequence[Product], list[tuple[Any, Product]]]:
    """Return the summands with centred arrays, and each intercept with what it has absorbed."""
    shifts = []
    for turned in (False, True):
        seen = [x.T for x in summands] if turned else summands
        intercept: Any = next((x for x in seen if _is_intercept(x, is_free)), None)
        kept, means = _centred_sum(seen) if intercept else (seen, [])
        for each in means:
            shift = Product(each.coefficient / intercept.coefficient, each.operands)
            unknown = intercept.operands[1]
            shifts.append((unknown.key, shift.T if unknown.transposed else shift))
        if means:
            summands = [x.T for x in kept] if turned else kept
    return summands, shifts


def _is_intercept(summand: Product, is_free: Callable[[Any], bool]) -> bool:
    match summand.operands:
        case Known(broadcasts=True), Unknown(key):
            return bool(summand.coefficient) and is_free(key)
    return False


def _centred_sum(summands: Sequence[Product]) -> tuple[list[Product], list[Product]]:
    """Centre the array with which each summand begins. Also return the rows that this takes out."""
    kept, means = [], []
    for summand in summands:
        first, *rest = summand.operands
        rows: list[Product] = []
        if isinstance(first, Bracket):
            inner, rows = _centred_sum(first.summands)
            first = Bracket(tuple(inner))
        elif isinstance(first, Known) and not first.sparse and summand.unknowns():
            mean, spread = first.matrix.mean(0, float), first.matrix.std(0, float)
            far = (np.abs(mean) > _FAR * spread) & (np.ptp(first.matrix, axis=0) > 0)
            if far.any():
                rows = [Product(1.0, (Known((mean * far)[None]),))]
                first = dataclasses.replace(first, matrix=first.matrix - mean * far)
        kept.append(Product(summand.coefficient, (first, *rest)) if rows else summand)
        means += [Product(summand.coefficient * x.coefficient, (*x.operands, *rest)) for x in rows]
    return kept, means
