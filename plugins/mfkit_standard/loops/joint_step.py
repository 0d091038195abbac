"""One damped Gauss-Newton step on all blocks at once, within their bounds."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mfkit.core import Array, Block, Point, Problem
from mfkit.problems import Linearization

# Conjugate gradients end after this many steps, or once a step adds this share of their gain.
_MOST_STEPS, _ENOUGH = 25, 0.003
# How often the step is found again, with other entries held at their bounds.
_MOST_ROUNDS = 12


class _Freedom(NamedTuple):
    """For each entry: the objective's slope, its penalty's curvature, and how far it may move."""

    slope: Array
    ridge: Array
    low: Array
    high: Array


def joint_step(problem: Problem, point: Point, damping: float = 0.05) -> Point:
    """Return a point with a lower objective, or `point` itself if the step finds none.

    The step minimises the Gauss-Newton model, mixed with the share `damping` of its preconditioner.
    Where the model is linear in the blocks the two agree, so the step is then Newton's.
    """
    if problem.view(Linearization) is None:
        return point
    with np.errstate(all="ignore"):  # a trial that overflows gains nothing
        return _Step(problem, point, damping).taken()


class _Step:
    """The quadratic model at a point, over the flattened blocks."""

    def __init__(self, problem: Problem, point: Point, damping: float) -> None:
        self.problem, self.point, self.damping = problem, point, damping
        view = Linearization.required(problem)
        slopes, self._product = view.gradient(point), view.gauss_newton(point)
        each = (
            _freedom(problem, point, index, slopes[index], index in view.tied)
            for index in range(len(problem.blocks))
        )
        self.slope, self.ridge, self.low, self.high = map(_flat, zip(*each, strict=True))
        smooth = [
            np.full(b.shape, (b.smooth and b.smooth.lipschitz) or 0.0) for b in problem.blocks
        ]
        self.curvature = view.curvature(point) + scipy.sparse.diags_array(
            self.ridge + _flat(smooth)
        )
        self._cuts = np.cumsum([x.size for x in point.values])[:-1]

    def taken(self) -> Point:
        """Find the entries that end at a bound by exchanges (a primal-dual active set method)."""
        start, best = self.problem.evaluate(self.point).objective, self.point
        step, slope, stuck = 0 * self.slope, self.slope, ~(self.curvature.diagonal() > 0)
        low, high = np.where(stuck, 0, self.low), np.where(stuck, 0, self.high)
        held = np.zeros(len(step), bool)
        for _ in range(_MOST_ROUNDS):
            at_bound = (step <= low) & (~held | (slope >= 0)) | (step >= high) & (
                ~held | (slope <= 0)
            )
            if not step.any():
                at_bound = (low == 0) & (slope >= 0) | (high == 0) & (slope <= 0)
            held = at_bound | (low == high)
            step, slope = self._minimum(np.where(held, np.clip(step, low, high), 0), ~held)
            best = self._better(best, self._moved(np.clip(step, low, high)))
            gain = start - self.problem.evaluate(best).objective
            if gain > -(self.slope + slope) @ step / 4:  # half of what the model predicts
                return best
            if np.array_equal(step, np.clip(step, low, high)):
                break
        for length in 0.4 ** np.arange(1, 8):
            before, best = best, self._better(best, self._moved(np.clip(length * step, low, high)))
            if before is best is not self.point:
                break
        return best

    def _better(self, best: Point, trial: Point) -> Point:
        old, new = (self.problem.evaluate(each) for each in (best, trial))
        return trial if new.objective < old.objective else best

    def _blocks(self, flat: Array) -> list[Array]:
        pairs = zip(np.split(flat, self._cuts), self.point.values, strict=True)
        return [part.reshape(x.shape).astype(x.dtype, copy=False) for part, x in pairs]

    def _moved(self, step: Array) -> Point:
        moved = {}
        for index, (block, move) in enumerate(
            zip(self.problem.blocks, self._blocks(step), strict=True)
        ):
            if move.any() and np.isfinite(move).all():
                moved[index] = block.fill(block.project(block.take(self.point[index] + move)))
        return self.point.replace_many(moved)

    def _times(self, direction: Array) -> Array:
        exact = _flat(self._product(Point(self._blocks(direction))).values) + self.ridge * direction
        return np.asarray((1 - self.damping) * exact + self.damping * (self.curvature @ direction))

    def _minimum(self, step: Array, free: Array) -> tuple[Array, Array]:
        """Improve the `free` entries of a step by conjugate gradients. Also return its slope."""
        slope = self.slope + self._times(step) if step.any() else self.slope
        solve, direction, size, total = _solver(self.curvature, free), 0 * step, math.inf, 0.0
        for _ in range(_MOST_STEPS):
            descent = -solve(slope)
            before, size = size, -float(slope @ descent)
            direction = descent + size / before * direction
            if not size > 0 or not (curvature := direction @ (image := self._times(direction))) > 0:
                break
            length = size / curvature
            step, slope, total = (
                step + length * direction,
                slope + length * image,
                total + length * size,
            )
            if length * size <= _ENOUGH * total:
                break
        return step, slope


def _flat(arrays: Any) -> Array:
    return np.concatenate([x.ravel() for x in arrays], dtype=np.float64)


def _solver(matrix: Any, free: Array) -> Callable[[Array], Array]:
    """Return the function that solves with the `free` rows and columns of a sparse matrix."""
    from scipy.sparse.linalg import spilu  # slow to import

    # The entries that are coupled to others are factorized, and the rest are only divided.
    diagonal, coupled = matrix.diagonal(), np.flatnonzero(free & (np.diff(matrix.indptr) > 1))
    inverse, scales = np.where(free, 1 / diagonal, 0), diagonal[coupled] ** -0.5
    scaled = matrix[coupled][:, coupled] * scales * scales[:, None]
    scaled = (scaled + 4e-15 * scipy.sparse.eye_array(len(coupled))).tocsc()
    try:  # it is exact, unless the factors would fill in too much
        lu = (
            spilu(scaled, 0, 20, permc_spec="COLAMD", diag_pivot_thresh=0) if len(coupled) else None
        )
    except RuntimeError:  # it is singular even so
        lu = None

    def solve(slope: Array) -> Array:
        solution: Array = inverse * slope
        if lu is not None:
            solution[coupled] = scales * lu.solve(scales * slope[coupled])
        return solution

    return solve


def _freedom(problem: Problem, point: Point, index: int, gradient: Array, tied: bool) -> _Freedom:
    """Describe the region around a block's value in which its regularizer is smooth."""
    block, whole = problem.blocks[index], _Freedom(*np.zeros((4, *gradient.shape)))
    x, slope = (block.take(each).astype(np.float64) for each in (point[index], gradient))
    if block.fixed:
        return whole
    if block.closed_form:
        found = _within_orthant(block, x, slope)
    elif tied and block.regularizer.has_exact_prox:
        # The proximal gradient is the slope along the feasible set, to which `_moved` returns.
        curvature = problem.model(point, index).lipschitz()
        slope = curvature * (x - block.descend(x, slope, curvature))
        reach = np.where((x == 0) & (slope == 0), 0, np.inf)
        found = slope, 0.0, np.maximum(-reach, -x) if block.nonnegative else -reach, reach
    else:
        return whole
    for array, part in zip(whole, found, strict=True):
        array[block.free] = part
    return whole


def _within_orthant(block: Block, x: Array, slope: Array) -> tuple[Any, ...]:
    form = block.closed_form
    assert form is not None
    slope = slope + form.l2 * x
    signs = np.where(x != 0, np.sign(x), -np.sign(slope) * (np.abs(slope) > form.l1))
    low, high = np.full(x.shape, form.low), np.full(x.shape, form.high)
    if form.l1:
        low[signs >= 0], high[signs <= 0] = max(form.low, 0), min(form.high, 0)
    if form.l0 or form.keep:
        low[x == 0] = high[x == 0] = 0
    return slope + form.l1 * signs, form.l2, np.minimum(low - x, 0), np.maximum(high - x, 0)
