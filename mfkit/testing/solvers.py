"""The check of an outer loop."""

import math
from collections.abc import Iterator

import numpy as np

from mfkit.core import Budget, OuterLoop, Point, Problem, UnsupportedError, resolve
from mfkit.core.run.solve import solve
from mfkit.problems import CoupledFactorization, Factor, Factorization, Term
from mfkit.regularizers import L1, L2, NonNegative, UnitBall
from mfkit.testing.comparisons import require


def check_solver(solver: OuterLoop | str, *, gap: float = 0.05) -> None:
    """Check that an outer loop is repeatable, stays feasible and descends, on what it accepts.

    Parameters
    ----------
    solver : OuterLoop or str
        It is tried on small problems with bounds, penalties, gaps, known components and offsets.
    gap : float, default=0.05
        Within 500 iterations it must close all but this share of the gap between the start's
        objective and the one that "auto" reaches.

    Examples
    --------
    >>> import mfkit
    >>> mfkit.testing.check_solver("hals")
    """
    loop, accepted = resolve("solvers", solver, OuterLoop, "solver"), False
    for where, problem in _problems():
        try:
            loop.check(problem)
        except UnsupportedError:
            continue
        accepted, best = True, solve(problem, seed=0)
        start = solve(problem, seed=0, max_iter=0)
        _check_steps(loop, problem, problem.as_point(start.factors), where)
        first, again = (solve(problem, loop, init=start, seed=0, max_iter=n) for n in (500, 500))
        repeats = np.array_equal(again.history.objective, first.history.objective)
        require(repeats, loop, f"the same seed gave other steps {where}")
        left = (first.objective - best.objective) / (start.objective - best.objective)
        require(
            left <= gap, loop, f"it leaves {left:.2g} of the start's gap to the minimum {where}"
        )
    require(accepted, loop, "it accepts none of the problems that were tried")


def _check_steps(loop: OuterLoop, problem: Problem, point: Point, where: str) -> None:
    state = loop.init(problem, point, Budget(500, math.inf))
    for _ in range(10):
        before = [x.copy() for x in point.values]
        try:
            new = loop.step(problem, point, state)
        except Exception as error:
            raise AssertionError(f"{loop!r}: it raised {error!r} {where}.") from error
        require(
            all(map(np.array_equal, before, point.values)), loop, f"it changed its argument {where}"
        )
        alike = isinstance(new, Point) and [(x.shape, x.dtype) for x in new.values] == [
            (x.shape, x.dtype) for x in before
        ]
        require(alike, loop, f"it returned no Point of the blocks' shapes and dtype {where}")
        finite = np.isfinite(problem.evaluate(point := Point(new.values)).objective)
        require(finite, loop, f"it returned NaN or an infeasible point {where}")
        for block, x in zip(problem.blocks, point.values, strict=True):
            kept = all(np.allclose(x[k], known) for k, known in block.pinned.items())
            require(kept, loop, f"it moved a known component {where}")
        point = new


def _problems() -> Iterator[tuple[str, Problem]]:
    random = np.random.default_rng(0)
    right = random.random((2, 20)) ** 2
    data = random.random((30, 2)) ** 2 @ right + 0.02 * random.random((30, 20))
    gapped = np.where(random.random(data.shape) < 0.2, np.nan, data)
    sign = NonNegative()
    ridge = L2(0.1)
    yield "on plain NMF", Factorization(data, 2, left=sign, right=sign)
    yield "in float32", Factorization(data.astype(np.float32), 2, left=sign, right=sign)
    yield "under L1", Factorization(data, 2, left=sign + L1(0.02), right=sign + UnitBall())
    yield "with missing entries", Factorization(gapped, 2, left=ridge, right=ridge)
    yield (
        "with known components",
        Factorization(data, 2, left=sign, right=sign, fixed={"right": right[:1]}),
    )
    W, H = Factor("W", (30, 2), regularizer=ridge), Factor("H", (2, 20), regularizer=ridge)
    yield "with an offset", CoupledFactorization([Term(data, W @ H + Factor("b", (1, 20)))])
