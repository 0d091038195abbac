"""Moves that change no prediction, and minimise the `L2` penalties in closed form.

Alternating updates follow these directions only slowly, because the loss is flat along them.
"""

import collections
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from mfkit.core.block import Block
from mfkit.core.point import Point
from mfkit.fits.least_squares import LeastSquares
from mfkit.problems.terms.axes import Components
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.operands import Product, Unknown
from mfkit.support.arrays import Array, epsilon


def balancing_steps(
    blocks: Sequence[Block], terms: Sequence[FittedTerm], groups: Sequence[Components]
) -> list[Callable[[Point], Point]]:
    """Return each move that a model allows."""
    ridges = [None if block.pinned else ridge_of(block) for block in blocks]
    if not any(ridges):
        return []
    mixings = [
        partial(_mixed, group, terms, ridges) for group in groups if _mixes(group, terms, ridges)
    ]
    return [*_shifts(terms, ridges), *mixings]


def ridge_of(block: Block) -> float | None:
    """Return the strength of a block's `L2`, 0 if it is free, or None if it has another term."""
    form = block.closed_form
    return form.l2 if form and form.is_ridge and not block.smooth else None


def _mixes(group: Components, terms: Sequence[FittedTerm], ridges: Sequence[Any]) -> bool:
    """Say whether both sides are under quadratic penalties that treat all components alike."""
    indices = [place.index for place in group.places]
    if not group.free or len(group.sides) != 2 or len(set(indices)) < len(indices):
        return False
    penalties = [terms[axis.position].fit for side in group.penalties for axis in side]
    return (
        all(ridges[index] is not None for index in indices)
        and all(isinstance(fit, LeastSquares) for fit in penalties)
        and all(any(ridges[place.index] for place in side) for side in group.sides)
    )


def _mixed(
    group: Components, terms: Sequence[FittedTerm], ridges: Sequence[Any], point: Point
) -> Point:
    """Return the best ``W @ A`` and ``A⁻¹ @ H``, with the A that is symmetric positive definite."""
    grams = []
    for side, penalties in zip(group.sides, group.penalties, strict=True):
        parts = [(ridges[place.index], place.of(point)) for place in side]
        for position, axis, _ in penalties:
            value = terms[position].layout.value(point)
            parts.append((terms[position].weight, value.T if axis else value))
        grams.append(sum(weight * (x @ x.T).astype(np.float64) for weight, x in parts))
    if (mixings := _mixings(grams[0], grams[1], epsilon(point[0].dtype) ** 0.5)) is None:
        return point
    moved = {}
    for side, mixing in zip(group.sides, mixings, strict=True):
        for place in side:
            x = mixing.astype(point[0].dtype) @ place.of(point)
            moved[place.index] = np.ascontiguousarray(x.T if place.axis else x)
    return point.replace_many(moved)


def _mixings(first: Any, second: Any, least: float) -> tuple[Array, Array] | None:
    """Return A and A⁻¹ with ``A @ first @ A = A⁻¹ @ second @ A⁻¹``, or None if that is unsafe."""
    sizes = float(first.trace()), float(second.trace())
    if not all(0 < size < math.inf for size in sizes) or not (
        roots := _roots(first / sizes[0], least)
    ):
        return None
    root, inverse_root = roots
    if (middle := _roots(root @ (second / sizes[1]) @ root, least)) is None:
        return None
    return _roots(math.sqrt(sizes[1] / sizes[0]) * inverse_root @ middle[0] @ inverse_root, least)


def _roots(matrix: Array, least: float) -> tuple[Array, Array] | None:
    """Return a matrix's square root and its inverse; None if its condition exceeds 1/`least`."""
    values, vectors = np.linalg.eigh(matrix)
    if not values[0] > least * values[-1]:
        return None
    roots = np.sqrt(values)
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T


def _shifts(
    terms: Sequence[FittedTerm], ridges: Sequence[Any]
) -> Iterator[Callable[[Point], Point]]:
    """Yield `_shifted` for each factor that has the same known array beside it in all its terms."""
    uses = collections.Counter(i for t in terms for x in t.layout.summands for i in x.unknowns())
    found = collections.defaultdict(list)
    for term in (term for term in terms if term.layout.left):
        sides = term.layout.sides
        pairs = list(zip(sides[0].pieces, sides[1].pieces, strict=False))
        for halves in (pairs, [pair[::-1] for pair in pairs]):
            for (own, partner), (known, offset) in itertools.permutations(halves, 2):
                if not _is_plain(own, ridges) or known.unknowns() or not _is_plain(offset, ridges):
                    continue
                if uses[offset.unknowns()[0]] == 1 and own.unknowns() != partner.unknowns():
                    array = known.value(Point([]))
                    found[own.unknowns()[0], array.shape, array.tobytes()].append(
                        (own, array, partner, offset)
                    )
    for (index, _, _), places in found.items():
        offsets = [offset.unknowns()[0] for *_, offset in places]
        if len(set(offsets)) == len(places) == uses[index] and any(
            ridges[i] for i in (index, *offsets)
        ):
            yield partial(_shifted, places[0][0], places[0][1], [x[2:] for x in places], ridges)


def _is_plain(half: Product, ridges: Sequence[Any]) -> bool:
    """Say whether a half of a product is just one block, which is free or under `L2`."""
    first, *others = half.operands
    alone = isinstance(first, Unknown) and not others and half.coefficient == 1
    return alone and ridges[half.unknowns()[0]] is not None


def _shifted(
    own: Product,
    known: Array,
    pairs: Sequence[Sequence[Product]],
    ridges: Sequence[Any],
    point: Point,
) -> Point:
    """In ``W.T @ H + Z.T @ B``, add the best ``C @ Z`` to W, and take ``C.T @ H`` from B.

    W is `own` and Z is `known`. `pairs` has H and B for each term that has W.
    """
    x, strength = own.value(point), ridges[own.unknowns()[0]]
    values = [(ridges[b.unknowns()[0]], h.value(point), b.value(point)) for h, b in pairs]
    # C solves the Sylvester equation left @ C + C @ right = target.
    left = np.linalg.eigh(sum(ridge * (h @ h.T).astype(float) for ridge, h, _ in values))
    right = np.linalg.eigh(strength * (known @ known.T).astype(float))
    target = sum(ridge * h @ b.T for ridge, h, b in values) - strength * x @ known.T
    sums = left[0][:, None] + right[0]
    usable = sums > epsilon(x.dtype) ** 0.5 * sums.max()
    turned = np.divide(left[1].T @ target @ right[1], sums, out=np.zeros_like(sums), where=usable)
    shift = (left[1] @ turned @ right[1].T).astype(x.dtype)
    moved = [(own, x + shift @ known)]
    moved += [(pair[1], b - shift.T @ h) for pair, (_, h, b) in zip(pairs, values, strict=True)]
    return point.replace_many(dict(_as_block(half, value) for half, value in moved))


def _as_block(half: Any, value: Array) -> tuple[int, Array]:
    (unknown,) = half.operands
    return unknown.key, np.ascontiguousarray(value.T if unknown.transposed else value)
