"""One damped Gauss-Newton step on all blocks at once, within their bounds."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mfkit.core import Array, Block, Point, Problem, norm
from mfkit.problems import Linearization

# Conjugate gradients end after this many steps, or once a step adds this share of their gain.
_MOST_STEPS, _ENOUGH = 25, 0.003
# How often the step is found again, with other entries held at their bounds.
_MOST_ROUNDS = 8


class _Freedom(NamedTuple):
    """For each entry: the objective's slope, its penalty's curvature, and how far it may move."""

    slope: Array
    ridge: Array
    low: Array
    high: Array


@dataclass
class JointSteps:
    """Steps that minimise the Gauss-Newton model, mixed with a share of its preconditioner.

    That share, `damping`, adapts as in the method of Levenberg and Marquardt. Where the model is
    linear in the blocks the two matrices agree, so the step is then Newton's.
    """

    damping: float = 0.02

    def __call__(self, problem: Problem, point: Point) -> Point:
        """Return a point with a lower objective, or `point` itself if the step finds none."""
        if problem.view(Linearization) is None:
            return point
        with np.errstate(all="ignore"):  # a trial that overflows gains nothing
            new, as_predicted = _Step(problem, point, self.damping).taken()
        self.damping = max(self.damping / 3, 1e-7) if as_predicted else min(5 * self.damping, 1.0)
        return new


def joint_step(problem: Problem, point: Point) -> Point:
    """Take one of the `JointSteps`."""
    return JointSteps()(problem, point)


class _Step:
    """The quadratic model at a point, over the flattened blocks."""

    def __init__(self, problem: Problem, point: Point, damping: float) -> None:
        self.problem, self.point, self.damping = problem, point, damping
        view = Linearization.required(problem)
        slopes, self._product = view.gradient(point), view.gauss_newton(point)
        found = (_freedom(problem, point, index, x) for index, x in enumerate(slopes.values))
        each, self._tangents = zip(*found, strict=True)
        self.slope, self.ridge, self.low, self.high = map(_flat, zip(*each, strict=True))
        smooth = [
            np.full(b.shape, (b.smooth and b.smooth.lipschitz) or 0.0) for b in problem.blocks
        ]
        self.curvature = view.curvature(point) + scipy.sparse.diags_array(
            self.ridge + _flat(smooth)
        )
        stuck = ~(self.curvature.diagonal() > 0)
        self.low[stuck] = self.high[stuck] = 0
        self._cuts = np.cumsum([x.size for x in point.values])[:-1]

    def taken(self) -> tuple[Point, bool]:
        """Return the best point found, and whether it gains half of what the model predicts.

        The entries that end at a bound are found by exchanges: a primal-dual active set method.
        """
        start, best, steps = self.problem.evaluate(self.point).objective, self.point, list[Array]()
        held = (self.low == 0) & (self.slope >= 0) | (self.high == 0) & (self.slope <= 0)
        step = np.zeros(len(held))
        for _ in range(_MOST_ROUNDS):
            step, slope = self._minimum(np.where(held, self._within(step), 0), ~held)
            best, predicted = self._better(best, step), -(self.slope + slope) @ step / 2
            if start - self.problem.evaluate(best).objective > predicted / 2 > 0:
                return best, True
            steps = [*steps[:1], step]
            outward = (step <= self.low) & (slope >= 0) | (step >= self.high) & (slope <= 0)
            before, held = held, np.where(held, outward, step != self._within(step))
            if np.array_equal(before, held):
                break
        for step in steps:
            found = self.point
            for length in 0.4 ** np.arange(1, 10):
                shorter = self._better(found, length * step)
                if shorter is found is not self.point:
                    break
                found = shorter
            best = min(best, found, key=lambda each: self.problem.evaluate(each).objective)
        return best, False

    def _within(self, step: Array) -> Array:
        return np.asarray(np.clip(step, self.low, self.high))

    def _better(self, best: Point, step: Array) -> Point:
        trial = self._moved(self._within(step))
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

    def _along_faces(self, flat: Array) -> Array:
        """Overwrite each block's part of a vector with its projection onto the block's face."""
        for block, tangent, part in zip(
            self.problem.blocks, self._tangents, np.split(flat, self._cuts), strict=True
        ):
            if tangent:
                part.reshape(block.shape)[block.free] = tangent(
                    block.take(part.reshape(block.shape))
                )
        return flat

    def _times(self, direction: Array) -> Array:
        exact = _flat(self._product(Point(self._blocks(direction))).values) + self.ridge * direction
        return np.asarray((1 - self.damping) * exact + self.damping * (self.curvature @ direction))

    def _minimum(self, step: Array, free: Array) -> tuple[Array, Array]:
        """Improve the `free` entries of a step by conjugate gradients. Also return its slope."""
        slope = self.slope + self._times(step) if step.any() else self.slope
        solve, direction, size, total = _solver(self.curvature, free), 0 * step, math.inf, 0.0
        for _ in range(_MOST_STEPS):
            descent = -free.astype(int) * self._along_faces(solve(self._along_faces(slope * free)))
            before, size = size, -float(slope @ descent)
            direction = descent + size / before * direction
            if not size > 0 or not (curvature := direction @ (image := self._times(direction))) > 0:
                break
            length = size / curvature
            step = step + length * direction
            slope = slope + length * image
            total = total + length * size
            if length * size <= _ENOUGH * total:
                break
        return step, slope


def _flat(arrays: Any) -> Array:
    return np.concatenate([x.ravel() for x in arrays], dtype=np.float64)


def _solver(matrix: Any, free: Array) -> Callable[[Array], Array]:
    """Return the function that solves with the `free` rows and columns of a sparse matrix."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee
    from scipy.sparse.linalg import spilu  # slow to import

    # Only entries that are coupled to others are factorized: those with few neighbours first, in a
    # narrow band, and then the few that touch most others, as a covariate's coefficients do.
    counts, diagonal, lu = np.diff(matrix.indptr), matrix.diagonal(), None
    coupled, inverse = np.flatnonzero(free & (counts > 1)), np.where(free, 1 / diagonal, 0)
    if len(coupled):
        is_hub = counts[coupled] > 10 * np.median(counts[coupled])
        band = coupled[~is_hub]
        coupled = np.r_[band[reverse_cuthill_mckee(matrix[band][:, band], True)], coupled[is_hub]]
        scales = diagonal[coupled] ** -0.5
        scaled = matrix[coupled][:, coupled] * scales * scales[:, None]
        scaled = (scaled + 4e-15 * scipy.sparse.eye_array(len(coupled))).tocsc()
        with suppress(RuntimeError):  # it is exact, unless the factors would fill in too much
            lu = spilu(scaled, 0, 20, permc_spec="NATURAL", diag_pivot_thresh=0)

    def solve(slope: Array) -> Array:
        solution: Array = inverse * slope
        if lu is not None:
            solution[coupled] = scales * lu.solve(scales * slope[coupled])
        return solution

    return solve


