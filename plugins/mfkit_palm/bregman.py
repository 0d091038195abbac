"""The Bregman proximal gradient step, which moves both factors at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from mfkit import L2
from mfkit.core import (
    Array,
    Block,
    Budget,
    Free,
    OuterLoop,
    Point,
    Problem,
    Trait,
    UnsupportedError,
    check_number,
    inner,
)
from mfkit.problems import TwoFactorProblem

# With backtracking, each step is first tried this much longer than the last, up to a limit.
_GROWTH, _LONGEST = 1.25, 1e6


@dataclass
class _State:
    previous: Point
    length: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Bregman(OuterLoop):
    """A proximal gradient step in the geometry of the kernel ``¾‖z‖⁴ + ‖data‖/2 · ‖z‖²``.

    Here z is both factors together. The squared loss is 1-smooth relative to that kernel
    (Mukkamala and Ochs), so a step of 1 descends with no Lipschitz constant. Smooth penalties add
    their curvature to ``‖data‖``. Inside `Slack`, the slack stands for the data.

    Parameters
    ----------
    inertia : float
        Step from ``z + inertia · (z − previous z)``.
    backtracking : bool
        Try longer steps than 1, and halve them until the descent lemma holds.
    """

    inertia: float = 0.0
    backtracking: bool = False

    requires = (Trait.LEAST_SQUARES,)

    def __post_init__(self) -> None:
        object.__setattr__(self, "inertia", check_number("inertia", self.inertia, 0, 1))

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if any(block.pinned for block in problem.blocks):
            raise UnsupportedError("the Bregman step needs a problem with two unknown factors.")
        if any(
            block.regularizer.is_manifold or not block.regularizer.has_prox
            for block in problem.blocks
        ):
            raise UnsupportedError("the Bregman step takes no manifold, and no sum without a prox.")
        if not problem.majorizes:
            raise UnsupportedError("the Bregman step needs the `lipschitz` of a smooth penalty.")

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        return _State(point)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        problem = cast(TwoFactorProblem, problem)
        ahead = point
        if self.inertia:
            pairs = zip(point.values, state.previous.values, strict=True)
            ahead = Point(x + self.inertia * (x - old) for x, old in pairs)
        state.previous, weight = point, problem.fit.bound or 1.0
        penalties = max((b.smooth and b.smooth.lipschitz) or 0.0 for b in problem.blocks)
        curvature = (problem.fit.target_norm or 0.0) + (penalties + 2 * problem.pull) / weight
        gradients = [problem.model(ahead, i).gradient(x) for i, x in enumerate(ahead.values)]
        state.length = min(_GROWTH * state.length, _LONGEST) if self.backtracking else 1.0
        while True:
            step = state.length / weight
            new = bregman_step(problem.blocks, ahead.values, gradients, curvature, step)
            if state.length == 1 or _is_below(problem, ahead, new, gradients, curvature, step):
                return Point(new)
            state.length = max(state.length / 2, 1.0)


def _is_below(
    problem: Problem,
    old: Point,
    new: Sequence[Array],
    gradients: Sequence[Array],
    curvature: float,
    step: float,
) -> bool:
    """Say whether the smooth part at `new` lies below the model that the step minimised."""
    rise = problem.model(old, 0).change(old[0], new[0])
    rise += problem.model(old.replace(0, new[0]), 1).change(old[1], new[1])
    moves = [z - x for z, x in zip(new, old.values, strict=True)]
    size = _size(old.values)
    distance = 0.75 * (_size(new) - size) ** 2 + (3 * size + curvature) / 2 * _size(moves)
    return rise <= sum(map(inner, gradients, moves)) + distance / step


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
    old = 3 * _size(values) + curvature
    if old == 0:
        return list(values)
    # Ratios to the old θ keep everything near the scale of the factors.
    targets = [x - step / old * gradient for x, gradient in zip(values, gradients, strict=True)]
    parts = [_cone_and_ridge(block) for block in blocks]
    if all(parts):
        return _rescaled(
            [part for part in parts if part], targets, step / old, curvature / old, old
        )
    return _searched(blocks, values, targets, curvature, step)


def _cone_and_ridge(block: Block) -> tuple[Block, float] | None:
    """Split a regularizer into a homogeneous one and an `L2` strength, if it is their sum."""
    cones = [term for term in block.regularizer.terms if not isinstance(term, L2)]
    if not all(term.homogeneous for term in cones):
        return None
    if len(cones) == len(block.regularizer.terms):
        return block, 0.0
    ridge = sum(term.strength for term in block.regularizer.terms if isinstance(term, L2))
    return Block(block.name, block.shape, sum(cones, Free())), ridge


def _rescaled(
    parts: Sequence[tuple[Block, float]],
    targets: Sequence[Array],
    step: float,
    offset: float,
    old: float,
) -> list[Array]:
    """The closed form: a homogeneous prox commutes with scaling, so only a length is unknown."""
    pairs = zip(parts, targets, strict=True)
    shapes = [block.prox(target, step) for (block, _), target in pairs]
    terms = [(3 * inner(z, z) / old, step * part[1]) for z, part in zip(shapes, parts, strict=True)]
    # Solve ratio = offset + Σ size / (ratio + ridge)². The difference of the two sides is concave
    # and rising, so Newton's method climbs to the root from any point below it.
    ratio = max(offset, *(size ** (1 / 3) - ridge for size, ridge in terms), 1e-100)
    for _ in range(100):
        excess = offset + sum(size / (ratio + ridge) ** 2 for size, ridge in terms) - ratio
        if not excess > 1e-15 * ratio:
            break
        ratio += excess / (1 + 2 * sum(size / (ratio + ridge) ** 3 for size, ridge in terms))
    return [
        z / (ratio + ridge) if size else z for z, (size, ridge) in zip(shapes, terms, strict=True)
    ]


def _searched(
    blocks: Sequence[Block],
    values: Sequence[Array],
    targets: list[Array],
    curvature: float,
    step: float,
) -> list[Array]:
    """For any regularizer: search for θ, as a ratio to its old value, with a prox for each try."""
    from scipy.optimize import brentq

    old = 3 * _size(values) + curvature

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
