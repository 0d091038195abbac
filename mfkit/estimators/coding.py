"""What is behind every `transform`: the embeddings of rows, given the components.

As in dictionary learning, finding these embeddings is called coding the rows.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from mfkit.core.outer_loop import OuterLoop
from mfkit.core.point import Point
from mfkit.core.run.refit import refit
from mfkit.problems.factorization import Factorization
from mfkit.problems.terms.problem import TermsProblem
from mfkit.support.arrays import Array, inner

MAX_ITER = 1000


class Coded(NamedTuple):
    """All `factors` of a problem whose rows were coded, and the iterations that it took."""

    factors: Any
    n_iter: int


def encode(
    problem: TermsProblem, start: Point | None = None, loop: OuterLoop | None = None
) -> Coded:
    """Solve for the blocks that are not fixed, until each row has converged by itself.

    The start is not random, so the same rows always get the same embeddings.
    """
    moving = [index for index, block in enumerate(problem.blocks) if not block.fixed]
    start = start or problem.feasible(row_start(problem))
    found = refit(problem, start, moving=moving, max_iter=MAX_ITER, loop=loop)
    if found.unfinished:
        message = (
            f"Coding {found.unfinished} of the rows did not converge in {MAX_ITER} iterations, so "
            "their coefficients are not the best ones."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return Coded(problem.pack(found.point), found.n_iter)


def coding_problem(data: Any, components: Array, regularizer: Any, **options: Any) -> Factorization:
    """Return the problem of coding the rows of `data`. `options` are those of `Factorization`."""
    known = {"right": components}
    return Factorization(data, len(components), left=regularizer, fixed=known, **options)


def row_start(problem: TermsProblem) -> list[Array]:
    """Start each row at its own best multiple of the sum of the components."""
    dtype = problem.terms[0].fit.data.dtype
    point = Point(block.fill(np.ones(block.movable.shape, dtype)) for block in problem.blocks)
    values = list(point.values)
    for term in (term for term in problem.terms[::-1] if term.has_data and term.layout.left):
        pair, rows = term.layout.pair(point), term.layout.sides[0]
        total = pair[1].sum(axis=0, keepdims=True)
        overlaps = np.maximum(term.fit.data.cross(0, total), 0)
        for index in rows.indices:
            if rows.dependence(index).is_columnwise and not rows.dependence(index).first.transposed:
                values[index] = point[index] * overlaps / (inner(total, total) or 1.0)
    return values
