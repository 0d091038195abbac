"""Two ways to accelerate any outer loop by extrapolation.

To *push* a block is to move it further along its last move, to ``x + weight · (x − previous)``, and
then to the nearest feasible point. Its *plain* value is the one before the push.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

import numpy as np

from mfkit.core import (
    Alternating,
    Array,
    Block,
    Budget,
    OuterLoop,
    Point,
    Problem,
    Wrapper,
    check_number,
    map_shards,
    split,
)
from mfkit_standard.updates.fused import FusedSweeps

# A block is pushed this many entries at a time, which stay in cache.
_PIECE = 2**15


class _Steps(Protocol):
    """How `Extrapolated` takes its steps. The object remembers where the next one starts."""

    def takes(self, problem: Problem) -> bool:
        """Say whether these steps still apply. A wrapper may have replaced the problem."""

    def begin(self, problem: Problem, point: Point) -> Point:
        """Take a plain step from `point`."""

    def advance(self, problem: Problem, weight: float) -> Point:
        """Take a step from the pushed values."""

    def keep(self, problem: Problem, point: Point, weight: float) -> None:
        """Accept `point`, which `advance` returned: the next step starts from a push beyond it."""

    def take_back(self, point: Point) -> None:
        """Reject the push: the next step starts from the plain values of `point`."""


@dataclass
class _State:
    """The inner loop's state, the weight and its ceiling, and the point last returned."""

    inner: Any
    weight: float
    ceiling: float = 1.0
    steps: _Steps | None = None
    returned: Point | None = None


@dataclass(frozen=True, repr=False)
class Extrapolated(Wrapper):
    """An outer loop that accelerates another by extrapolation, with an adaptive weight.

    Each step starts from ``x + weight · (x − previous x)``, made feasible. While the objective
    falls, the weight grows. When it rises, the weight shrinks, and the next step starts without
    extrapolation. So the objective need not fall in every iteration.

    Parameters
    ----------
    loop : OuterLoop or str
        The loop to accelerate, or the name of a solver.
    weight : float, default=0.5
        The first weight; β in the paper.
    growth : float, default=1.05
        The factor by which the weight grows after a fall, up to a ceiling that starts at 1.
    ceiling_growth : float, default=1.01
        The factor by which the ceiling grows after a fall, up to 1. After a rise, the ceiling drops
        to the weight that failed.
    decay : float, default=1.5
        The factor by which the weight is divided after a rise.

    References
    ----------
    - A. M. S. Ang and N. Gillis, "Accelerating nonnegative matrix factorization algorithms using
      extrapolation", Neural Computation 31(2), 2019.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import Extrapolated
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> solver = Extrapolated("hals")
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=30)
    >>> result.relative_error < 0.01
    True
    """

    _: KW_ONLY
    weight: float = 0.5
    growth: float = 1.05
    ceiling_growth: float = 1.01
    decay: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("weight", self.weight, 0, 1, "[]")
        for name in ("growth", "ceiling_growth", "decay"):
            check_number(name, getattr(self, name), 1)

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        return _State(self.loop.init(problem, point, budget), self.weight)

    def describe(self, state: _State) -> str:
        return f"{self!r}  # fused" if isinstance(state.steps, FusedSweeps) else repr(self)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        steps = state.steps
        if steps is None or point is not state.returned or not steps.takes(problem):
            # This is the first step, or a wrapper has changed the point or the problem. Either way
            # there is no last move to extrapolate.
            sweep = self.loop.plain_sweep(state.inner)
            steps = FusedSweeps.of(problem, sweep) or _PushedSteps(self.loop, state.inner)
            state.steps, state.returned = steps, steps.begin(problem, point)
            return state.returned
        state.returned = new = steps.advance(problem, state.weight)
        if problem.evaluate(new).objective <= problem.evaluate(point).objective:
            steps.keep(problem, new, state.weight)
            state.weight = min(state.ceiling, state.weight * self.growth)
            state.ceiling = min(1.0, state.ceiling * self.ceiling_growth)
        else:
            steps.take_back(new)
            state.ceiling, state.weight = state.weight, state.weight / self.decay
        return new


