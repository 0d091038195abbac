"""Checks for plugin authors: one call for a regularizer, a loss, an update or a problem.

Each raises AssertionError with what is wrong. They are seeded, and need no test framework.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mfkit.core import (
    Array,
    Block,
    Loss,
    Point,
    Problem,
    Regularizer,
    Trait,
    TwoSidedModel,
    Update,
    inner,
    norm,
)
from mfkit.core.loss import as_loss
from mfkit.problems import Factorization
from mfkit.regularizers import L1, L2, Box, GroupLasso, NonNegative, Simplex, TopK

__all__ = ["check_loss", "check_problem", "check_regularizer", "check_update"]


def _require(condition: Any, part: object, fault: str) -> None:
    if not condition:
        raise AssertionError(f"{part!r}: {fault}.")


def _close(a: Any, b: Any, tolerance: float = 1e-7) -> bool:
    return bool(np.abs(a - b).max() <= tolerance * (1 + np.abs(b).max()))


def _slope(function: Callable[[Array], Any], x: Array, direction: Array) -> Any:
    """Return a central difference along `direction`."""
    return (function(x + 1e-6 * direction) - function(x - 1e-6 * direction)) / 2e-6


def check_regularizer(regularizer: Regularizer, shape: tuple[int, int] = (3, 8)) -> None:
    """Check the prox against `value`, and each trait and derivative that is declared.

    `shape` is that of the (rank, length) blocks to try it on.
    """
    random, block = np.random.default_rng(0), Block("test", shape, regularizer)
    for scale, step in [(1.0, 1.0), (1.0, 0.1), (0.2, 0.5), (5.0, 3.0)] * 2:
        x = scale * random.standard_normal(shape)
        z = x if block.smooth and not regularizer.convex else _checked_prox(regularizer, x, step)
        if not (block.smooth or regularizer.is_manifold):
            _check_minimiser(regularizer, x, step, z, random)
            _check_traits(regularizer, x, step, z, random)
        _check_derivatives(regularizer, z, random)


def _checked_prox(regularizer: Regularizer, x: Array, step: float) -> Array:
    given = x.copy()
    z = regularizer.prox(given, step)
    _require(np.array_equal(given, x), regularizer, "prox changed its argument")
    _require(np.shape(z) == x.shape, regularizer, f"prox returned shape {np.shape(z)}")
    _require(np.isfinite(z).all(), regularizer, "prox returned NaN or infinity")
    _require(np.isfinite(regularizer.value(z)), regularizer, "value refuses what prox returned")
    return z


def _rivals(
    regularizer: Regularizer, x: Array, step: float, z: Array, random: Any
) -> Iterator[Array]:
    yield from (x, 0 * x, 0.99 * z, 1.01 * z, z + 0.01 * (x - z))
    for factor in (0.5, 0.9, 1.1, 2.0):
        yield regularizer.prox(x.copy(), factor * step)
    for size in np.geomspace(1e-3, 1, 12) * norm(x) / x.size**0.5:
        noise = size * random.standard_normal(x.shape)
        yield from (z + noise, z + noise * (z != 0), regularizer.prox(x + noise, step))
    for entry in np.eye(x.size)[random.permutation(x.size)[:24]].reshape(-1, *x.shape):
        yield from (z + 1e-3 * entry, z - 1e-3 * entry, z * (1 - entry), z + entry * (x - z))


def _check_minimiser(
    regularizer: Regularizer, x: Array, step: float, z: Array, random: Any
) -> None:
    def cost(y: Array) -> float:
        return step * regularizer.value(y) + inner(y - x, y - x) / 2

    best, own = min(map(cost, _rivals(regularizer, x, step, z, random))), cost(z)
    _require(
        own <= best + 1e-7 * (1 + abs(best)),
        regularizer,
        f"prox is not the minimiser of step·value(z) + ½‖z − x‖²: at step {step} it gives "
        f"{own:.6g}, and another point {best:.6g}",
    )


def _check_traits(regularizer: Regularizer, x: Array, step: float, z: Array, random: Any) -> None:
    value, prox = regularizer.value, regularizer.prox
    if regularizer.convex:
        other = prox(random.standard_normal(x.shape), step)
        chord = (value(z) + value(other)) / 2
        _require(
            value((z + other) / 2) <= chord + 1e-7 * (1 + abs(chord)), regularizer, "not convex"
        )
    if regularizer.homogeneous:
        _require(_close(value(3 * z), 3 * value(z)), regularizer, "not homogeneous")
    for per, axis in (("component", 0), ("embedding", 1)):
        if regularizer.separable in ("entry", per):
            pieces = [prox(piece.copy(), step) for piece in np.split(x, x.shape[axis], axis)]
            _require(
                _close(np.concatenate(pieces, axis), z), regularizer, f"not separable by {per}"
            )


def _check_derivatives(regularizer: Regularizer, z: Array, random: Any) -> None:
    manifold = regularizer.active_manifold(z)
    if manifold is None or manifold.dim == 0:
        return
    direction = manifold.projection(z, random.standard_normal(z.shape))
    slope = _slope(lambda step: regularizer.value(manifold.retraction(z, step)), 0 * z, direction)
    gradient, bend = regularizer.gradient, regularizer.hessian_product(z, direction)
    _require(_close(inner(gradient(z), direction), slope, 1e-4), regularizer, "wrong gradient")
    _require(
        _close(bend, _slope(gradient, z, direction), 1e-4), regularizer, "wrong hessian_product"
    )
    if regularizer.lipschitz is not None:
        room = (regularizer.lipschitz + 1e-9) * inner(direction, direction)
        _require(inner(bend, direction) <= room, regularizer, "lipschitz is too small")


def check_loss(loss: Loss | Callable[[Any, Any], Any]) -> None:
    """Check the derivatives against differences of `value`, and each bound that is declared."""
    loss, random = as_loss(loss), np.random.default_rng(0)
    observed = np.clip(random.uniform(-3, 3, (20, 20)), *loss.domain)
    observed = np.where((observed > 0) & (observed < 0.1), 0.1, observed)
    x, y = random.uniform(0.1 if loss.positive else -3, 3, (2, 20, 20))
    ones, slope = np.ones_like(x), loss.derivative(observed, x)
    numeric = _slope(lambda z: loss.value(observed, z), x, ones)
    _require(_close(slope, numeric, 1e-5), loss, "wrong derivative")
    numeric = _slope(lambda z: loss.derivative(observed, z), x, ones)
    _require(
        _close(loss.second_derivative(observed, x), numeric, 1e-5), loss, "wrong second_derivative"
    )
    _require(
        _close(np.subtract(*loss.derivative_parts(observed, x)), slope),
        loss,
        "wrong derivative_parts",
    )
    if loss.bound is not None:
        for curvature in (loss.bound, loss.curvature(observed, x)):
            above = loss.value(observed, x) + slope * (y - x) + curvature / 2 * (y - x) ** 2
            _require(
                (loss.value(observed, y) <= above + 1e-9).all(),
                loss,
                "bound or curvature is too small",
            )
    if loss.slope_at_zero is not None:
        _require(_close(loss.value(0 * x, x), loss.slope_at_zero * x), loss, "wrong slope_at_zero")


def check_update(update: Update) -> None:
    """Check that, on each kind of block that it accepts, `update` descends to the minimum."""
    random, accepted = np.random.default_rng(0), False
    data, known = random.random((7, 12)), random.random((3, 12)) * (random.random((3, 12)) < 0.6)
    gapped = np.where(random.random(data.shape) < 0.2, np.nan, data)
    kinds = [NonNegative(), NonNegative() + L1(0.2), L2(0.3), L1(0.2), Box(0.1, 0.4), Simplex()]
    for given in (data, gapped):
        for regularizer in (*kinds, GroupLasso(0.3, per="embedding"), TopK(3)):
            problem = Factorization(given, 3, left=regularizer, fixed={"right": known})
            if update.accepts(problem, problem.blocks[0]):
                accepted = True
                _check_descent(update, problem, random)
    _require(accepted, update, "it accepts none of the blocks that were tried")


def _check_descent(update: Update, problem: Factorization, random: Any) -> None:
    block = problem.blocks[0]
    point = problem.start([random.random(b.shape) for b in problem.blocks], random)
    model, x, state = problem.model(point, 0), point[0], update.init(problem, block)
    where = f"under {block.regularizer!r}" + " with missing entries" * (not problem.data.complete)

    def cost(z: Array) -> float:
        return model.value(z) + block.penalty(z)

    first = cost(x)
    for _ in range(400):
        before, previous = x.copy(), x
        x = update.apply(model, block, previous, state)
        _require(np.array_equal(previous, before), update, f"it changed its argument {where}")
        _require(np.shape(x) == before.shape, update, f"it returned shape {np.shape(x)} {where}")
        _require(np.isfinite(cost(x)), update, f"it returned NaN or an infeasible point {where}")
        _require(cost(x) <= first + 1e-9, update, f"it raised the objective {where}")
        if norm(x - before) <= 1e-9:
            break
    further = block.descend(x, model.gradient(x), model.lipschitz())
    _require(
        cost(x) - cost(further) <= 1e-5 * (1 + abs(first)),
        update,
        f"it stops short of a minimum {where}",
    )


def check_problem(problem: Problem) -> None:
    """Check a small problem: its start, its factors, its block models and the traits of those."""
    random = np.random.default_rng(0)
    point = problem.start(problem.unpack(problem.random_factors(random)), random)
    _require(np.isfinite(problem.evaluate(point).objective), problem, "its start is not feasible")
    again = problem.unpack(problem.pack(point))
    same = all(map(np.array_equal, again, point.values))
    _require(same, problem, "unpack does not undo pack")
    for index, block in enumerate(problem.blocks):
        if Trait.BLOCK_MODELS in problem.traits and not block.fixed:
            _check_block_model(problem, point, index, random)
    if Trait.SLACK in problem.traits:
        slack = problem.with_slack(point)
        for index, x in enumerate(point.values):
            own, true = (each.loss_model(point, index).gradient(x) for each in (slack, problem))
            _require(_close(own, true), problem, "with_slack changes the gradient at its anchor")


def _check_block_model(problem: Problem, point: Point, index: int, random: Any) -> None:
    x, model = point[index], problem.loss_model(point, index)
    # Relative moves keep the signs, on which a loss may depend.
    signed = Trait.POSITIVE_LOSS not in problem.traits
    direction = (x + signed * (np.abs(x).max() or 1.0)) * random.uniform(-1, 1, x.shape)

    def require(condition: Any, fault: str) -> None:
        _require(condition, problem, f"the model of block {problem.blocks[index].name!r} {fault}")

    def loss(z: Array) -> float:
        moved = problem.restored(point.replace(index, z))
        changed = (i for i, y in enumerate(moved.values) if i != index and y is not point[i])
        penalties = sum(problem.penalty(moved, i) - problem.penalty(point, i) for i in changed)
        return problem.measure(moved).objective + penalties

    slope, bend = inner(model.gradient(x), direction), model.hessian_product(x, direction)
    noise = 1e-8 * abs(loss(x)) + 1e-4 * norm(model.gradient(x)) * norm(direction) + 1e-9
    require(abs(slope - _slope(loss, x, direction)) <= noise, "has not the gradient of measure")
    require(abs(slope - _slope(model.value, x, direction)) <= noise, "has a wrong value")
    require(_close(bend, _slope(model.gradient, x, direction), 1e-3), "has a wrong hessian_product")
    quadratic, traits = model.quadratic(x), problem.block_traits(index)
    require(_close(quadratic.gradient(x), model.gradient(x)), "has a quadratic that does not touch")
    if problem.majorizes:
        rise, slack = model.change(x, x + direction), 1e-3 * noise
        require(rise <= quadratic.change(x, x + direction) + slack, "lies above its quadratic")
        bound = slope + model.lipschitz() / 2 * inner(direction, direction)
        require(rise <= bound + slack, "has too small a lipschitz")
    if Trait.TRANSPOSED in traits:
        quadratic = model.transposed().quadratic(x.T.copy())
    require(quadratic.shared or Trait.SHARED_GRAM not in traits, "has no shared Gram matrix")
    require(isinstance(model, TwoSidedModel) or Trait.TWO_GRAMS not in traits, "is not two-sided")
