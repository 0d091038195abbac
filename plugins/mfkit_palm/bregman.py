"""The Bregman proximal gradient step, which moves both factors at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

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
from mfkit.problems import Bilinear

# With backtracking, a step is first tried `_GROWTH` times as long as the last, up to `_LONGEST`.
_GROWTH, _LONGEST = 1.25, 1e6


@dataclass
class _State:
    previous: Point
    step_size: float


@dataclass(frozen=True, kw_only=True)
class Bregman(OuterLoop):
    """The Bregman proximal gradient step, which moves both factors at once.

    With z for both factors together, it measures distance by the Bregman divergence of the kernel
    ``¾‖z‖⁴ + ‖data‖/2 · ‖z‖²``. The squared loss is 1-smooth relative to that kernel, so a step of
    1 descends, and no Lipschitz constant is needed. A smooth penalty adds its own constant to
    ``‖data‖``. Inside `Slack`, the slack takes the place of the data.

    Parameters
    ----------
    inertia : float, default=0.0
        The step starts from ``z + inertia · (z − previous z)``. It lies in [0, 1).
    step_size : float, default=1.0
        The length of each step. Above 1 the objective may rise, unless `backtracking` is set.
    backtracking : bool, default=False
        Starting from `step_size`, try each step a quarter longer than the last, and halve it
        until the descent lemma holds or it is down to 1.

    References
    ----------
    M. C. Mukkamala and P. Ochs, "Beyond alternating updates for matrix factorization with inertial
    Bregman proximal gradient algorithms", Advances in Neural Information Processing Systems 32,
    2019.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_palm import Bregman
    >>> problem = mfkit.Factorization(np.random.default_rng(0).random((8, 6)), 2)
    >>> result = mfkit.solve(problem, Bregman(backtracking=True), seed=0, max_iter=20)
    >>> bool(np.all(np.diff(result.history.objective) < 0))
    True
    """

    inertia: float = 0.0
    step_size: float = 1.0
    backtracking: bool = False

    requires = (Trait.LEAST_SQUARES,)

    def __post_init__(self) -> None:
        object.__setattr__(self, "inertia", check_number("inertia", self.inertia, 0, 1))
        object.__setattr__(self, "step_size", check_number("step_size", self.step_size, ends="()"))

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
        return _State(point, self.step_size)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        pair = Bilinear.required(problem)
        ahead = point
        if self.inertia:
            pairs = zip(point.values, state.previous.values, strict=True)
            ahead = Point(x + self.inertia * (x - old) for x, old in pairs)
        state.previous = point
        # The kernel is made for a loss of weight 1, so the objective is divided by its weight.
        weight = pair.fit.bound or 1.0
        penalties = max((b.smooth and b.smooth.lipschitz) or 0.0 for b in problem.blocks)
        curvature = (pair.fit.target_norm or 0.0) + (penalties + 2 * pair.coupling_weight) / weight
        gradients = [problem.model(ahead, i).gradient(x) for i, x in enumerate(ahead.values)]
        if self.backtracking:
            state.step_size = min(_GROWTH * state.step_size, _LONGEST)
        while True:
            step = state.step_size / weight
            new = bregman_step(problem.blocks, ahead.values, gradients, curvature, step)
            if (
                not self.backtracking
                or state.step_size <= 1
                or _descent_lemma_holds(problem, ahead, new, gradients, curvature, step)
            ):
                return Point(new)
            state.step_size = max(state.step_size / 2, 1.0)


def _descent_lemma_holds(
    problem: Problem,
    old: Point,
    new: Sequence[Array],
    gradients: Sequence[Array],
    curvature: float,
    step: float,
) -> bool:
    """Say whether the smooth part at `new` is at most its tangent at `old` plus distance/step."""
    rise = problem.model(old, 0).change(old[0], new[0])
    rise += problem.model(old.replace(0, new[0]), 1).change(old[1], new[1])
    moves = [z - x for z, x in zip(new, old.values, strict=True)]
    size = _squared_norm(old.values)
    distance = 0.75 * (_squared_norm(new) - size) ** 2 + (3 * size + curvature) / 2 * _squared_norm(
        moves
    )
    return rise <= sum(map(inner, gradients, moves)) + distance / step


def _squared_norm(values: Sequence[Array]) -> float:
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
    theta = 3 * _squared_norm(values) + curvature
    if theta == 0:
        return list(values)
    # The new θ is sought as a ratio to this old one, so that all stays near the factors' scale.
    targets = [x - step / theta * gradient for x, gradient in zip(values, gradients, strict=True)]
    parts = [part for block in blocks if (part := _split_off_l2(block))]
    if len(parts) == len(blocks):
        return _step_by_rescaling(parts, targets, step, curvature, theta)
    return _step_by_search(blocks, values, targets, step, curvature, theta)


def _split_off_l2(block: Block) -> tuple[Block, float] | None:
    """Return the block without its `L2` terms and their strength, if the rest is homogeneous."""
    others = [term for term in block.regularizer.terms if not isinstance(term, L2)]
    if not all(term.homogeneous for term in others):
        return None
    if len(others) == len(block.regularizer.terms):
        return block, 0.0
    strength = sum(term.strength for term in block.regularizer.terms if isinstance(term, L2))
    return Block(block.name, block.shape, sum(others, Free())), strength


def _step_by_rescaling(
    parts: Sequence[tuple[Block, float]],
    targets: Sequence[Array],
    step: float,
    curvature: float,
    theta: float,
) -> list[Array]:
    """Take the step in closed form, for regularizers that are homogeneous apart from `L2`.

    Their prox commutes with scaling. So one prox gives each block's direction, and the block is
    that direction divided by ``ratio + ridge``, where the ridge comes from its `L2` terms.
    """
    step, offset = step / theta, curvature / theta
    directions = [block.prox(x, step) for (block, _), x in zip(parts, targets, strict=True)]
    terms = [
        (3 * inner(z, z) / theta, step * strength)
        for z, (_, strength) in zip(directions, parts, strict=True)
    ]
    # Solve ratio = offset + Σ size / (ratio + ridge)². The difference of the two sides is concave
    # and rising, so Newton's method climbs to the root from any point below it.
    ratio = max(offset, *(size ** (1 / 3) - ridge for size, ridge in terms), 1e-100)
    for _ in range(100):
        excess = offset + sum(size / (ratio + ridge) ** 2 for size, ridge in terms) - ratio
        if not excess > 1e-15 * ratio:
            break
        ratio += excess / (1 + 2 * sum(size / (ratio + ridge) ** 3 for size, ridge in terms))
    pairs = zip(directions, terms, strict=True)
    return [z / (ratio + ridge) if size else z for z, (size, ridge) in pairs]


def _step_by_search(
    blocks: Sequence[Block],
    values: Sequence[Array],
    targets: list[Array],
    step: float,
    curvature: float,
    theta: float,
) -> list[Array]:
    """Take the step for any regularizer, by a root search for the ratio with a prox at each try."""
    from scipy.optimize import brentq

    def minimiser(ratio: float) -> list[Array]:
        pairs = zip(blocks, targets, strict=True)
        return [block.prox(target / ratio, step / (theta * ratio)) for block, target in pairs]

    def excess(ratio: float) -> float:
        return (3 * _squared_norm(minimiser(ratio)) + curvature) / theta - ratio

    def cost(z: Sequence[Array]) -> float:
        penalty = sum(block.penalty(x) for block, x in zip(blocks, z, strict=True))
        linear = sum(inner(target, x) for target, x in zip(targets, z, strict=True))
        size = _squared_norm(z)
        return step * penalty - theta * linear + 0.75 * size**2 + curvature / 2 * size

    # `excess` falls at least as fast as the ratio rises, so the root lies between 1 and 1 + reach.
    reach = excess(1.0)
    if not math.isfinite(reach):
        return targets
    other = max(1 + reach, 1e-6)
    ratio = brentq(excess, 1, other, xtol=1e-15) if reach * excess(other) < 0 else other
    best = minimiser(ratio)
    if all(block.regularizer.convex or block.regularizer.homogeneous for block in blocks):
        return best
    # The prox of a penalty such as ℓ0 jumps, and the equation may have no root: take the better
    # side of the jump, or stay at `values` if that is better still.
    return min(
        minimiser(ratio * (1 - 1e-12)), minimiser(ratio * (1 + 1e-12)), list(values), key=cost
    )
