"""Solving for some blocks while the others are held, as for the embeddings of new rows."""

import math
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mfkit.core.discovery.registry import for_role
from mfkit.core.discovery.roles import Role
from mfkit.core.outer_loop import Budget, OuterLoop
from mfkit.core.point import Point
from mfkit.core.problem import Problem
from mfkit.core.run.driver import WINDOW
from mfkit.support.arrays import Array, epsilon
from mfkit.support.errors import UnsupportedError, call_part
from mfkit.support.threads import sharded_threads


class Refit(NamedTuple):
    """The last `point` of a refit, its iterations, and how many rows are still far from rest."""

    point: Point
    n_iter: int
    unfinished: int


def refit(
    problem: Problem,
    point: Point,
    *,
    moving: Collection[int],
    max_iter: int = 1000,
    tol: float | None = None,
    loop: OuterLoop | None = None,
) -> Refit:
    """Minimise over some blocks, with the others held at their values.

    It returns a named tuple of the last `point`, `n_iter`, and the count of `unfinished` rows. The
    point with the lowest objective would not do: the rounding error of a large row can outweigh all
    that a small row has gained since.

    Parameters
    ----------
    problem : Problem
        It must have block models.
    point : Point
        A feasible start.
    moving : collection of int
        The positions of the blocks to solve for.
    max_iter : int, default=1000
        The most iterations.
    tol : float, default=None
        Stop once a step gains less than this share of the objective. With None, go on until each
        row is at rest by itself, so that large rows cannot hide small ones.
    loop : OuterLoop, default=None
        A solver whose steps gain nothing only at a solution. None leaves it to `Role.CODING`.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization([[2.0, 4.0]], 1)
    >>> start = problem.as_point(([[0.0]], [[1.0, 2.0]]))
    >>> mfkit.core.refit(problem, start, moving=[0]).point[0].round(6)
    array([[2.]])
    """
    problem = problem.holding(point, set(range(len(problem.blocks))) - set(moving))
    loop, is_exact = (loop, True) if loop else for_role(Role.CODING)(problem)
    eps = epsilon(point[0].dtype)
    # First-order steps may just be slow, so they must be flat for longer, or much flatter.
    steps = 1 if is_exact or tol else WINDOW
    share = eps**0.7 if tol is None else tol if is_exact else tol / 100

    def losses(point: Point) -> Array:
        with suppress(UnsupportedError):
            if tol is None:
                return np.concatenate([_column_values(problem, point, index) for index in moving])
        return np.array([problem.evaluate(point).objective])

    with sharded_threads():
        state = loop.init(problem, point, Budget(max_iter, math.inf))
        recent, count, excess = [losses(point)], 0, np.zeros(1)
        floor = 4 * eps * np.abs(recent.pop()) + np.finfo(float).tiny
        for count in range(1, max_iter + 1):  # noqa: B007
            point = call_part(loop, loop.step, problem, point, state)
            if loop.settled(state):
                recent = [*recent[-steps:], losses(point)]
                excess = np.ptp(recent, axis=0) / (share * np.abs(recent[-1]) + floor)
                if len(recent) > steps and not (excess > 1).any():
                    break
    return Refit(point, count, int(np.count_nonzero(~(excess <= 1e3))))


def _column_values(problem: Problem, point: Point, index: int) -> Array:
    """Return the loss of each embedding of a block, up to a constant."""
    return problem.loss_model(point, index).column_values(point[index])
