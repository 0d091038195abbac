"""Warnings about penalties that do nothing, or far too much."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mfkit.core import Array, Block, Point, Problem, Regularizer
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.support.errors import Topic, warn

# A block that can be scaled up or down by this factor counts as unbounded in that direction.
_FAR = 2.0**100


def rescaled_penalty(block: Block, x: Array, scale: float) -> float:
    """Return the penalty of `block` at a multiple of its value."""
    with np.errstate(over="ignore"):
        return block.total_penalty(scale * x.astype(np.float64))


def warn_of_evasion(
    blocks: Sequence[Block],
    point: Point,
    partners: Iterable[tuple[int, list[int]]],
    cure: Callable[[int], str],
) -> None:
    """Warn of a penalty that falls for ever as its block shrinks and that block's partners grow."""
    warned: list[Regularizer] = []
    for index, others in partners:
        block = blocks[index]
        if block.whole_regularizer in warned or any(blocks[i].pinned for i in (index, *others)):
            continue
        if _gains_by_shrinking(block, point[index]) and all(
            _grows_freely(blocks[i], point[i]) for i in others
        ):
            warned.append(block.whole_regularizer)
            other = blocks[others[0]].name
            warn(
                f"{block.whole_regularizer!r} on {block.name!r} can be evaded by shrinking that "
                f"factor and growing {other!r}. {cure(others[0])}"
            )


def _gains_by_shrinking(block: Block, x: Array) -> bool:
    penalty = block.total_penalty(x)
    return penalty > 0 and rescaled_penalty(block, x, 1 / _FAR) < penalty * (1 - 1e-9)


def _grows_freely(block: Block, x: Array) -> bool:
    # A start lies on one side of zero, and the bound may be on the other.
    probes = x, block.project(np.where(np.indices(x.shape).sum(axis=0) % 2, -x, x) * 2)
    if not probes[0].any():
        return False
    return all(
        rescaled_penalty(block, z, _FAR) <= block.total_penalty(z) < math.inf for z in probes
    )


def warn_of_vanished(
    problem: Problem, terms: Sequence[FittedTerm], start: Point, best: Point
) -> None:
    """Warn of components that a penalty has set to zero, in the first term that has any."""
    for term in terms:
        if not term.has_data or not term.layout.left:
            continue
        indices = (*term.layout.sides[0].indices, *term.layout.sides[1].indices)
        if not any(problem.penalty(start, index) > 0 for index in indices):
            continue
        first, last = term.layout.pair(start), term.layout.pair(best)
        gone = _alive(first) & ~_alive(last)
        if gone.any() and (
            count := np.count_nonzero(_would_return(problem, term, first, last, gone))
        ):
            warn(
                f"{count} of {len(gone)} components vanished. Lower the penalty or the rank.",
                Topic.VANISHED_COMPONENTS,
            )
            return


def _alive(pair: Point) -> Array:
    return np.asarray(pair[0].any(axis=1) & pair[1].any(axis=1))


def _would_return(
    problem: Problem, term: FittedTerm, first: Point, last: Point, gone: Array
) -> Array:
    """Mark the zero components that a projected gradient step on the loss would bring back.

    Those are zero because of a penalty, and not because of a constraint or the data.
    """
    returning = np.zeros_like(gone)
    for own in (0, 1):
        zero = gone & ~last[own].any(axis=1)
        dead = ~last[1 - own].any(axis=1, keepdims=True)
        probe = last.replace(1 - own, np.where(dead & gone[:, None], first[1 - own], last[1 - own]))
        model, side = term.fit.model(probe, own), term.layout.sides[own]
        step = probe[own] - model.gradient(probe[own]) / (model.lipschitz() or 1.0)
        if side.is_one_block:
            block = problem.blocks[side.indices[0]]
            step = probe[own] if block.fixed else block.fill(block.project(block.take(step)))
        returning |= zero & step.any(axis=1)
    return returning
