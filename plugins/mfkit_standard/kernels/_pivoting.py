"""Compiled block principal pivoting for quadratics with bounds (Júdice and Pires; Kim and Park)."""

import math
from typing import Any

import numpy as np

from mfkit.compiled import inline, kernel
from mfkit.core import Array

# Where a variable is: held at its lower bound, free, or held at its upper bound.
_LOW, _FREE, _HIGH = -1, 0, 1
# After this many exchanges of all wrong variables that bring no progress, only one variable is
# exchanged at a time. That rule is slower, but cannot cycle in exact arithmetic.
_TRIES = 3


@inline
def _factorize(gram: Array, free: Array, count: int, added: Array, factor: Array) -> None:
    """Write the Cholesky factor of `gram`, restricted to the indices ``free[:count]``.

    `added` is what was added to the diagonal. In exact arithmetic no pivot is smaller, so one that
    is far smaller is rounding error.
    """
    for i in range(count):
        for j in range(i + 1):
            total = gram[free[i], free[j]]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = total / factor[j, j]
            else:
                # Such a pivot means that this variable depends on the earlier ones. The whole
                # diagonal entry replaces it, which keeps the solution small.
                sound = total > added[free[i]] / 2
                factor[i, i] = math.sqrt(total if sound else gram[free[i], free[i]])


@inline
def _substitute(factor: Array, count: int, y: Array) -> None:
    """Overwrite `y` with the solution of ``factor @ factor.T @ solution = y``."""
    for i in range(count):
        total = y[i]
        for k in range(i):
            total -= factor[i, k] * y[k]
        y[i] = total / factor[i, i]
    for i in range(count - 1, -1, -1):
        solved = y[i] = y[i] / factor[i, i]
        for k in range(i):
            y[k] -= factor[i, k] * solved


@inline
def _slope(gram: Array, x: Array, b: float, k: int) -> float:
    """Return entry `k` of the gradient ``gram @ x − b``."""
    total = -b
    for j in range(len(x)):
        total += gram[k, j] * x[j]
    return total


@kernel
def solve(
    grams: Array,
    diagonals: Array,
    cross: Array,
    low: float,
    high: float,
    values: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Minimise ``½xᵀGx − bᵀx`` within [low, high] for the columns `start` to `stop`, into `out`.

    b is a column of `cross`. `grams` and `diagonals` have one item for all columns or one for each,
    and G is their sum. The first guess of which variables lie at a bound is read from `values`.
    """
    rank = len(values)
    gram = np.empty((rank, rank))
    factor, x, y = np.empty((rank, rank)), np.empty(rank), np.empty(rank)
    sides, wanted, free = np.empty(rank, np.intp), np.empty(rank, np.intp), np.empty(rank, np.intp)
    # `factor` is valid for ``free[:factored]``. The next column can often reuse it.
    factored = -1
    for column in range(start, stop):
        if column == start or len(grams) > 1:
            given, factored = grams[column % len(grams)], -1
            for k in range(rank):
                for j in range(rank):
                    gram[k, j] = given[k, j]
                gram[k, k] += diagonals[column % len(grams), k]
        for k in range(rank):
            value = values[k, column]
            sides[k] = _LOW if value <= low else _HIGH if value >= high else _FREE
        fewest, tries = rank + 1, _TRIES
        # Rounding can make a degenerate column cycle. It is nearly solved by then, so cap the loop.
        for _ in range(100 + 20 * rank):
            count: Any = np.intp(0)  # a literal 0 would compile each helper twice
            same = True
            for k in range(rank):
                x[k] = low if sides[k] == _LOW else high if sides[k] == _HIGH else 0.0
                if sides[k] == _FREE:
                    same = same and count < factored and free[count] == k
                    free[count] = k
                    count += 1
            if not same:
                _factorize(gram, free, count, diagonals[column % len(grams)], factor)
                factored = count
            for i in range(count):
                y[i] = -_slope(gram, x, cross[free[i], column], free[i])
            _substitute(factor, count, y)
            for i in range(count):
                x[free[i]] = y[i]

            wrong, last = 0, 0
            for k in range(rank):
                if sides[k] == _FREE:
                    wanted[k] = _LOW if x[k] < low else _HIGH if x[k] > high else _FREE
                else:
                    b = cross[k, column]
                    inward = sides[k] * _slope(gram, x, b, k) > 1e-14 * abs(b)
                    wanted[k] = _FREE if inward else sides[k]
                if wanted[k] != sides[k]:
                    wrong, last = wrong + 1, k
            if wrong == 0:
                break
            fewest, tries = (wrong, _TRIES) if wrong < fewest else (fewest, tries - 1)
            for k in range(rank):
                if tries >= 0 or k == last:
                    sides[k] = wanted[k]
        for k in range(rank):
            out[k, column] = min(max(x[k], low), high)
