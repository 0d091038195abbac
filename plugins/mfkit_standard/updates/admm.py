"""An update for a sum of regularizers that has no prox, although each of its terms has one."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mfkit.core import (
    Array,
    Block,
    InfeasibleError,
    Model,
    Problem,
    QuadraticModel,
    Regularizer,
    Update,
    check_count,
    check_number,
    norm,
)

# If a term is not convex, ADMM's penalty parameter ρ grows by this factor in each step, which
# forces the copies to agree.
_GROWTH = 1.04


@dataclass
class _State:
    multipliers: list[Array] | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class ADMM(Update):
    """An update by the alternating direction method of multipliers, for sums of regularizers.

    Each term of the regularizer gets a copy of the block, which only that term's prox changes, and
    ADMM drives the copies together. The result is projected on all constraints, and is kept only if
    it lowers the objective.

    Parameters
    ----------
    steps : int, default=200
        The most steps in one run of ADMM.
    enough : float, default=0.01
        Stop once the last step, and each copy's distance from the block, are below this fraction of
        the distance moved so far.

    References
    ----------
    - K. Huang, N. D. Sidiropoulos and A. P. Liavas, "A flexible and efficient algorithmic framework
      for constrained matrix and tensor factorization", IEEE Transactions on Signal Processing
      64(19), 2016.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import ADMM
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> both = mfkit.NonNegative() + mfkit.NuclearNorm(0.01)
    >>> problem = mfkit.Factorization(data, 2, left=both, right=mfkit.L2(0.01))
    >>> solver = mfkit.Alternating(ADMM())
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=3)
    >>> bool(result.factors.left.min() >= 0)
    True
    """

    steps: int = 200
    enough: float = 0.01

    name = "admm"

    def __post_init__(self) -> None:
        check_count("steps", self.steps)
        check_number("enough", self.enough, 0, 1)

    def accepts(self, problem: Problem, block: Block) -> bool:
        return all(piece.has_prox for piece in block.regularizer.pieces)

    def init(self, problem: Problem, block: Block) -> _State:
        return _State()

    def apply(self, model: Model, block: Block, x: Array, state: _State) -> Array:
        # These are built anew in each call, because `Continuation` changes the regularizer.
        pieces = [Block(block.name, block.shape, each) for each in block.regularizer.pieces]
        quadratic = model.quadratic(x)
        # The first choice of ρ is the mean diagonal entry of the Gram matrix.
        first_rho = float(np.einsum("...kk", quadratic.gram).mean()) / len(x)
        if not first_rho > 0:  # the other factor has vanished, or the model is linear
            first_rho = norm(quadratic.cross) / (norm(x) or 1.0) or 1.0
        convex = block.regularizer.convex

        def attempt(pieces: Sequence[Block], rho: float, warm: list[Array] | None = None) -> Array:
            """Run ADMM, and return the best of `x` and the copies, made feasible."""
            copies, state.multipliers = self._iterate(quadratic, pieces, x, rho, warm)
            feasible = [x]
            # Without convexity the copies may differ, and only one may be exactly sparse.
            for copy in copies[-1:] if convex else copies:
                with suppress(InfeasibleError):
                    feasible.append(block.project(copy.astype(x.dtype)))
            return min(feasible, key=cost)

        def cost(z: Array) -> float:
            return quadratic.change(x, z) + block.penalty(z)

        warm = state.multipliers if convex and len(state.multipliers or ()) == len(pieces) else None
        found = [x, attempt(pieces, first_rho, warm)]
        if not convex:
            # The copies may never agree on a new support, so also try keeping that of x.
            kept = [p for p in pieces if p.regularizer.convex or p.regularizer.is_manifold]
            found.append(attempt([*kept, Block(block.name, block.shape, _ZerosOf(x))], first_rho))
        if (best := min(found, key=cost)) is x:
            # Nothing improved on x. Try again with fresh multipliers and, without convexity, a
            # larger ρ. That keeps the copies near x, where a feasible point is easier to find.
            best = min(
                x, attempt(pieces, first_rho if convex else 3 * len(x) * first_rho), key=cost
            )
        return best if cost(best) < math.inf else block.project(x.copy())

    def _iterate(
        self,
        model: QuadraticModel,
        pieces: Sequence[Block],
        start: Array,
        rho: float,
        multipliers: list[Array] | None,
    ) -> tuple[list[Array], list[Array]]:
        """Run ADMM from `start` with the penalty parameter `rho`; return copies and multipliers."""
        growth = 1.0 if all(piece.regularizer.convex for piece in pieces) else _GROWTH
        count, x = len(pieces), start.astype(np.float64)
        values, vectors = np.linalg.eigh(model.gram.astype(np.float64))
        duals = multipliers or [-model.gradient(x) / count] * count
        for _ in range(self.steps):
            copies = [p.prox(x + u / rho, 1 / rho) for p, u in zip(pieces, duals, strict=True)]
            duals = [u + rho * (x - z) for u, z in zip(duals, copies, strict=True)]
            target = model.cross + rho * sum(copies) - sum(duals)
            previous, x = x, _solve(values + count * rho, vectors, target)
            error = max(norm(x - previous), *(norm(x - z) for z in copies))
            if error <= max(self.enough * norm(x - start), 1e-13 * norm(x)):
                break
            rho *= growth
        return copies, duals


@dataclass(eq=False)
class _ZerosOf(Regularizer):
    """The constraint that a block is zero wherever `pattern` is."""

    pattern: Array

    convex = True

    def value(self, x: Array) -> float:
        return math.inf if x[self.pattern == 0].any() else 0.0

    def prox(self, x: Array, step: float) -> Array:
        return np.where(self.pattern == 0, 0, x)


def _solve(values: Array, vectors: Array, target: Array) -> Array:
    """Solve with a matrix, or with one for each column, that is given by its eigenpairs."""
    if values.ndim == 1:
        return np.asarray((vectors / values) @ vectors.T @ target)
    return np.asarray(
        np.einsum("jkl,jl->kj", vectors, np.einsum("jkl,kj->jl", vectors, target) / values)
    )
