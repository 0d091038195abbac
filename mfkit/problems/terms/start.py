"""A random start for any sum of products, at the scale of the data."""

import collections
import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core import (
    Array,
    Block,
    Point,
    Problem,
    Trait,
    epsilon,
    norm,
)
from mfkit.core.run.refit import refit
from mfkit.data.base import Data
from mfkit.problems.terms.axes import Components, Place
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.layout import Layout
from mfkit.problems.terms.operands import SMALL, Known, Product, Unknown
from mfkit.problems.views import Bilinear
from mfkit.regularizers.simplex import Simplex
from mfkit.support.arrays import row_norms


def random_values(
    problem: Problem,
    terms: Sequence[FittedTerm],
    groups: Sequence[Components],
    random: np.random.Generator,
) -> list[Array]:
    """Draw each block, and scale them so that the products of each term fit its data.

    An additive block is one that only stands beside other products, as an offset or a sparse part
    does. It starts near zero, unless those products would then fit its part of the data. In that
    case it is fitted first, and the products are scaled to what it leaves.
    """
    blocks, pair, dtype = problem.blocks, problem.view(Bilinear), terms[0].fit.data.dtype
    fitting, places = [term for term in terms if term.has_data], collections.defaultdict(list)
    for term in fitting:
        for monomial in term.layout.monomials:
            for index in monomial.unknowns():
                places[index].append((term, monomial))
    values = [_draw(b, i, [x for _, x in places[i]], random) for i, b in enumerate(blocks)]
    values = [values[0].copy() for _ in values] if pair and pair.tied else values
    # The PALM-NA paper scales two factors first, and makes them feasible afterwards.
    values = values if pair else [_feasible(b, x) for b, x in zip(blocks, values, strict=True)]
    scalable = {i for i, block in enumerate(blocks) if pair or is_scalable(block, values[i])}
    for group in (group for group in groups if all(x.index in scalable for x in group.places)):
        _equalise(group, values)
    if pair and not pair.tied:
        values = without_empty_lines(pair.fit.data, values)
    point, shares = Point(x.astype(dtype) for x in values), [1.0] * len(fitting)
    additive = {i for i in scalable if places[i] and all(_only_adds(*place) for place in places[i])}

    # A product of signed factors would fit what the offsets could, and take many iterations to give
    # that up. So would a nonnegative product, if signed offsets make up most of the data.
    signed = additive and not all(blocks[i].nonnegative for i in scalable - additive)
    whole = {i for term in fitting if term.layout.full for i in term.layout.full.indices}
    if additive and (signed or not any(blocks[i].nonnegative or i in whole for i in additive)):
        blank = _rescaled(blocks, point, dict.fromkeys(scalable, 0.0))
        alone = refit(problem, blank, moving=sorted(additive), max_iter=100, tol=1e-3).point
        rest = [max(term.measure(alone).relative_error, epsilon(dtype) ** 0.5) for term in fitting]
        if signed or min(rest) < 0.1:
            point = _rescaled(blocks, point, best_scales(fitting, rest, point, scalable))
            return [(alone if i in additive else point)[i] for i in range(len(blocks))]

    scales = best_scales(fitting, shares, point, scalable)
    for index in additive:  # multiplicative updates are slow to leave a zero
        scales[index] *= 0.1 * any(term.fit.loss.positive for term, _ in places[index])
    return onto_simplices(
        problem, groups, [scales.get(i, 1.0) * x for i, x in enumerate(point.values)]
    )


def _equalise(group: Components, values: list[Array]) -> None:
    """Give each component the same norm on every side, and keep the products."""
    norms = [
        np.sqrt(sum(row_norms(place.of(values)) ** 2 for place in side)) for side in group.sides
    ]
    common = math.prod(norms) ** (1 / len(norms))
    if not np.all(common):
        return
    for side, own in zip(group.sides, norms, strict=True):
        for place in side:
            place.of(values)[:] *= common / own


def without_empty_lines(data: Data, values: list[Array]) -> list[Array]:
    """Return two blocks with zeros for each row and each column of `data` that has no entry."""
    return (
        values
        if data.complete
        else [x * (data.known_counts(at) > 0) for at, x in enumerate(values)]
    )


def onto_simplices(
    problem: Problem, groups: Sequence[Components], values: list[Array]
) -> list[Array]:
    """Rescale the blocks to meet any `Simplex`, if some loss needs positive predictions.

    The projection on a simplex sets entries to zero, and such a loss is slow to leave a prediction
    of zero. Where the components must sum to 1, the other side takes over their scales.
    """
    pair = problem.view(Bilinear)
    for index, block in enumerate(problem.blocks if Trait.POSITIVE_LOSS in problem.traits else ()):
        for simplex in (term for term in block.regularizer.terms if isinstance(term, Simplex)):
            by_component = simplex.per == "component"
            sums = np.abs(values[index]).sum(axis=int(by_component), keepdims=True)
            sums[sums == 0] = 1
            values[index] = values[index] / sums
            for group in groups if by_component and not (pair and pair.tied) else ():
                for own, other in itertools.pairwise([*group.sides, group.sides[0]]):
                    for place in other if own == [Place(index)] != other else ():
                        place.of(values)[:] *= sums
    return values


def _rescaled(blocks: Sequence[Block], point: Point, scales: dict[int, float]) -> Point:
    for index, scale in scales.items():
        point = point.replace(index, blocks[index].fill(scale * blocks[index].take(point[index])))
    return point


def _only_adds(term: FittedTerm, monomial: Product) -> bool:
    return len(monomial.unknowns()) == 1 < term.layout.degree(None)


