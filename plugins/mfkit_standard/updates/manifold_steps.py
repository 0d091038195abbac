"""First-order updates for a block on a manifold, alone or with a nonsmooth penalty."""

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
from mfkit_standard.updates.accelerated import AcceleratedGradient

_MOST_DUAL_STEPS, _MOST_HALVINGS = 200, 20


@dataclass(frozen=True, repr=False)
class ProjectedGradient(Update):
    """Take projected gradient steps, or jump to the projection of the cross term if better.

    For orthonormal components, that projection is the exact minimum. In orthogonal NMF, only this
    jump can move an entry from one component to another.
    """

    name = "projected-gradient"

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        model = model.simplified(x)
        candidates = [x, AcceleratedGradient(steps=10).apply(model, block, x, None)]
        if isinstance(model, QuadraticModel) and model.cross.any() and not block.regularizer.convex:
            candidates.append(block.prox(model.cross.copy(), 1.0))
        return min(candidates, key=lambda z: model.change(x, z) + block.penalty(z))


@dataclass(frozen=True, kw_only=True, repr=False)
class ManifoldProxGradient(Update):
    """An update for a block on a manifold with a nonsmooth penalty, as in sparse PCA (ManPG).

    Each step is a proximal gradient step within the tangent space, followed by a return to the
    manifold. It takes one curved manifold with the Euclidean metric, such as the Stiefel manifold,
    plus convex penalties whose sum has a prox.

    Parameters
    ----------
    steps : int, default=5
        The most steps on one block model.

    References
    ----------
    - S. Chen, S. Ma, A. M.-C. So and T. Zhang, "Proximal gradient method for nonsmooth optimization
      over the Stiefel manifold", SIAM Journal on Optimization 30(1), 2020.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from pymanopt.manifolds import Stiefel
    >>> from mfkit_standard import ManifoldProxGradient
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left=mfkit.OnManifold(Stiefel(8, 2)) + mfkit.L1(0.1))
    >>> solver = mfkit.Alternating({"left": ManifoldProxGradient(), "right": "hals"})
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=2)
    >>> np.allclose(result.factors.left.T @ result.factors.left, np.eye(2))
    True
    """

    steps: int = 5

    name = "manifold-prox-gradient"

    def __post_init__(self) -> None:
        check_count("steps", self.steps)

    def accepts(self, problem: Problem, block: Block) -> bool:
        curved = [term for term in block.regularizer.terms if term.is_manifold]
        if len(curved) != 1 or curved[0].convex:
            return False
        # A constraint among the other terms would be infinite at one of these far points.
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
            # Lengthen the next step if this one passed at once. The multiplier scales with it.
            change = 0.5 if halvings else 2
            x, length, normal = z, length * change, normal * change
        return x


def _parts(block: Block) -> tuple[Block, Block]:
    """Return two copies of a block: one with only its manifold, and one with its other terms."""
    terms = block.regularizer.terms
    manifold, penalty = (
        Block(block.name, block.shape, sum((t for t in terms if t.is_manifold == wanted), Free()))
        for wanted in (True, False)
    )
    return manifold, penalty


def _tangent_prox(
    manifold: Block, penalty: Block, x: Array, target: Array, step: float, normal: Array
) -> tuple[Array, Array]:
    """Return the penalty's prox at `target`, restricted to the tangent space at `x`.

    Also return the Lagrange multiplier of that restriction, which is a normal vector. It is found
    by accelerated dual ascent, starting from `normal`.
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
    """Return a point of the manifold near `z`, keeping the zeros of `z` if possible.

    That is tried by alternating projections. If 30 do not succeed, return the nearest point.
    """
    nearest = sparse = manifold.project(z.copy())
    for _ in range(0 if z.all() else 30):
        if manifold.penalty(sparse := np.where(z == 0, 0, sparse)) == 0:
            return sparse
        sparse = manifold.project(sparse)
    return nearest
