"""Coordinate descent on the simplex, which moves weight from one component to another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit import NonNegative
from mfkit.compiled import kernel
from mfkit.core import (
    Array,
    Block,
    Model,
    Problem,
    QuadraticModel,
    Regularizer,
    Update,
    check_number,
    map_shards,
    split,
)


@dataclass(frozen=True, kw_only=True, repr=False)
class PairwiseCoordinates(Update):
    """An update for embeddings on the simplex, which moves weight between two entries at a time.

    It takes ``Simplex(per="embedding")``. Each step takes weight from the nonzero entry with the
    largest gradient, and gives it to the entry where that gains most. This is sequential minimal
    optimisation, applied to each embedding.

    Parameters
    ----------
    enough : float, default=0.003
        An embedding is done once a step would gain less than this fraction of its first step's
        gain.

    References
    ----------
    - J. Platt, "Sequential minimal optimization: a fast algorithm for training support vector
      machines", Microsoft Research technical report MSR-TR-98-14, 1998.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import PairwiseCoordinates
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left=mfkit.Simplex(per="embedding"))
    >>> solver = mfkit.Alternating({"left": PairwiseCoordinates(), "right": "hals"})
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=10)
    >>> np.allclose(result.factors.left.sum(axis=1), 1)
    True
    """

    enough: float = 0.003

    name = "pairwise"

    def __post_init__(self) -> None:
        check_number("enough", self.enough, 0, 1)

    def accepts(self, problem: Problem, block: Block) -> bool:
        rest = [term for term in block.regularizer.terms if term != NonNegative()]
        return len(rest) == 1 and is_simplex_on_columns(rest[0])

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        at_most = any(getattr(term, "at_most", False) for term in block.regularizer.terms)
        return model.by_columns(x, lambda strip, at: self._descend(strip, x[:, at], at_most))

    def _descend(self, model: QuadraticModel, x: Array, at_most: bool) -> Array:
        rank, slopes, grams = len(x), model.gradient(x), model.gram.reshape(-1, len(x), len(x))
        if at_most:  # add an entry with no cost, which holds what is missing from a sum of 1
            x = np.vstack([x, np.maximum(1 - x.sum(axis=0), 0)])
            slopes = np.pad(slopes, ((0, 1), (0, 0)))
            grams = np.pad(grams, ((0, 0), (0, 1), (0, 1)))
        out = x.copy()
        edges = split(x.shape[1], 100 * rank * x.size) if model.shared else [0, x.shape[1]]
        map_shards(lambda a, b: _descend(grams, slopes, out, self.enough, a, b), edges)
        return out[:rank]


def is_simplex_on_columns(regularizer: Regularizer) -> bool:
    """Say whether `regularizer` is ``Simplex(per="embedding")``, with its formula unchanged."""
    return regularizer.is_plain_simplex and regularizer.separates("embedding")


@kernel
def _descend(grams: Array, slopes: Array, out: Array, enough: float, start: int, stop: int) -> None:
    """Improve the columns `start` to `stop` of `out` in place. `slopes` is their gradient."""
    rank = len(out)
    x, slope, gains, diagonal = np.empty(rank), np.empty(rank), np.empty(rank), np.empty(rank)
    for column in range(start, stop):
        gram = grams[column % len(grams)]
        for k in range(rank):
            x[k], slope[k], diagonal[k] = out[k, column], slopes[k, column], gram[k, k]
        first = 0.0
        for _ in range(3 * rank):
            giver, steepest = 0, -np.inf
            for k in range(rank):
                if x[k] > 0 and slope[k] > steepest:
                    giver, steepest = k, slope[k]
            row, own = gram[giver], diagonal[giver]
            for k in range(rank):
                fall = max(steepest - slope[k], 0.0)
                gains[k] = (
                    fall * fall / (abs(own + diagonal[k] - 2 * row[k]) + 1e-12 * own + 1e-200)
                )
            taker = np.argmax(gains)
            first = first or gains[taker]
            if gains[taker] <= enough * first:
                break
            amount = min(gains[taker] / (steepest - slope[taker]), x[giver])
            x[giver] -= amount
            x[taker] += amount
            other = gram[taker]
            for k in range(rank):
                slope[k] += amount * (other[k] - row[k])
        total = x.sum()
        for k in range(rank):
            out[k, column] = x[k] / total
