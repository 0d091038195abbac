"""Continuation: tighten a sparsity constraint slowly, from no limit to the one asked for."""

import dataclasses
import time
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from mfkit.core import Budget, OuterLoop, Point, Problem, Wrapper, check_count, resolve

# The share of a run's iterations or seconds that tightening may take.
_SHARE = 0.7
# How often, in iterations, the relaxed point is turned into a feasible one to report.
_REPORT_EVERY = 8
# A start that one step improves by less than this fraction has been solved for already.
_WARM = 1e-3


@dataclass
class _State:
    budget: Budget
    loose: Any
    final: Any
    #: The point under the relaxed constraints; None once they are tight.
    relaxed: Point | None
    count: int = 0
    began: float = field(default_factory=time.perf_counter)


@dataclass(frozen=True)
class Continuation(Wrapper):
    """Let components compete for entries while `TopK` tightens geometrically, then polish.

    A support that is imposed at once is hard to leave; one that is reached slowly is far better.
    While it tightens, the run reports a feasible point, refreshed every few iterations. With no
    regularizer to relax, or from a start that is nearly a solution, this is just `then`.

    Parameters
    ----------
    loop : OuterLoop
        Runs while the constraints tighten.
    then : OuterLoop, optional
        Runs afterwards; by default `loop`.
    steps : int
        The iterations spent tightening, or 70% of `max_iter` or `max_time` if that is less.
    """

    _: KW_ONLY
    then: OuterLoop | None = None
    steps: int = 400

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "then", resolve("solvers", self._final, OuterLoop, "then"))
        check_count("steps", self.steps)

    @property
    def _final(self) -> OuterLoop:
        return self.then or self.loop

    def check(self, problem: Problem) -> None:
        self.loop.check(problem)
        self._final.check(problem)

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        relaxes = any(
            block.regularizer.relaxed(0, block.shape) is not block.regularizer
            for block in problem.blocks
        )
        loose, final = (loop.init(problem, point, budget) for loop in (self.loop, self._final))
        return _State(budget, loose, final, point if relaxes else None)

    def settled(self, state: _State) -> bool:
        return state.relaxed is None and self._final.settled(state.final)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        if state.relaxed is None:
            return self._final.step(problem, point, state.final)
        state.count += 1
        tightness = max(
            state.count / min(self.steps, _SHARE * state.budget.max_iter),
            (time.perf_counter() - state.began) / (_SHARE * state.budget.max_time),
        )
        if tightness >= 1 or state.count % _REPORT_EVERY == 1:
            before = problem.evaluate(point)
            point = self._step_at(1.0, problem, state.relaxed, state)
            gain = before.objective - problem.evaluate(point).objective
            warm = state.count == 1 and gain <= _WARM * abs(before.objective) + before.resolution
            if warm or tightness >= 1:
                state.relaxed = None
                state.final = self._final.init(problem, point, state.budget)
                return point
        state.relaxed = self._step_at(tightness, problem, state.relaxed, state)
        return point

    def _step_at(self, tightness: float, problem: Problem, point: Point, state: _State) -> Point:
        stage = problem.with_blocks(
            dataclasses.replace(b, regularizer=b.regularizer.relaxed(tightness, b.shape))
            for b in problem.blocks
        )
        return self.loop.step(stage, point, state.loose)
