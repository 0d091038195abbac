"""Racing solvers: from the same starts, on one clock."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mfkit.core.problem import Problem
from mfkit.core.run.driver import State
from mfkit.core.run.progress import counter
from mfkit.core.run.result import Result, Status, import_pandas, uninterrupted
from mfkit.core.run.solve import solve
from mfkit.support.errors import Topic, UnsupportedError, expecting
from mfkit.support.options import check_count, check_number

_COLUMNS = ["problem", "solver", "seed", "iteration", "time", "objective"]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns.

    Attributes
    ----------
    runs : pandas.DataFrame
        A row for each iteration of each run, with the columns problem, solver, seed, iteration,
        time and objective, and one for each recorded function.
    failures : dict
        For each (problem, solver) that was refused or that failed, the reason.
    problems, solvers : list
        Their names, in the given order.
    """

    runs: Any
    failures: dict[tuple[Any, Any], str]
    problems: list[Any]
    solvers: list[Any]

    def gaps(self) -> Any:
        """Return `runs` with each run's best ``(objective − best) / (start − best)`` so far.

        Returns
        -------
        pandas.DataFrame
            It has the further column "gap". The best is that of any run on the problem.
        """
        each = self.runs.groupby(_COLUMNS[:3], sort=False)["objective"]
        best = self.runs.groupby("problem", sort=False)["objective"].transform("min")
        return self.runs.assign(
            gap=((each.cummin() - best) / (each.transform("first") - best)).fillna(0)
        )

    def times(self, gap: float = 0.01) -> Any:
        """Return the seconds until each run's gap is at most `gap`, or infinity if it never is.

        Parameters
        ----------
        gap : float, default=0.01
            As in `gaps`.

        Returns
        -------
        pandas.Series
            By problem, solver and seed.
        """
        runs = self.gaps()
        runs["time"] = runs["time"].where(runs["gap"] <= check_number("gap", gap), math.inf)
        return runs.groupby(_COLUMNS[:3], sort=False)["time"].min()

    def table(self, gap: float = 0.01) -> Any:
        """Return the median of `times` over the seeds.

        Parameters
        ----------
        gap : float, default=0.01
            As in `gaps`.

        Returns
        -------
        pandas.DataFrame
            A row for each problem and a column for each solver. NaN stands for a failure.
        """
        medians = self.times(gap).groupby(_COLUMNS[:2], sort=False).median().to_dict()
        rows = [[medians.get((p, s), math.nan) for s in self.solvers] for p in self.problems]
        return import_pandas("compare").DataFrame(rows, self.problems, self.solvers)

    def __repr__(self) -> str:
        failures = "".join(
            f"\n  {solver!r} on {problem!r} {why}"
            for (problem, solver), why in self.failures.items()
        )
        counts = f"{len(self.solvers)} solvers on {len(self.problems)} problems"
        return f"<Comparison of {counts}{failures}>"


def compare(
    problems: Mapping[Any, Problem],
    solvers: Mapping[Any, Any],
    *,
    seeds: int | Iterable[int] = 5,
    max_time: float = 1.0,
    record: Mapping[str, Callable[[State], Any]] | None = None,
    **options: Any,
) -> Comparison:
    """Run each solver on each problem, one run at a time, from the same start for each seed.

    The clock leaves out the start, compilation, callbacks and recording. A solver that is refused
    or that fails on a problem is listed under `failures`, and the rest go on.

    Parameters
    ----------
    problems : dict
        Problems by name.
    solvers : dict
        Solvers, or their registered names, by name.
    seeds : int or sequence of int, default=5
        The seeds, or their number.
    max_time : float, default=1.0
        The seconds of each run.
    record : dict, default=None
        Functions by name. Each takes the state that a callback of `solve` gets, which has
        `factors`, and returns a value for `runs`.
    **options : dict
        They go to `solve`. `init` chooses the starts, and `tol` is 1e-10 by default.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.random.default_rng(0).random((20, 10)), 2)
    >>> race = mfkit.compare({"svd": problem}, {"HALS": "hals", "MU": "mu"}, seeds=2, max_time=0.1)
    >>> race.table().notna().loc["svd"].to_dict(), list(race.failures)
    ({'HALS': True, 'MU': False}, [('svd', 'MU')])
    """
    pandas, functions = import_pandas("compare"), dict(record or {})
    for name, given in [("problems", problems), ("solvers", solvers)]:
        if not isinstance(given, Mapping) or not given:
            raise TypeError(f"{name} must be a dict by name, with at least one entry.")
    if taken := [name for name in functions if name in _COLUMNS]:
        raise ValueError(
            f"record cannot have the name {taken[0]!r}, which is a column of the runs."
        )
    seeds = list(seeds if isinstance(seeds, Iterable) else range(check_count("seeds", seeds)))
    limit, init = check_number("max_time", max_time, ends="()"), options.pop("init", None)
    shown, options = options.pop("progress", None), {"tol": 1e-10, "progress": False} | options
    rows, failures = list[Any](), dict[tuple[Any, Any], str]()
    with counter(shown, len(problems) * len(solvers)) as count:
        for case, problem in problems.items():
            starts = {seed: solve(problem, init=init, seed=seed, max_iter=0) for seed in seeds}
            for name, solver in solvers.items():
                try:
                    with expecting(Topic.ANY):
                        warm_up: dict[str, Any] = {**options, "max_iter": 12, "callback": None}
                        uninterrupted(solve(problem, solver, init=starts[seeds[0]], **warm_up))
                        runs = {
                            x: _run(problem, solver, starts[x], x, limit, functions, options)
                            for x in seeds
                        }
                    rows += [(case, name, seed, *row) for seed, run in runs.items() for row in run]
                except _RecordingError as error:
                    raise error.__cause__ or error from None
                except Exception as error:  # a solver may raise anything
                    verb = "is refused" if isinstance(error, UnsupportedError) else "failed"
                    failures[case, name] = f"{verb}: {error}"
                count(f"{name} on {case}")
    return Comparison(
        pandas.DataFrame(rows, columns=[*_COLUMNS, *functions]),
        failures,
        list(problems),
        list(solvers),
    )


class _RecordingError(Exception):
    """A recorded function has raised, which is no fault of a solver."""


def _run(
    problem: Problem,
    solver: Any,
    start: Result,
    seed: int,
    limit: float,
    functions: dict[str, Any],
    options: dict[str, Any],
) -> list[tuple[Any, ...]]:
    """Return the iteration, the time, the objective and the records, for each step of a run."""
    recorded, own = list[Any](), options.get("callback")

    def note(state: Any) -> object:
        try:
            recorded.append([function(state) for function in functions.values()])
        except Exception as error:
            raise _RecordingError from error
        return (own and state.n_iter and own(state)) or state.time >= limit

    stand_in: Any = _Start(problem, start)
    point = problem.as_point(start.factors)
    note(State(0, start.objective, start.relative_error, 0.0, stand_in, point))
    # The limit of `solve` is on the wall clock, which also runs while something is recorded.
    budget = {"max_iter": 2**62} if functions or own else {"max_time": limit}
    options = {**budget, **options, "callback": note}
    result = uninterrupted(solve(problem, solver, init=start, seed=seed, **options))
    if result.status == Status.DIVERGED:
        raise ArithmeticError(result.status.message)
    times, objectives = result.history.time - result.history.time[0], result.history.objective
    return [(at, times[at], objectives[at], *row) for at, row in enumerate(recorded)]


@dataclass
class _Start:
    """Stands in for the run in the state of iteration 0."""

    problem: Problem
    start: Result

    def result(self, status: Status) -> Result:
        return self.start