class _PushedSteps:
    """The `_Steps` of any loop on any problem."""

    def __init__(self, loop: OuterLoop, inner: Any) -> None:
        self._loop, self._inner = loop, inner

    def takes(self, problem: Problem) -> bool:
        return True

    def begin(self, problem: Problem, point: Point) -> Point:
        self._ahead = self._loop.step(problem, point, self._inner)
        #: Each block's last value before it was pushed.
        self._plain = self._ahead.values
        return self._ahead

    def advance(self, problem: Problem, weight: float) -> Point:
        #: The plain values of the blocks that were pushed within the step.
        self._unpushed: dict[int, Array] = {}
        if not (isinstance(self._loop, Alternating) and self._loop.plain_sweep(self._inner)):
            return self._loop.step(problem, self._ahead, self._inner)
        last = max(index for index, block in enumerate(problem.blocks) if not block.fixed)

        # Without a line search, push each block right after its update, so that the later blocks of
        # the same sweep already adapt to it. `keep` pushes the last block.
        def push(index: int, x: Array) -> Array:
            if index == last:
                return x
            self._unpushed[index] = x
            return _push(problem.blocks[index], x, self._plain[index], weight)

        return self._loop.sweep(problem, self._ahead, self._inner, adjust=push)

    def keep(self, problem: Problem, point: Point, weight: float) -> None:
        ahead = {
            index: _push(block, point[index], self._plain[index], weight)
            for index, block in enumerate(problem.blocks)
            if index not in self._unpushed and not block.fixed
        }
        self._ahead = point.replace_many(ahead)
        self._plain = tuple(self._unpushed.get(index, x) for index, x in enumerate(point.values))

    def take_back(self, point: Point) -> None:
        self._ahead = point.replace_many(self._unpushed)
        self._plain = self._ahead.values


@dataclass
class _MomentumState:
    inner: Any
    previous: Point
    #: The t of the weight t/(t + 3).
    length: float = 0.0
    returned: Point | None = None


@dataclass(frozen=True, repr=False)
class Momentum(Wrapper):
    """An outer loop that accelerates another with Nesterov's momentum.

    Each step starts from ``x + t/(t + 3) · (x − previous x)``, made feasible. t grows by 1 when the
    objective falls, and is halved when it rises. This weight stays nearer to 1 than that of
    `Extrapolated`, which suits loops that take many short steps in one direction, such as `Slack`.

    Parameters
    ----------
    loop : OuterLoop or str
        The loop to accelerate, or the name of a solver.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import Momentum
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> solver = Momentum("hals")
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=30)
    >>> result.relative_error < 0.01
    True
    """

    def init(self, problem: Problem, point: Point, budget: Budget) -> _MomentumState:
        return _MomentumState(self.loop.init(problem, point, budget), point)

    def step(self, problem: Problem, point: Point, state: _MomentumState) -> Point:
        if point is not state.returned:  # a wrapper has changed the point, so start again
            state.length = 0.0
        weight = state.length / (state.length + 3)
        ahead = pushed(problem, point, state.previous, weight) if weight else point
        new = self.loop.step(problem, ahead, state.inner)
        fell = problem.evaluate(new).objective <= problem.evaluate(point).objective
        state.previous, state.length = point, state.length + 1 if fell else state.length / 2
        state.returned = new
        return new


def pushed(problem: Problem, point: Point, previous: Point, weight: float) -> Point:
    """Return `point` with each block pushed further away from `previous`."""
    moving = ((index, block) for index, block in enumerate(problem.blocks) if not block.fixed)
    return point.replace_many(
        {i: _push(block, point[i], previous[i], weight) for i, block in moving}
    )


def _push(block: Block, x: Array, previous: Array, weight: float) -> Array:
    """Return the feasible point nearest to ``x + weight · (x − previous)``."""
    if not block.regularizer.has_prox:  # projecting would be slow, and might fail
        return x
    if block.pinned:
        return block.fill(_push(block.movable, block.take(x), block.take(previous), weight))
    form = block.closed_form
    low, high = (form.low, form.high) if form else (-np.inf, np.inf)
    out = np.empty_like(x)
    now, before, after = x.ravel(), previous.ravel(), out.ravel()
    map_shards(
        lambda a, b: _push_entries(now[a:b], before[a:b], after[a:b], weight, low, high),
        split(x.size, 30 * x.size),
    )
    return out if block.entrywise_form else block.project(out)


def _push_entries(
    x: Array, previous: Array, out: Array, weight: float, low: float, high: float
) -> None:
    for start in range(0, len(x), _PIECE):
        now, new = x[start : start + _PIECE], out[start : start + _PIECE]
        np.subtract(now, previous[start : start + _PIECE], new)
        new *= weight
        new += now
        if low > -np.inf:
            np.maximum(new, low, out=new)
        if high < np.inf:
            np.minimum(new, high, out=new)
