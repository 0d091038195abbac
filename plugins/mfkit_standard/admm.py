"""A splitting update, for a sum of regularizers of which each term has only its own prox."""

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

# Where a term is not convex, the penalty grows by this factor in each step, until the copies agree.
_GROWTH = 1.04


@dataclass
class _State:
    multipliers: list[Array] | None = None


@dataclass(frozen=True, kw_only=True)
class ADMM(Update):
    """AO-ADMM (Huang, Sidiropoulos and Liavas), with a copy of the block for each term.

    What the copies agree on is moved to a point that meets every constraint, and is kept only if
    the objective falls.

    Parameters
    ----------
    steps : int
        The most steps on one model.
    enough : float
        Stop once the copies' disagreement and their last move are below this fraction of the
        distance from the start.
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
        # Continuation changes the regularizer from step to step.
        pieces = [Block(block.name, block.shape, each) for each in block.regularizer.pieces]
        quadratic = model.quadratic(x)
        usual = float(np.einsum("...kk", quadratic.gram).mean()) / len(x)
        if not usual > 0:  # the other factor has vanished, or the model is linear
            usual = norm(quadratic.cross) / (norm(x) or 1.0) or 1.0
        convex = block.regularizer.convex

        def attempt(
            pieces: Sequence[Block], penalty: float, warm: list[Array] | None = None
        ) -> Array:
            copies, state.multipliers = self._iterate(quadratic, pieces, x, penalty, warm)
            feasible = [x]
            for copy in copies[-1:] if convex else copies:  # only one may have a penalty's zeros
                with suppress(InfeasibleError):
                    feasible.append(block.project(copy.astype(x.dtype)))
            return min(feasible, key=cost)

        def cost(z: Array) -> float:
            return quadratic.change(x, z) + block.penalty(z)

        warm = state.multipliers if convex and len(state.multipliers or ()) == len(pieces) else None
        found = [x, attempt(pieces, usual, warm)]
        if not convex:  # the copies may never agree on other zeros than these
            kept = [p for p in pieces if p.regularizer.convex or p.regularizer.is_manifold]
            found.append(attempt([*kept, Block(block.name, block.shape, _ZerosOf(x))], usual))
        if (best := min(found, key=cost)) is x:
            # A larger penalty keeps the copies nearer to x, where a feasible point is easier to
            # find.
            best = min(x, attempt(pieces, usual if convex else 3 * len(x) * usual), key=cost)
        return best if cost(best) < math.inf else block.project(x.copy())

    def _iterate(
        self,
        model: QuadraticModel,
        pieces: Sequence[Block],
        start: Array,
        penalty: float,
        multipliers: list[Array] | None,
    ) -> tuple[list[Array], list[Array]]:
        growth = 1.0 if all(piece.regularizer.convex for piece in pieces) else _GROWTH
        count, x = len(pieces), start.astype(np.float64)
        values, vectors = np.linalg.eigh(model.gram.astype(np.float64))
        duals = multipliers or [-model.gradient(x) / count] * count
        for _ in range(self.steps):
            copies = [
                p.prox(x + u / penalty, 1 / penalty) for p, u in zip(pieces, duals, strict=True)
            ]
            duals = [u + penalty * (x - z) for u, z in zip(duals, copies, strict=True)]
            target = model.cross + penalty * sum(copies) - sum(duals)
            previous, x = x, _solve(values + count * penalty, vectors, target)
            error = max(norm(x - previous), *(norm(x - z) for z in copies))
            if error <= max(self.enough * norm(x - start), 1e-13 * norm(x)):
                break
            penalty *= growth
        return copies, duals


@dataclass(eq=False)
class _ZerosOf(Regularizer):
    """The constraint that the zeros of `pattern` stay."""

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
