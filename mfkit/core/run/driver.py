"""The one loop over iterations: stopping, history, callbacks, progress and Ctrl-C."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfkit.core.discovery.matching import Trait
from mfkit.core.outer_loop import Budget, OuterLoop
from mfkit.core.point import Point
from mfkit.core.problem import Evaluation, Problem
from mfkit.core.run.result import History, Result, Status
from mfkit.core.run.stationarity import joint_fall, objective_size, stationarity
from mfkit.support.arrays import epsilon
from mfkit.support.errors import PartError, call_part, warn
from mfkit.support.locks import cached_property

#: `tol` applies to the change of the objective over this many iterations.
WINDOW = 10
# A solver has stalled if, between two checks, it lowers the objective by less than this share of
# what one plain step on each block would.
_STALL_SHARE = 1e-4


@dataclass(frozen=True)
class State:
    """What a callback gets after each iteration.

    Attributes
    ----------
    n_iter : int
        The number of iterations so far.
    objective, relative_error : float
        Their values at the current factors, which need not be the best so far.
    time : float
        The seconds since the solve began.
    """

    n_iter: int
    objective: float
    relative_error: float
    time: float
    _run: "Run" = field(repr=False)
    _point: Point = field(repr=False)
    _loop_state: Any = field(default=None, repr=False, compare=False)

    @cached_property
    def factors(self) -> Any:
        """A copy of the current factors, which are feasible."""
        return self._run.problem.pack(self._point)

    @property
    def result(self) -> Result:
        """What `solve` would return if it stopped now. Read it during the callback."""
        return self._run.result(Status.CALLBACK)

    @property
    def loop_state(self) -> Any:
        """What the solver's `init` returned, as its steps have left it."""
        return self._loop_state