def _draw(block: Block, index: int, monomials: list[Product], random: np.random.Generator) -> Array:
    """Draw a block, and project it now if its constraint is a cone, which rescaling keeps."""
    x = np.array(block.regularizer.draw(block.shape, random), float)
    places = [each for monomial in monomials for each in monomial.occurrences(index)]
    chains = [(each.before, each.after) for each in places if each.before and each.after]
    if places and len(chains) == len(places) and not block.regularizer.is_manifold:
        neighbours = [x for before, after in chains for x in (before[-1], after[0])]
        if all(isinstance(each, Unknown) for each in neighbours):
            x = np.eye(*x.shape) + 0.1 * x  # a middle factor that mixes its neighbours little
        elif any(isinstance(each, Known) and not each.broadcasts for each in neighbours):
            # Random mixtures of a known matrix's rows would all be near its mean, so let each
            # component begin with mostly one row.
            peaks = x == x.max(axis=int(x.shape[1] > x.shape[0]), keepdims=True)
            x = peaks + x / x.size
    x = x / _units(places[0]) if places and not block.regularizer.terms else x
    is_cone = block.regularizer.homogeneous and block.regularizer.has_prox
    return _feasible(block, x) if is_cone and block.total_penalty(x) == math.inf else x


def _units(place: Any) -> Any:
    """Return the sizes of the covariates that a block's entries multiply, if they differ a lot."""
    units: Any = np.ones((1, 1))
    for axis, near in enumerate([place.before[-1:], place.after[:1]]):
        if near and isinstance(known := near[0], Known) and not known.sparse:
            sizes = np.abs(known.matrix).max(axis=axis, keepdims=True).T
            if sizes.max() > 100 * sizes.min() > 0:
                units = units * sizes
    return units.T if place.transposed else units


def _feasible(block: Block, x: Array) -> Array:
    """Return `x` with its pinned components, and projected unless that would zero a component."""
    free = block.take(x)
    nearest = free if block.fixed else block.project(free.copy())
    return block.fill(nearest if nearest.any(axis=1).all() else free).copy()


def is_scalable(block: Block, x: Array) -> bool:
    """Say whether any multiple of a block's value is as feasible as the value itself."""
    if block.fixed:
        return False
    free = block.take(x).astype(np.float64)
    return all(block.penalty(scale * free) < math.inf for scale in (2.0**-20, 2.0**20))


def best_scales(
    terms: Sequence[FittedTerm], shares: list[float], point: Point, scalable: Collection[int]
) -> dict[int, float]:
    """Return a scale for each block, such that the products of a term fit its data in equal parts.

    Together they stand for the part `shares` of that data. The equations are linear in the scales'
    logarithms, and their least-norm solution is taken.
    """
    places, targets = [], list[float]()
    for term, share in zip(terms, shares, strict=True):
        monomials = [each for each in term.layout.monomials if each.unknowns()]
        for monomial in monomials:
            if multiple := _best_multiple(term, monomial, point, share) / len(monomials):
                places += [(len(targets), i) for i in monomial.unknowns() if i in scalable]
                targets.append(math.log(multiple))
    if not places:  # the data is zero, or nothing can be scaled
        return dict.fromkeys(scalable, 0.0 if terms and terms[0].layout.is_pair else 1.0)
    shape = len(targets), len(point.values)
    equations = scipy.sparse.coo_array((np.ones(len(places)), np.transpose(places)), shape)
    if math.prod(shape) <= SMALL**2:
        logarithms = np.linalg.lstsq(equations.toarray(), targets)[0]
    else:
        from scipy.sparse.linalg import lsqr  # slow to import

        logarithms = lsqr(equations, targets)[0]
    return {index: math.exp(logarithms[index]) for index in scalable}


def _best_multiple(term: FittedTerm, monomial: Product, point: Point, share: float) -> float:
    """Return the multiple of a product that best fits the `share` of the data that is left."""
    data, layout = term.fit.data, term.layout if term.layout.is_pair else Layout.of([monomial])
    if layout.full:
        size = norm(layout.full.value(point)) * math.sqrt(data.known_share)
        return share * math.sqrt(data.squared_norm) / size if size else 0.0
    with_data, with_itself = term.fit.overlap(layout.pair(point))
    # Centred data is nearly orthogonal to any positive start, so the best multiple is about zero.
    # But zero is a stationary point, so use a tenth of the largest overlap that there could be.
    largest = math.sqrt(data.squared_norm * data.largest_weight * with_itself)
    if share < 1 or (with_data <= 1e-3 * largest and (with_data <= 0 or data.extremes[0] < 0)):
        with_data = 0.1 * share * largest
    return with_data / (with_itself or 1.0)


def revived(
    problem: Problem, groups: Sequence[Components], point: Point, random: np.random.Generator
) -> list[Array] | None:
    """Give a direction to each component that is zero on a later side, or return None if none is.

    The first side is set to zero there, so no product changes. It is updated first, and grows back
    along that direction. A side that must equal its partner gets a small value instead.
    """
    values: list[Array] | None = None
    pair = problem.view(Bilinear)
    for group in groups if Trait.ZERO_DATA not in problem.traits else ():
        tied = not group.sides[1:] or bool(pair and pair.tied)
        first, *later = group.alive(values or point)
        dead = ~np.all(later or [first], axis=0)
        for place in group.places:
            block = problem.blocks[place.index]
            if block.pinned and dead.any():
                pinned = np.isin(np.arange(block.shape[0]), list(block.pinned))
                dead &= False if place.axis else ~pinned[place.at]
        if not dead.any():
            continue
        if values is None:
            values = [x.copy() for x in point.values]
            fresh = problem.unpack(problem.random_factors(random))
        for side in group.sides:
            for place in side:
                scale = 0.1 if tied else float(side is not group.sides[0])
                place.of(values)[dead] = scale * place.of(fresh)[dead]
    return values
