"""`solve`: check the arguments, find the solver and the start, and hand them to the driver."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfkit.core.discovery import registry
from mfkit.core.discovery.matching import check_requirements, missing_traits
from mfkit.core.initializer import Initializer
from mfkit.core.outer_loop import Budget, OuterLoop
from mfkit.core.point import Point
from mfkit.core.problem import Problem
from mfkit.core.randomness import seeded
from mfkit.core.run import stationarity as checks
from mfkit.core.run.driver import Run, State
from mfkit.core.run.progress import progress_bar
from mfkit.core.run.result import Result
from mfkit.support.arrays import Array
from mfkit.support.errors import InfeasibleError, PartError, UnsupportedError, call_part
from mfkit.support.memory import keep_freed_memory
from mfkit.support.options import check_choice, check_count, check_number, checks_keywords, quote
from mfkit.support.threads import sharded_threads


@checks_keywords
def solve(
    problem: Problem,
    solver: OuterLoop | str = "auto",
    *,
    init: Initializer | str | Result | Sequence[Any] | Array | None = None,
    seed: int | np.random.Generator | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    tol: float = 1e-5,
    callback: Callable[[State], object] | None = None,
    progress: bool | None = None,
) -> Result:
    """Solve a factorization problem.

    Parameters
    ----------
    problem : Problem
        What to solve, such as a `Factorization`.
    solver : str or OuterLoop, default='auto'
        A name from ``available("solvers")``, or an object such as `Alternating`. "auto" chooses a
        fast solver that suits the problem.
    init : str, Initializer, factors or Result, default=None
        The start: a name from ``available("initializers")``, the factors, or an earlier result. It
        is copied, and projected if it is not feasible. None lets the problem choose.
    seed : int or numpy.random.Generator, default=None
        The same seed gives the same factors, bit for bit at a given number of threads. It seeds the
        start and any randomized part. With None the start is random, and the parts' draws are
        fixed.
    max_iter : int, default=None
        The most iterations. None means 1000, or no limit if `max_time` is given.
    max_time : float, default=None
        The most seconds. It is checked between iterations. None means no limit.
    tol : float, default=1e-05
        Stop once the objective has changed by less than this fraction over ten iterations, and a
        plain step on each block would also gain less than this fraction. With 0, run until
        `max_iter` or `max_time`.
    callback : callable, default=None
        It is called after each iteration with a state that has `n_iter`, `objective`,
        `relative_error`, `time`, `factors` and `result`. It stops the run by returning true.
    progress : bool, default=None
        Whether to show a progress bar. With None, one appears after two seconds on a terminal or in
        a notebook, and never in a pipe.

    Returns
    -------
    Result
        The best feasible factors seen, also after Ctrl-C. Its `status` says why the run ended.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> data = np.outer([1.0, 2, 3], [4, 5])
    >>> problem = mfkit.Factorization(data, 1, left="nonnegative", right="nonnegative")
    >>> left, right = mfkit.solve(problem, seed=0).factors
    >>> np.allclose(left @ right, data)
    True
    """
    began = time.perf_counter()
    if not isinstance(problem, Problem):
        raise TypeError(
            "problem must be a Problem, such as mfkit.Factorization(data, rank), "
            f"not {type(problem).__name__}."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}.")
    budget, tol = _budget(max_iter, max_time), check_number("tol", tol)
    random = as_generator(seed)
    loop = _checked_solver(problem, solver)
    with sharded_threads(), progress_bar(progress, budget.max_iter) as show:
        start = problem.start(_starting_values(problem, init, random), random)
        keep_freed_memory(2**22 + 4 * sum(x.nbytes for x in start.values))
        with seeded(None if seed is None else random):
            run = Run(problem, loop, start, began)
            del start  # the run keeps it only for as long as it needs it
            return run.drive(budget, tol, filter(None, [show, callback]))


def _budget(max_iter: int | None, max_time: float | None) -> Budget:
    seconds = math.inf if max_time is None else check_number("max_time", max_time, ends="[]")
    if max_iter is None:
        return Budget(1000 if seconds == math.inf else math.inf, seconds)
    return Budget(check_count("max_iter", max_iter, 0), seconds)


def as_generator(seed: Any) -> np.random.Generator:
    """Return the generator that a user's `seed` stands for."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a nonnegative integer, a NumPy Generator or None, not {seed!r}."
        ) from None


def default_solver(problem: Problem) -> OuterLoop:
    """Return the solver that "auto" stands for on a problem.

    Parameters
    ----------
    problem : Problem
        Any problem. The newest plugin that has a default solver for it decides.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> mfkit.core.default_solver(mfkit.Factorization(np.ones((4, 3)), 2))
    Extrapolated(Alternating(HALS(sweeps='auto', shuffle=True, relaxation=1.4)))
    """
    loop: OuterLoop = registry.resolve(
        "solvers", registry.default_solver(problem), OuterLoop, "solver"
    )
    return loop


def stationarity(problem: Problem, factors: Any) -> float:
    """Return the measure by which `solve` says "converged", at any factors.

    It is the relative fall of the objective under a safe step on each block or, where blocks are
    tied and if that is more, under a step on all of them at once.

    Parameters
    ----------
    problem : Problem
        The problem.
    factors : Result, tuple of arrays or Point
        They must be feasible.

    Returns
    -------
    float
        From 0 to 1, or NaN if the problem has no block models.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.diag([2.0, 1.0]), 1)
    >>> mfkit.stationarity(problem, ([[2.0], [0.0]], [[1.0, 0.0]]))
    0.0
    """
    given = factors.factors if isinstance(factors, Result) else factors
    point = given if isinstance(given, Point) else problem.as_point(given)
    with sharded_threads():
        for index, block in enumerate(problem.blocks):
            if problem.penalty(point, index) == math.inf:
                raise InfeasibleError(f"{block.name!r} does not meet {block.regularizer!r}.")
        return max(checks.stationarity(problem, point, 1e-5), checks.joint_fall(problem, point)[0])


def _checked_solver(problem: Problem, solver: OuterLoop | str) -> OuterLoop:
    if isinstance(solver, str):
        check_choice("solver", solver, dict.fromkeys(["auto", *registry.available("solvers")]))
    given = default_solver(problem) if solver == "auto" else solver
    loop: OuterLoop = registry.resolve("solvers", given, OuterLoop, "solver")
    try:
        loop.check(problem)
    except UnsupportedError as error:
        able = registry.select("solvers", lambda other: other.check(problem) is None)
        able.sort(key=lambda name: name != "auto")
        raise UnsupportedError(f"{error} Solvers that take this problem: {quote(able)}.") from None
    prepared: OuterLoop = problem.prepare(loop)
    return prepared


def _starting_values(problem: Problem, init: Any, random: np.random.Generator) -> Sequence[Array]:
    init = problem.default_start if init is None else init
    if not isinstance(init, str | Initializer):
        given = init.factors if isinstance(init, Result) else init
        return problem.unpack(problem.completed(given, random))
    initializer = registry.resolve("initializers", init, Initializer, "init")
    try:
        check_requirements(initializer, problem)
    except UnsupportedError as error:
        able = registry.select("initializers", lambda other: not missing_traits(other, problem))
        raise UnsupportedError(f"{error} Starts that take this problem: {quote(able)}.") from None
    factors = call_part(initializer, initializer.factors, problem, random)
    try:
        return problem.unpack(problem.completed(factors, random))
    except (TypeError, ValueError) as error:
        raise PartError(f"{initializer!r} returned an unusable start: {error}") from error
