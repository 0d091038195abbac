"""Warnings about penalties that do nothing, or far too much."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mfkit.core import Array, Block, Point, Problem
from mfkit.problems.terms.axes import Components, Place
from mfkit.problems.terms.operands import Known
from mfkit.problems.terms.term import Term
from mfkit.problems.views import Bilinear
from mfkit.support.errors import Topic, warn

# A block that can be scaled up or down by this factor counts as unbounded in that direction.
_FAR = 2.0**100


def rescaled_penalty(block: Block, x: Array, scale: float) -> float:
    """Return the penalty of `block` at a multiple of its value."""
    with np.errstate(over="ignore"):
        return block.total_penalty(scale * x.astype(np.float64))


def warn_of_evasion(
    problem: Problem, groups: Sequence[Components], point: Point, cure: Callable[[int], str]
) -> None:
    """Warn of a penalty that falls for ever as one side of a product shrinks and another grows."""
    blocks, warned, pair = problem.blocks, [], problem.view(Bilinear)
    for group in _rescalable(problem, groups) if not (pair and pair.coupling_weight) else ():
        for own, other in itertools.permutations(range(len(group.sides)), 2):
            shrunk, grown = ([place.index for place in group.sides[at]] for at in (own, other))
            gaining = [i for i in shrunk if _gains_by_shrinking(blocks[i], point[i])]
            what = repr(blocks[gaining[0]].whole_regularizer) if gaining else "A term without data"
            if what in warned or not (gaining or group.penalties[own]) or group.penalties[other]:
                continue
            shrinks = all(
                rescaled_penalty(blocks[i], point[i], 1 / _FAR) < math.inf for i in shrunk
            )
            if shrinks and all(_grows_freely(blocks[i], point[i]) for i in grown):
                warned.append(what)
                warn(
                    f"{what} on {blocks[(gaining or shrunk)[0]].name!r} can be evaded by "
                    f"shrinking that factor and growing {blocks[grown[0]].name!r}. "
                    f"{cure(grown[0])}"
                )


def _rescalable(problem: Problem, groups: Sequence[Components]) -> Iterator[Components]:
    """Yield the components whose scale no known part pins down."""
    for group in groups:
        if group.free and not any(problem.blocks[place.index].pinned for place in group.places):
            yield group


def runs_away(problem: Problem, groups: Sequence[Components], point: Point) -> bool:
    """Say whether a negative penalty falls without end as its side grows and another shrinks."""

    def total(side: list[Place], scale: float) -> float:
        return sum(rescaled_penalty(problem.blocks[i], point[i], scale) for i, _, _ in side)

    for group in _rescalable(problem, groups):
        for own, other in itertools.permutations(group.sides, 2):
            if not any(group.penalties) and any(problem.penalty(point, i) < 0 for i, _, _ in own):
                a, b, c, d = (
                    total(own, s) + total(other, 1 / s) for s in (1.0, 2.0, 2.0**20, 2.0**21)
                )
                if a > b > c > d and d < 1.5 * c:
                    return True
    return False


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
    problem: Problem, groups: Sequence[Components], start: Point, best: Point
) -> None:
    """Warn of components that a penalty has set to zero in every term that has them."""
    for group in groups:
        if not any(problem.penalty(start, place.index) > 0 for place in group.places):
            continue
        gone = np.all(group.alive(start), axis=0) & ~np.all(group.alive(best), axis=0)
        if gone.any() and (
            count := np.count_nonzero(gone & _would_return(problem, group, start, best))
        ):
            warn(
                f"{count} of {len(gone)} components vanished. Lower the penalty or the rank.",
                Topic.VANISHED_COMPONENTS,
            )
            return


def _would_return(problem: Problem, group: Components, start: Point, best: Point) -> Array:
    """Mark the zero components that a projected gradient step on the loss would bring back.

    Those are zero because of a penalty, and not because of a constraint or the data.
    """
    alive, returning = group.alive(best), []
    for own, living in zip(group.sides, alive, strict=True):
        values = [x.copy() for x in best.values]
        for other, there in zip(group.sides, alive, strict=True):
            for place in other if other is not own else ():
                place.of(values)[~there] = place.of(start)[~there]
        for place in (place for place in own if not problem.blocks[place.index].fixed):
            block, x = problem.blocks[place.index], values[place.index]
            model = problem.loss_model(Point(values), place.index)
            step = block.take(x - model.gradient(x) / (model.lipschitz() or 1.0))
            moved = place.of({place.index: block.fill(block.project(step))})
            returning.append(~living & moved.any(axis=1))
    return np.asarray(np.any(returning, axis=0))


def warn_of_single_precision(terms: Sequence[Term]) -> None:
    """Warn of known arrays and of weights under which float32 cannot hold the answer."""
    cure = "which float32 cannot resolve. Pass the data as float64"
    lightest = min(term.weight * term.data.largest_weight for term in terms if term.has_data)
    for term in terms:
        if not term.has_data and term.weight > 1e6 * lightest > 0:
            return warn(
                f"{term.model} has {term.weight / lightest:.2g} times the data's weight, {cure}."
            )
        monomials = (each for summand in term.model.summands for each in summand.monomials())
        for known in (x for each in monomials if each.unknowns() for x in each.operands):
            if isinstance(known, Known) and not known.sparse:
                lines = known.matrix if known.shape[0] < known.shape[1] else known.matrix.T
                spreads = lines.std(axis=1, dtype=float)
                if ((np.ptp(lines, axis=1) > 0) & (np.abs(lines[:, 0]) > 300 * spreads)).any():
                    return warn(
                        f"a known array in {term.model} varies little beside its distance from "
                        f"zero, {cure}, or centre the array."
                    )
    return None
