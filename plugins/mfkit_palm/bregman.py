"""The Bregman proximal gradient step, which moves both factors at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mfkit.core import (
    Array,
    Block,
    Budget,
    OuterLoop,
    Point,
    Problem,
    UnsupportedError,
    check_number,
    inner,
)
from mfkit.problems import TwoFactorProblem


@dataclass
class _State:
    previous: Point


@dataclass(frozen=True, kw_only=True)
class Bregman(OuterLoop):
    """A proximal gradient step in the geometry of the kernel ``¾‖z‖⁴ + ‖data‖/2 · ‖z‖²``.

    Here z is both factors together. The squared loss is 1-smooth relative to that kernel
    (Mukkamala and Ochs), so a step of 1 descends with no Lipschitz constant.

    Parameters
    ----------
    inertia : float
        Step from ``z + inertia · (z − previous z)``.
    """

    inertia: float = 0.0

    def __post_init__(self) -> None:
        check_number("inertia", self.inertia, 0, 1)

    def check(self, problem: Problem) -> None:
        if not isinstance(problem, TwoFactorProblem) or any(b.fixed for b in problem.blocks):
            raise UnsupportedError("the Bregman step needs a problem with two unknown factors.")

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        return _State(point)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        assert isinstance(problem, TwoFactorProblem)
        ahead = point
        if self.inertia:
            pairs = zip(point.values, state.previous.values, strict=True)
            ahead = Point(x + self.inertia * (x - old) for x, old in pairs)
        state.previous = point
        curvature = math.sqrt(problem.data.squared_norm)
        gradients = [problem.model(ahead, i).gradient(x) for i, x in enumerate(ahead.values)]
        return Point(bregman_step(problem.blocks, ahead.values, gradients, curvature, 1.0))


def _size(values: Sequence[Array]) -> float:
    return sum(inner(x, x) for x in values)


def bregman_step(
    blocks: Sequence[Block],
    values: Sequence[Array],
    gradients: Sequence[Array],
    curvature: float,
    step: float,
) -> list[Array]:
    """Minimise ``step · (regularizers(z) + ⟨gradients, z⟩) + D(z, values)`` over z.

    D is the Bregman distance of ``¾‖z‖⁴ + curvature/2 · ‖z‖²``. The kernel's gradient is θz with
    θ = 3‖z‖² + curvature, and for a known θ the minimiser is a prox. Its norm falls as θ grows,
    so one scalar equation finds θ, for any regularizer.
    """
    from scipy.optimize import brentq

    old = 3 * _size(values) + curvature
    if old == 0:
        return list(values)
    # Ratios to the old θ keep everything near the scale of the factors.
    targets = [x - step / old * gradient for x, gradient in zip(values, gradients, strict=True)]

    def minimiser(ratio: float) -> list[Array]:
        pairs = zip(blocks, targets, strict=True)
        return [block.prox(target / ratio, step / (old * ratio)) for block, target in pairs]

    def excess(ratio: float) -> float:
        return (3 * _size(minimiser(ratio)) + curvature) / old - ratio

    def cost(z: Sequence[Array]) -> float:
        penalty = sum(block.penalty(x) for block, x in zip(blocks, z, strict=True))
        linear = sum(inner(target, x) for target, x in zip(targets, z, strict=True))
        return step * penalty - old * linear + 0.75 * _size(z) ** 2 + curvature / 2 * _size(z)

    # `excess` falls at least as fast as the ratio rises, so the root is within this of 1.
    reach = excess(1.0)
    if not math.isfinite(reach):
        return targets
    other = max(1 + reach, 1e-6)
    ratio = brentq(excess, 1, other, xtol=1e-15) if reach * excess(other) < 0 else other
    best = minimiser(ratio)
    if all(block.regularizer.convex or block.regularizer.homogeneous for block in blocks):
        return best
    # The prox of a penalty such as ℓ0 jumps, and the equation may have no root: take the best
    # side of the jump, or stay.
    return min(
        minimiser(ratio * (1 - 1e-12)), minimiser(ratio * (1 + 1e-12)), list(values), key=cost
    )
