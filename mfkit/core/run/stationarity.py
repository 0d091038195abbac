"""The check behind "converged": what a plain step on each block would still gain."""

import math
from contextlib import suppress

import numpy as np

from mfkit.core.block import Block
from mfkit.core.discovery.matching import Trait
from mfkit.core.discovery.registry import for_role
from mfkit.core.discovery.roles import Role
from mfkit.core.models.model import Model, QuadraticModel
from mfkit.core.point import Point
from mfkit.core.problem import Problem
from mfkit.support.arrays import Array, epsilon, inner
from mfkit.support.errors import InfeasibleError

# The search for a step length scales it by this factor, at most this many times.
_STEP_FACTOR, _MOST_TRIALS = 4.0, 25
# A long block is checked this many columns at a time.
_STRIP = 2048


def objective_size(problem: Problem, point: Point) -> float:
    """Return the objective with each of its parts counted as positive."""
    penalties = [problem.penalty(point, index) for index in range(len(problem.blocks))]
    return abs(problem.evaluate(point).objective - sum(penalties)) + sum(map(abs, penalties))


def stationarity(problem: Problem, point: Point, tol: float) -> float:
    """Return the relative fall of the objective under a safe proximal gradient step on each block.

    All steps start from `point`, and their falls are added. It is NaN without block models.
    """
    if Trait.BLOCK_MODELS not in problem.traits:
        return math.nan
    point = problem.gathered(point)
    total, size = 0.0, objective_size(problem, point)
    resolution = problem.evaluate(point).resolution
    for index, block in enumerate(problem.blocks):
        if block.fixed:
            continue
        model, x = problem.model(point, index), block.take(point[index])
        with np.errstate(all="ignore"):  # a trial that overflows gains nothing
            fall = _fall(problem, point, index, model)
        if fall <= resolution or (problem.majorizes and fall <= _rounding_fall(model, x)):
            continue
        # Near an exact fit, terms of the size ⟨x, Hessian · x⟩ cancel in the objective. A fall that
        # could decide against convergence counts only if it exceeds their rounding error.
        if fall * len(problem.blocks) <= tol * size or fall > epsilon(x.dtype) * abs(
            inner(x, model.hessian_product(x, x))
        ):
            total += fall
    return total / max(size, total) if total else 0.0


def joint_fall(problem: Problem, point: Point) -> tuple[float, Point]:
    """Return the relative fall of the objective under a step on all blocks, and where it leads."""
    if Trait.TIED_BLOCKS not in problem.traits:
        return 0.0, point
    moved = for_role(Role.JOINT_STEP)(problem, point)
    before, after = problem.evaluate(point), problem.evaluate(moved)
    fall = before.objective - after.objective
    if not fall > 4 * (before.resolution + after.resolution):
        return 0.0, point
    return fall / max(objective_size(problem, point), fall), moved


def _rounding_fall(model: Model, x: Array) -> float:
    """Return the most that a step can gain if it moves `x` by only its rounding error.

    A smaller fall is noise. `Evaluation.resolution` says the same in proportion to the data, and so
    is of no use where the data is zero.
    """
    return (4 * epsilon(x.dtype)) ** 2 * model.lipschitz() * inner(x, x)


def _fall(problem: Problem, point: Point, index: int, model: Model) -> float:
    """Return how much a plain step on one block lowers the objective."""
    block, x = problem.blocks[index].movable, problem.blocks[index].take(point[index])
    if not block.regularizer.has_exact_prox:
        update = for_role(Role.UPDATE_WITHOUT_PROX)()
        z = update.apply(model, block, x, update.init(problem, block))
        return max(
            problem.fall(point, index, model, z), _multiplicative_fall(problem, point, index, model)
        )
    if isinstance(model, QuadraticModel) and _falls_by_columns(problem, block, model):
        return _fall_in_strips(block, model, x)
    gradient, curvature = model.gradient(x), model.lipschitz()

    def attempt(curvature: float) -> float:
        fall = problem.fall(point, index, model, block.descend(x, gradient, curvature))
        return fall if math.isfinite(fall) else -math.inf

    best, resolution = attempt(curvature), problem.evaluate(point).resolution
    if problem.majorizes and best >= -resolution:
        return best
    best = max(best, _multiplicative_fall(problem, point, index, model))
    # No step length is known to be safe, so search for one: shorter if this step went uphill, and
    # else longer. Under a regularizer that is not convex, a longer step could jump to another local
    # minimum, which says nothing about this one, so none is tried.
    longer = best > 0 and (block.regularizer.convex or block.regularizer.is_manifold)
    for _ in range(_MOST_TRIALS if longer or best < -resolution else 0):
        curvature *= 1 / _STEP_FACTOR if longer else _STEP_FACTOR
        fall = attempt(curvature)
        if fall <= best and best >= -resolution:
            break
        best = max(best, fall)
    return best


def _falls_by_columns(problem: Problem, block: Block, model: QuadraticModel) -> bool:
    """Say whether a block is long, and its fall is the sum of those of its columns."""
    is_exact = problem.majorizes and type(problem).fall is Problem.fall
    return is_exact and model.shared and block.shape[1] > _STRIP and bool(block.entrywise_form)


def _fall_in_strips(block: Block, model: QuadraticModel, x: Array) -> float:
    """`_fall`, without the several temporary arrays of the block's size that it would take."""
    total, curvature = 0.0, model.lipschitz()
    for start in range(0, x.shape[1], _STRIP):
        at = slice(start, start + _STRIP)
        strip, old = QuadraticModel(model.gram, model.cross[:, at]), np.ascontiguousarray(x[:, at])
        new = block.descend(old, strip.gradient(old), curvature)
        total += block.penalty(old) - block.penalty(new) - strip.change(old, new)
    return total


def _multiplicative_fall(problem: Problem, point: Point, index: int, model: Model) -> float:
    """Return what a multiplicative step gains, under a loss of nonnegative predictions.

    One prediction near zero makes the curvature of such a loss huge, and so every gradient step
    tiny, even far from a minimum. A multiplicative step does not have that weakness.
    """
    block, x = problem.blocks[index].movable, problem.blocks[index].take(point[index])
    if Trait.POSITIVE_LOSS not in problem.traits or x.min() < 0:
        return -math.inf
    rising, falling = model.gradient_parts(x)
    ratio = np.clip(np.divide(falling, rising, out=np.ones_like(x), where=rising > 0), 0.25, 4)
    best = -math.inf
    for power in (0.5, 0.02):
        with suppress(InfeasibleError):  # an intersection of sets may have no projection from here
            best = max(best, problem.fall(point, index, model, block.project(x * ratio**power)))
    return best
