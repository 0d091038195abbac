"""Exchange entries between the inside and the outside of each component's support.

HALS judges an entry with all other components held still. Where components overlap, every entry
in the support then looks indispensable and every entry outside it useless, so the support freezes.
An exchange judges each entry after the other entries of its embedding have been refitted.
"""

import math

import numpy as np

from mfkit.core import Point, Problem, Trait
from mfkit_standard.kernels._exchange_kernels import exchange

# A refit costs the square of an embedding's nonzero entries, and with more than this many on
# average, the choice of support matters little.
_MOST_PER_EMBEDDING = 6
# With these, the best entries for one block's quadratic need not suit the objective.
_UNSUITED = {Trait.COUPLING, Trait.POSITIVE_LOSS, Trait.RECTIFIED, Trait.SOURCES}


def suits_exchanges(problem: Problem, index: int) -> bool:
    """Say whether a block is a few sparse components, whose embeddings a linear solve refits."""
    block, traits = problem.blocks[index].movable, problem.block_traits(index)
    form, (rank, length) = block.closed_form, block.shape
    if problem.traits & _UNSUITED or Trait.SHARED_GRAM not in traits or Trait.TRANSPOSED in traits:
        return False
    if form is None or form.keep is None or form.l0 or form.high < math.inf or block.smooth:
        return False
    is_linear = form.low == 0 or (form.low == -math.inf and not form.l1)
    return is_linear and rank * form.keep <= _MOST_PER_EMBEDDING * length


def exchanged(
    problem: Problem, point: Point, index: int, noise: float, random: np.random.Generator
) -> Point:
    """Return `point` after one round of exchanges in a block that suits them.

    Each entry's worth is multiplied by a log-normal number, whose logarithm has the standard
    deviation `noise`. The objective may therefore rise.
    """
    block = problem.blocks[index]
    x, form = block.take(point[index]), block.movable.closed_form
    assert form is not None
    assert form.keep is not None
    model, (rank, length) = problem.model(point, index).quadratic(x), x.shape
    embeddings = np.array(x.T, np.float64, order="C")
    exchange(
        model.gram + form.l2 * np.eye(rank),
        np.array(model.cross.T, np.float64, order="C") - form.l1,
        embeddings,
        random.lognormal(sigma=noise, size=2 * length),
        random.integers(length, size=(rank,)),
        form.keep,
        form.low == 0,
    )
    return point.replace(index, block.fill(np.array(embeddings.T, x.dtype, order="C")))
