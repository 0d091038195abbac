"""First-order steps for a block on a manifold: by its nearest point, or with a rough penalty."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import (
    Array,
    Block,
    Free,
    Model,
    Problem,
    QuadraticModel,
    Update,
    check_count,
    inner,
    norm,
)
from mfkit_standard.accelerated import AcceleratedGradient

_MOST_DUAL_STEPS, _MOST_HALVINGS = 200, 20


@dataclass(frozen=True)
class ProjectedGradient(Update):
    """Projected gradient steps, or the point nearest to the cross term if that is lower.

    For orthonormal components the latter is the exact minimum, and in orthogonal NMF it is what
    moves an entry from one component to another.
    """

    name = "projected-gradient"

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        model = model.simplified(x)
        candidates = [x, AcceleratedGradient(steps=10).apply(model, block, x, None)]
        if isinstance(model, QuadraticModel) and model.cross.any() and not block.regularizer.convex:
            candidates.append(block.prox(model.cross.copy(), 1.0))
        return min(candidates, key=lambda z: model.change(x, z) + block.penalty(z))


@dataclass(frozen=True, kw_only=True)
class ManifoldProxGradient(Update):
    """ManPG (Chen, Ma, So and Zhang): a proximal step within the tangent space, then a retraction.

    It takes a curved manifold with the metric of the matrices around it, such as the Stiefel
    manifold, plus convex penalties.

    Parameters
    ----------
    steps : int
        The most steps on one model.
    """

    steps: int = 5

    name = "manifold-prox-gradient"

    def __post_init__(self) -> None:
        check_count("steps", self.steps)

    def accepts(self, problem: Problem, block: Block) -> bool:
        curved = [term for term in block.regularizer.terms if term.is_manifold]
        if len(curved) != 1 or curved[0].convex:
            return False
        penalty, probe = _parts(block)[1], np.resize([1e9, -1e9, -1e9], block.shape)
        finite = max(penalty.penalty(probe), penalty.penalty(-probe)) < math.inf
        return finite and penalty.regularizer.convex and penalty.regularizer.has_prox

    def is_safe(self, problem: Problem) -> bool:
        return True

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        (manifold, penalty), normal = _parts(block), np.zeros(x.shape)
        length = 1 / (model.lipschitz() or 1.0)
        for _ in range(self.steps):
            start = x.astype(np.float64)
            aim, normal = _tangent_prox(
                manifold, penalty, start, start - length * model.gradient(x), length, normal
            )
            for halvings in range(_MOST_HALVINGS):
                z = _retract(manifold, (start + (aim - start) / 2**halvings).astype(x.dtype))
                if model.change(x, z) + penalty.penalty(z) < penalty.penalty(x):
                    break
            else:
                return x
            x, length, normal = (
                z,
                length * (0.5 if halvings else 2),
                normal * (0.5 if halvings else 2),
            )
        return x


def _parts(block: Block) -> tuple[Block, Block]:
    """Return the block under its manifold alone, and under its other terms."""
    terms = block.regularizer.terms
    manifold, penalty = (
        Block(block.name, block.shape, sum((t for t in terms if t.is_manifold == wanted), Free()))
        for wanted in (True, False)
    )
    return manifold, penalty


def _tangent_prox(
    manifold: Block, penalty: Block, x: Array, target: Array, step: float, normal: Array
) -> tuple[Array, Array]:
    """Return the prox at `target` among the points of the tangent space, and its multiplier.

    The multiplier is a normal vector, found by accelerated ascent from `normal`.
    """
    geometry, streak = manifold.regularizer.active_manifold(x), 0
    ahead = normal
    for _ in range(_MOST_DUAL_STEPS):
        z = penalty.prox(target + ahead, step)
        tangent = geometry.projection(x, z - x)
        off = z - x - tangent
        if norm(off) <= 1e-3 * norm(tangent) + 1e-14 * norm(x):
            break
        move = ahead - off - normal
        streak = streak + 1 if inner(off, move) < 0 else 0
        normal = normal + move
        ahead = normal + streak / (streak + 3) * move
    return z, ahead


def _retract(manifold: Block, z: Array) -> Array:
    """Return a point of the manifold near `z`, with the zeros of `z` if that is soon found."""
    nearest = sparse = manifold.project(z.copy())
    for _ in range(0 if z.all() else 30):
        if manifold.penalty(sparse := np.where(z == 0, 0, sparse)) == 0:
            return sparse
        sparse = manifold.project(sparse)
    return nearest
