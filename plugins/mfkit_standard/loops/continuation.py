"""Continuation: tighten a sparsity constraint slowly, and then search for a better support."""

import dataclasses
import time
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from mfkit.core import (
    Budget,
    OuterLoop,
    Point,
    Problem,
    Wrapper,
    check_count,
    check_number,
    random_generator,
    resolve,
)
from mfkit_standard.loops.exchange import exchanged, suits_exchanges

# How often, in iterations, the relaxed point is turned into a feasible one to report.
_REPORT_EVERY = 8
# A start that one step improves by less than this fraction is taken to be a solution already.
_WARM = 1e-3
# The noise of the first exchanges. It falls to zero by the end of the search.
_NOISE = 2.0


@dataclass
class _State:
    budget: Budget
    #: The states of the loops `loop` and `then`.
    inner: Any
    final: Any
    #: The indices of the blocks whose supports are searched.
    searched: list[int]
    #: The point under the relaxed constraints; None once they are tight.
    relaxed: Point | None
    #: The best point of the search; None before and after it.
    best: Point | None = None
    count: int = 0
    began: float = field(default_factory=time.perf_counter)
    random: np.random.Generator = field(default_factory=random_generator)


@dataclass(frozen=True, repr=False)
class Continuation(Wrapper):
    """Tighten `TopK` slowly, search for a better support, and then run another loop to the end.

    A support that is imposed at once is hard to leave. So k first falls geometrically, from no
    limit to the one asked for. Meanwhile the run reports a feasible point, which is refreshed
    every few iterations.

    The search is an annealing. Before each iteration, every component takes the k entries that
    lower the loss most once the other components have been refitted to the change. Noise disturbs
    that ranking, less and less. The run goes on from the best point that the search has seen.

    With no regularizer to relax, or from a start that is nearly a solution, this is just `then`.

    Parameters
    ----------
    loop : OuterLoop or str
        Runs while the constraints tighten, and during the search.
    then : OuterLoop or str, default=None
        Runs afterwards. None means `loop`.
    steps : int, default=400
        The iterations of tightening and search together. They take at most 70% of the run's
        `max_iter` or `max_time`.
    search : float, default=0.75
        The share of `steps` that goes to the search. There is a search only if each `TopK` is per
        component, and leaves an embedding at most six entries on average, in a block with one
        Gram matrix. Beside it may stand `L2`, `NonNegative`, or `NonNegative` with `L1`.
        Symmetric, ReLU and heterogeneous problems have no search.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit_standard import Continuation
    >>> data = np.random.default_rng(0).random((12, 10))
    >>> sparse = mfkit.NonNegative() + mfkit.TopK(4)
    >>> problem = mfkit.Factorization(data, 3, left=sparse, right=mfkit.NonNegative())
    >>> result = mfkit.solve(problem, Continuation("palm", steps=20, search=0.0), seed=0)
    >>> np.count_nonzero(result.factors.left, axis=0).tolist()
    [4, 4, 4]
    """

    _: KW_ONLY
    then: OuterLoop | None = None
    steps: int = 400
    search: float = 0.75

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "then", resolve("solvers", self._final, OuterLoop, "then"))
        check_count("steps", self.steps)
        check_number("search", self.search, 0, 1)

    @property
    def _final(self) -> OuterLoop:
        return self.then or self.loop

    def check(self, problem: Problem) -> None:
        self.loop.check(problem)
        self._final.check(problem)

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        sparse = [index for index, block in enumerate(problem.blocks) if block.relaxes]
        searches = self.search and all(suits_exchanges(problem, index) for index in sparse)
        inner, final = (loop.init(problem, point, budget) for loop in (self.loop, self._final))
        return _State(budget, inner, final, sparse if searches else [], point if sparse else None)

    def settled(self, state: _State) -> bool:
        return state.relaxed is None and state.best is None and self._final.settled(state.final)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        if state.relaxed is None and state.best is None:
            return self._final.step(problem, point, state.final)
        state.count += 1
        progress = state.budget.progress(self.steps, state.count, time.perf_counter() - state.began)
        if state.relaxed is not None:
            tightness = progress / (1 - self.search) if state.searched else progress
            point = self._tighten(tightness, problem, point, state.relaxed, state)
        elif state.best is not None:
            point = self._search((1 - progress) / self.search, problem, point, state.best, state)
        if state.relaxed is None and state.best is None:
            state.final = self._final.init(problem, point, state.budget)
        return point

    def _tighten(
        self, tightness: float, problem: Problem, point: Point, relaxed: Point, state: _State
    ) -> Point:
        """Move the relaxed point on, and return the feasible point to report."""
        if tightness >= 1 or state.count % _REPORT_EVERY == 1:
            before = problem.evaluate(point)
            point = self._step_at(1.0, problem, relaxed, state)
            gain = before.objective - problem.evaluate(point).objective
            warm = state.count == 1 and gain <= _WARM * abs(before.objective) + before.resolution
            if warm or tightness >= 1:
                state.relaxed = None
                state.best = point if state.searched and not warm else None
                return point
        state.relaxed = self._step_at(tightness, problem, relaxed, state)
        return point

    def _step_at(self, tightness: float, problem: Problem, point: Point, state: _State) -> Point:
        stage = problem.with_blocks(
            dataclasses.replace(b, regularizer=b.regularizer.relaxed(tightness, b.movable.shape))
            if not b.fixed
            else b
            for b in problem.blocks
        )
        return self.loop.step(stage, point, state.inner)

    def _search(
        self, remaining: float, problem: Problem, point: Point, best: Point, state: _State
    ) -> Point:
        """Take one iteration of the search, of which the share `remaining` is still to come."""
        if remaining <= 0:
            state.best = None
            return self.loop.step(problem, best, state.inner)
        for index in state.searched:
            point = exchanged(problem, point, index, _NOISE * remaining, state.random)
        point = self.loop.step(problem, point, state.inner)
        state.best = min(best, point, key=lambda each: problem.evaluate(each).objective)
        return point