class Run:
    """One solve of `problem` by `solver`, timed from `began` on ``time.perf_counter``."""

    def __init__(self, problem: Problem, solver: OuterLoop, start: Point, began: float) -> None:
        self.problem, self.solver, self.began = problem, solver, began
        self._shapes = [block.shape for block in problem.blocks]
        with np.errstate(all="ignore"):
            first = self._evaluate(start, "its prox")
        if not math.isfinite(first.objective):
            raise ValueError(
                f"the objective is {first.objective}. Either it overflows at the start, so scale "
                "the start or data down, or a cost of yours is undefined there, as on NaN data."
            )
        self.best = (start, first)
        self._start = start if problem._needs_start(start) else None
        self.state: Any = None
        self._description = ""
        #: The seconds that callbacks have taken, which the history leaves out.
        self._excluded = 0.0
        #: Whether some part has been seen to write to the point that it was given.
        self._overwrites = False
        #: The relative error below which a fit counts as exact.
        self._exact_error: float = epsilon(start[0].dtype) ** 0.6
        #: What the last check of convergence found.
        self._checked_objective, self._stationarity = math.inf, math.nan
        #: The objective, relative error and time at the start, and after each iteration.
        self.records = [(first.objective, first.relative_error, time.perf_counter() - began)]

    def drive(
        self, budget: Budget, tol: float, callbacks: Iterable[Callable[[State], object]]
    ) -> Result:
        """Iterate until something ends the run, and return the best point seen."""
        try:
            status = self._iterate(budget, tol, list(callbacks))
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        first, *later = (record[0] for record in self.records)
        rose = (
            len(later) >= WINDOW
            and min(later) > first + 1e-3 * abs(first) + self.best[1].resolution
        )
        if rose and self.best[1].objective == first and self.solver.settled(self.state):
            warn(
                f"{self.solver!r} never got below the start's objective, so the result is the "
                "start. Its steps may be too long."
            )
        self._description, self.state = self._described(), None  # whose memory the result needs
        return self.result(status)

    def result(self, status: Status) -> Result:
        """Return the best point so far."""
        point, evaluation = self.best
        was_checked = status in (Status.CONVERGED, Status.STALLED)
        result = Result(
            factors=self.problem.pack(point),
            objective=evaluation.objective,
            relative_error=evaluation.relative_error,
            n_iter=len(self.records) - 1,
            status=status,
            stationarity=self._stationarity if was_checked else math.nan,
            solver=self._description or self._described(),
            labels=self.problem.factor_labels(),
            history=History(*map(np.array, zip(*self.records, strict=True))),
        )
        finished: Result = self.problem.finish(result, self._start or point, point)
        return finished

    def _described(self) -> str:
        return repr(self.solver) if self.state is None else self.solver.describe(self.state)

    def _iterate(
        self, budget: Budget, tol: float, callbacks: list[Callable[[State], object]]
    ) -> Status:
        problem, solver, point = self.problem, self.solver, self.best[0]
        state = self.state = call_part(solver, solver.init, problem, point, budget)
        next_check = 0
        while (n_iter := len(self.records)) <= budget.max_iter:
            if time.perf_counter() - self.began >= budget.max_time:
                return Status.MAX_TIME
            point, kept = self._step(point, n_iter)
            now = self._evaluate(kept, solver)
            if not math.isfinite(now.objective):
                self._blame_for_nan(kept)
                return Status.DIVERGED
            clock = time.perf_counter()
            record = (now.objective, now.relative_error, clock - self.began - self._excluded)
            self.records.append(record)
            if (
                n_iter == 1
            ):  # the start may be kept to the end, and its caches are as large as it is
                self.best[0]._forget()
            if now.objective <= self.best[1].objective:
                self.best = (kept, now)
            if any(callback(State(n_iter, *record, self, kept, state)) for callback in callbacks):
                return Status.CALLBACK
            self._excluded += time.perf_counter() - clock if callbacks else 0.0
            if tol > 0 and self._fits_zero_data():
                self._stationarity = 0.0
                return Status.CONVERGED
            if not solver.settled(state):
                next_check = n_iter + WINDOW
            elif tol > 0 and n_iter >= next_check and self._is_flat(tol, now):
                if status := self._check_convergence(tol):
                    return status
                # A nonmonotone solver may have come to rest above its best point.
                point, next_check = self._own(self.best[0]), n_iter + WINDOW
        return Status.MAX_ITER

    def _step(self, point: Point, n_iter: int) -> tuple[Point, Point]:
        """Return the solver's next point, and that point in a form which is safe to keep."""
        # A part that writes in place is likely to do so all the time, so look only now and then.
        looks = not self._overwrites and n_iter & (n_iter - 1) == 0
        sums = _checksums(point) if looks else None
        new = point
        for _ in range(self.solver.steps_per_iteration):
            new = call_part(self.solver, self.solver.step, self.problem, new, self.state)
        if not isinstance(new, Point):
            return new, new
        if looks and not np.array_equal(sums, _checksums(point)):  # type: ignore[arg-type]
            self._overwrites = True
            self.best = self.best[0], self.best[1]._replace(objective=math.inf)  # it may be spoilt
        new = self.problem.restored(Point(new.values) if self._overwrites else new)
        return new, self._own(new)

    def _own(self, point: Point) -> Point:
        return Point(x.copy() for x in point.values) if self._overwrites else point

    def _blame_for_nan(self, point: Point) -> None:
        """Raise if the solver has returned NaN although the run was not blowing up."""
        calm = abs(self.records[-1][0]) <= 1e3 * abs(self.records[0][0])
        for block, x in zip(self.problem.blocks, point.values, strict=True):
            if calm and isinstance(x, np.ndarray) and np.isnan(x).any() and not np.isinf(x).any():
                raise PartError(f"{self.solver!r} returned NaN on block {block.name!r}.")

    def _fits_zero_data(self) -> bool:
        """Say whether the data is all zero, and the objective is negligible beside the start's.

        The factors of such a fit can shrink for ever, so its objective never becomes flat.
        """
        point, now = self.best
        floor = self._exact_error**2 * self.records[0][0]
        if not abs(now.objective) <= floor or Trait.ZERO_DATA not in self.problem.traits:
            return False
        return objective_size(self.problem, self.problem.gathered(point)) <= floor

    def _check_convergence(self, tol: float) -> Status | None:
        """Return the status of a run whose objective is flat, or None if it should go on."""
        point, now = self.best
        gain = self._checked_objective - now.objective
        self._checked_objective = now.objective
        self._stationarity = stationarity(self.problem, point, tol)
        follows = self.solver.moves_jointly
        if (
            follows or self._stationarity <= tol
        ) and not now.relative_error <= self._exact_error**1.5:
            fall, moved = joint_fall(self.problem, point)
            self._stationarity = max(self._stationarity, fall)
            if fall > tol and follows:
                self.best = moved, self.problem.evaluate(moved)
                self.records[-1] = (*self.best[1][:2], self.records[-1][2])
                return None
        if not self._stationarity > tol:  # it is NaN where the problem has no block models
            return Status.CONVERGED
        plain_gain = self._stationarity * objective_size(self.problem, self.problem.gathered(point))
        return Status.STALLED if gain <= _STALL_SHARE * plain_gain else None

    def _is_flat(self, tol: float, now: Evaluation) -> bool:
        """Say whether the objective has stopped changing."""
        # Use the range of the recent values, not their decrease: a nonmonotone solver may have just
        # gone up. Before the window is full, `tol` shrinks in proportion, so that a run which
        # starts at a solution can end after one iteration.
        recent = [record[0] for record in self.records[-WINDOW - 1 :]]
        allowed = tol * abs(recent[-1]) * (len(recent) - 1) / WINDOW
        if max(recent) - min(recent) <= allowed + now.resolution:
            return True
        # At an exact fit the objective is rounding noise, which can exceed `resolution` if the
        # factors are ill-conditioned. It counts as flat once a whole window has set no new best.
        exact = now.relative_error <= self._exact_error
        return exact and min(recent) > self.best[1].objective

    def _evaluate(self, point: Point, source: object) -> Evaluation:
        blocks = self.problem.blocks
        if not isinstance(point, Point) or [x.shape for x in point.values] != self._shapes:
            raise PartError(f"{source!r} did not return a Point with the shapes of the blocks.")
        evaluation = self.problem.evaluate(point)
        if evaluation.objective == math.inf and math.isfinite(evaluation.relative_error):
            for index, block in enumerate(blocks):
                if self.problem.penalty(point, index) == math.inf:
                    raise PartError(
                        f"{block.regularizer!r} is infinite on block {block.name!r} at a point "
                        f"that came from {source}. An update must return a feasible value, and a "
                        "regularizer's value must accept what its prox returns."
                    )
        return evaluation


def _checksums(point: Point) -> list[float]:
    return [float(x.sum()) for x in point.values if isinstance(x, np.ndarray)]