def _freedom(problem: Problem, point: Point, index: int, gradient: Array) -> tuple[_Freedom, Any]:
    """Describe where a block's regularizer is smooth. Also give any projection onto that face."""
    block, whole, tangent = problem.blocks[index], _Freedom(*np.zeros((4, *gradient.shape))), None
    x, slope = (block.take(each).astype(np.float64) for each in (point[index], gradient))
    if block.fixed or not block.regularizer.has_exact_prox:
        return whole, None
    if block.closed_form:
        found = _within_orthant(block, x, slope)
    else:
        curvature = problem.model(point, index).lipschitz()
        along = curvature * (x - block.descend(x, slope, curvature))
        reach = np.where((x == 0) & (along == 0), 0, np.inf)
        found = along, 0.0, np.maximum(-reach, -x) if block.nonnegative else -reach, reach
        tangent = _tangent(block, x, along - slope)
    for array, part in zip(whole, found, strict=True):
        array[block.free] = part
    return whole, tangent


def _tangent(block: Block, x: Array, subgradient: Array) -> Callable[[Array], Array]:
    """Return the derivative of the prox where it gives `x`, which projects onto the face of `x`."""
    size = norm(x) or 1.0
    step = 1e-3 * size / (norm(subgradient) or 1.0)
    base = block.prox(outside := x + step * subgradient, step)

    def project(move: Array) -> Array:
        scale = 1e-8 * size / (norm(move) or 1.0)
        return np.asarray((block.prox(outside + scale * move, step) - base) / scale)

    return project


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
