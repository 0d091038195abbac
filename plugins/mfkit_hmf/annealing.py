"""A way past the local minima of sources that have few known entries."""

import collections
import itertools
import math
import statistics
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mfkit.core import Array, Budget, Point, Problem, Trait, UnsupportedError, Wrapper
from mfkit.problems import Local, SharedSources, Source
from mfkit_hmf.exact import ExactAlternating, sweep, sweep_own

# The penalty falls geometrically between these shares of the curvature, in this many sweeps.
_FIRST, _LAST, _SWEEPS = 0.2, 1e-7, 100
_MOMENTUM = 0.5
_UNLIMITED = Budget(math.inf, math.inf)
# A start is crude if one plain sweep explains this share of the data's sum of squares in addition.
_CRUDE = 0.01
# A source is stuck if its relative loss is this many times that of the median source.
_STUCK = 4.0
# Restarts end after this many rounds, or after this many in a row that free no source.
_ROUNDS, _PATIENCE = 12, 4


@dataclass
class _State:
    inner: Any
    #: Yields the points of the first iterations. It is None once they are used up.
    prelude: Iterator[Point] | None


@dataclass(frozen=True)
class Annealed(Wrapper):
    """Fit under a penalty that fades, restart the sources that are stuck, and then run `loop`.

    Where a source has few known entries for each unknown, alternating least squares overfits some
    rows and columns early on, and never recovers. So the first 100 iterations are exact sweeps
    under a nuclear-norm penalty that falls geometrically. Then each source that still fits far
    worse than the median one does the same from a random start, beside fixed shared components,
    and keeps the better result. Each round of such restarts counts as one iteration. A start that
    is already close to a solution goes straight to `loop`.

    `"auto"` uses this for the squared loss without `l2`, where a source with gaps has fewer than
    four known entries for each of its own unknowns. In a short run the penalty fades faster, so
    that it is gone within 70% of `max_iter` or `max_time`.

    Parameters
    ----------
    loop : OuterLoop or str
        The solver that finishes the fit, or its name.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_hmf import Annealed, ExactAlternating
    >>> random = np.random.default_rng(0)
    >>> sources = random.normal(size=(3, 20, 1)) * random.normal(size=10)
    >>> sources[random.random(sources.shape) < 0.3] = np.nan
    >>> problem = mfkit.HeterogeneousFactorization(sources, 1, unique_rank=0)
    >>> mfkit.solve(problem, Annealed(ExactAlternating()), seed=0).relative_error < 1e-8
    True
    """

    requires = (Trait.ORTHOGONAL_SOURCES,)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        ExactAlternating().check(problem)
        if not SharedSources.required(problem).in_memory:
            raise UnsupportedError("Annealed needs every source in memory, so not on Dask.")

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        prelude = _prelude(problem, point, budget)
        return _State(self.loop.init(problem, point, budget), prelude)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        if state.prelude is not None and (new := next(state.prelude, None)) is not None:
            return new
        state.prelude = None
        return self.loop.step(problem, point, state.inner)

    def settled(self, state: _State) -> bool:
        return state.prelude is None and super().settled(state)


def is_scarce(view: SharedSources, shared_rank: int) -> bool:
    """Say whether a source with gaps has fewer than four known entries for each own unknown."""
    for source in view.sources.values():
        (m, n), known = source.fit.data.shape, source.fit.data.known_share
        unknowns = m * shared_rank + (m + n) * source.unique_rank
        if known < 1 and known * m * n < 4 * unknowns:
            return True
    return False


def _prelude(problem: Problem, start: Point, budget: Budget) -> Iterator[Point]:
    before, after = (problem.evaluate(x).relative_error for x in (start, sweep(problem, start)))
    if before**2 - after**2 > _CRUDE:
        annealed = yield from _annealing(partial(sweep, problem), start, budget)
        yield from _restarts(problem, annealed)


def _annealing(
    step: Callable[[Point, float], Point], start: Point, budget: Budget = _UNLIMITED
) -> Generator[Point, None, Point]:
    """Yield the point after each sweep, and return the last."""
    point, ahead, began = start, start, time.perf_counter()
    for count in itertools.count(1):
        progress = min(budget.progress(_SWEEPS, count, time.perf_counter() - began), 1.0)
        previous, point = point, step(ahead, _FIRST * (_LAST / _FIRST) ** progress)
        yield point
        if progress == 1:
            break
        pairs = zip(point.values, previous.values, strict=True)
        ahead = point if previous is start else Point(x + _MOMENTUM * (x - y) for x, y in pairs)
    return point


def _relative_loss(source: Source, shared: Array, local: Local) -> float:
    return source.fit.measure(local.point(shared)).objective / (source.fit.data.squared_norm or 1.0)


def _restarts(problem: Problem, point: Point) -> Iterator[Point]:
    """Yield the point after each round of restarts."""
    view, random, idle = SharedSources.required(problem), np.random.default_rng(0), 0
    losses = np.array(view.sites.visit(_relative_loss, point))
    usual = statistics.median_low(losses)
    for _ in range(_ROUNDS):
        stuck = np.flatnonzero(losses > _STUCK * usual).tolist()
        if not stuck or idle == _PATIENCE:
            return
        sites = view.sites.only(stuck)
        start = _random_start(sites.sources, point[0], random)
        (tried,) = collections.deque(_annealing(partial(sweep_own, sites), start), maxlen=1)
        values, idle = list(point.values), idle + 1
        for k, (i, loss) in enumerate(zip(stuck, sites.visit(_relative_loss, tried), strict=True)):
            idle = 0 if loss < losses[i] / 2 else idle
            if loss < losses[i]:
                losses[i], values[view.own_blocks(i)] = loss, tried.values[view.own_blocks(k)]
        yield (point := Point(values))


def _random_start(sources: Sequence[Source], shared: Array, random: np.random.Generator) -> Point:
    """Return random unknowns beside `shared`. Small ones would all lead the same way."""
    values = [shared]
    for source in sources:
        data, rank = source.fit.data, len(shared) + source.unique_rank
        size = math.sqrt(data.squared_norm / (data.known_share * rank * data.shape[0]))
        values.append(size * random.standard_normal((rank, data.shape[0])))
        values.append(np.zeros((source.unique_rank, data.shape[1])))
    return Point(x.astype(shared.dtype) for x in values)
