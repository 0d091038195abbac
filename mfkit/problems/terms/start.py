"""A random start for any sum of products, at the scale of the data."""

import math
from collections.abc import Sequence

import numpy as np

from mfkit.core import (
    Array,
    Block,
    Model,
    Point,
    Problem,
    QuadraticModel,
    Trait,
    epsilon,
    inner,
    norm,
)
from mfkit.data.sources import typical_size
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.layout import Layout
from mfkit.problems.terms.operands import Known, Product, Unknown

_MOST_ROUNDS = 100


def random_values(
    problem: Problem, terms: Sequence[FittedTerm], random: np.random.Generator
) -> list[Array]:
    """Draw each block, and scale them so that the products of a term are as large as its data.

    An additive block is one that only stands beside other products, as an offset or a sparse part
    does. It starts near zero, unless those products would then fit its part of the data. In that
    case it is fitted first, and the products are scaled to what it leaves.
    """
    blocks = problem.blocks
    fitting = [term for term in terms if term.has_data]
    places: dict[int, list[tuple[FittedTerm, Product]]] = {
        index: [] for index in range(len(blocks))
    }
    for term in fitting:
        for monomial in term.layout.monomials:
            for index in monomial.unknowns():
                places[index].append((term, monomial))
    dtype = terms[0].fit.data.dtype
    values = [
        block.fill(
            _draw(block, index, [monomial for _, monomial in places[index]], random).astype(dtype)
        )
        for index, block in enumerate(blocks)
    ]
    scalable = [i for i, block in enumerate(blocks) if is_scalable(block, values[i])]
    additive = [i for i in scalable if places[i] and all(_only_adds(*place) for place in places[i])]
    multiplying = [i for i in scalable if i not in additive]
    point, shares = Point(values), [1.0] * len(fitting)
    # A product of signed factors would fit what the offsets could, and take many iterations to give
    # that up. So would a nonnegative product, if signed offsets make up most of the data.
    signed = not all(blocks[i].nonnegative for i in multiplying)
    whole = {i for term in fitting if term.layout.full for i in term.layout.full.indices}
    if additive and (signed or not any(blocks[i].nonnegative or i in whole for i in additive)):
        alone = _fit_alone(
            problem, _rescaled(blocks, point, dict.fromkeys(scalable, 0.0)), additive
        )
        rest = [max(term.measure(alone).relative_error, epsilon(dtype) ** 0.5) for term in fitting]
        if signed or min(rest) < 0.1:
            point = _rescaled(blocks, point, _scales(fitting, rest, point, scalable))
            return [(alone if i in additive else point)[i] for i in range(len(blocks))]
    scales = _scales(fitting, shares, point, scalable)
    for index in additive:  # multiplicative updates are slow to leave a zero
        scales[index] *= 0.1 * any(term.fit.loss.positive for term, _ in places[index])
    return list(_rescaled(blocks, point, scales).values)


def _rescaled(blocks: Sequence[Block], point: Point, scales: dict[int, float]) -> Point:
    for index, scale in scales.items():
        point = point.replace(index, blocks[index].fill(scale * blocks[index].take(point[index])))
    return point


def _fit_alone(problem: Problem, point: Point, indices: list[int]) -> Point:
    """Fit some blocks in turn, until a round gains little of what is then left to explain."""
    before = math.inf
    for _ in range(_MOST_ROUNDS):
        for index in indices:
            block = problem.blocks[index]
            trial = point.replace(index, block.fill(_improved(problem, point, index)))
            if (
                problem.majorizes
                or problem.evaluate(trial).objective < problem.evaluate(point).objective
            ):
                point = trial
        now = problem.evaluate(point)
        if not before - now.objective > 1e-3 * abs(now.objective) + now.resolution:
            break
        before = now.objective
    return point


def _improved(problem: Problem, point: Point, index: int) -> Array:
    """Return a block's value after a few steps, which are as long as its own curvature allows.

    The block model's `lipschitz` would give an offset far too short a step, since it grows with the
    size of the other offset.
    """
    block, traits = problem.blocks[index], problem.block_traits(index)
    model, x = problem.model(point, index), block.take(point[index])
    if not traits & {Trait.SHARED_GRAM, Trait.COLUMN_GRAMS}:
        return _descended(block.movable, model.simplified(x), x)
    if Trait.TRANSPOSED not in traits:
        return _minimized(block.movable, model, x)
    if block.transposable:
        return _minimized(block.transposed, model.transposed(), x.T.copy()).T.copy()
    return _descended(block.movable, model.transposed().quadratic(x.T.copy()).transposed(), x)


def _minimized(block: Block, model: Model, x: Array) -> Array:
    """Minimise the model's majorizer: exactly under `L2` or no regularizer, and else roughly."""
    form = block.closed_form
    if form is None or not form.is_ridge:
        return _descended(block, model.quadratic(x), x)

    def solved(strip: QuadraticModel, at: slice) -> Array:
        gram = strip.gram + form.l2 * np.eye(len(x))
        inverse = np.linalg.pinv(gram, 32 * len(x) * epsilon(x.dtype), hermitian=True)
        slope = strip.gradient(x[:, at]) + form.l2 * x[:, at]
        return np.asarray(x[:, at] - np.einsum("...kl,l...->k...", inverse, slope), x.dtype)

    return model.by_columns(x, solved)


def _descended(block: Block, model: Model, x: Array) -> Array:
    curvature, first = model.lipschitz(), None
    for _ in range(20):
        previous, x = x, block.descend(x, model.gradient(x), curvature)
        if norm(x - previous) <= 1e-3 * (first := first or norm(x - previous)):
            break
    return x


def _only_adds(term: FittedTerm, monomial: Product) -> bool:
    return len(monomial.unknowns()) == 1 < max(len(m.unknowns()) for m in term.layout.monomials)


def _draw(block: Block, index: int, monomials: list[Product], random: np.random.Generator) -> Array:
    """Return random values for the free components, feasible unless that would zero one."""
    if block.fixed:
        return np.zeros(block.movable.shape)
    x = block.regularizer.draw(block.movable.shape, random)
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
    feasible = block.project(x.copy())
    return feasible if feasible.any(axis=1).all() else x


def is_scalable(block: Block, x: Array) -> bool:
    """Say whether any multiple of a block's value is as feasible as the value itself."""
    if block.fixed:
        return False
    free = block.take(x).astype(np.float64)
    return all(block.penalty(scale * free) < math.inf for scale in (2.0**-20, 2.0**20))


def _scales(
    terms: Sequence[FittedTerm], shares: list[float], point: Point, scalable: list[int]
) -> dict[int, float]:
    """Return a scale for each block, such that the products of a term have equal norms.

    Together they are as large as the part `shares` of that term's data. The equations are linear in
    the scales' logarithms, and their least-norm solution is taken.
    """
    column = {index: at for at, index in enumerate(scalable)}
    equations: list[Array] = [np.zeros(len(scalable))]
    targets = [0.0]
    for term, left_over in zip(terms, shares, strict=True):
        data, monomials = term.fit.data, term.layout.monomials
        share = left_over * typical_size(data) * math.sqrt(math.prod(data.shape)) / len(monomials)
        for monomial in monomials if share else ():
            if size := _norm(monomial, point):
                found = [column[index] for index in monomial.unknowns() if index in column]
                equations.append(np.bincount(np.array(found, int), minlength=len(scalable)))
                targets.append(math.log(share / size))
    logarithms = np.linalg.lstsq(np.array(equations, float), np.array(targets))[0]
    return dict(zip(scalable, map(math.exp, logarithms), strict=True))


def _norm(monomial: Product, point: Point) -> float:
    if not monomial.unknowns():
        return 0.0
    layout = Layout.of([monomial])
    if layout.full:
        return norm(layout.full.value(point))
    pair = layout.pair(point)
    return math.sqrt(max(inner(pair.gram(0), pair.gram(1)), 0.0))


def revived(
    problem: Problem, terms: Sequence[FittedTerm], point: Point, random: np.random.Generator
) -> Sequence[Array] | None:
    """Give a direction to each zero component that has no gradient, since its partner is zero too.

    Later blocks come first. The earlier ones are updated first, and grow back along them.
    """
    inside = {
        i for term in terms for m in term.layout.monomials if m.unknowns()[1:] for i in m.unknowns()
    }
    fresh = None
    for index in sorted(inside, reverse=True):
        block, x = problem.blocks[index], point[index]
        dead = ~x.any(axis=1) & np.isin(np.arange(len(x)), block.free)
        if (
            dead.any()
            and (dead := dead & ~problem.loss_model(point, index).gradient(x).any(axis=1)).any()
        ):
            fresh = fresh or random_values(problem, terms, random)
            point = point.replace(index, np.where(dead[:, None], 0.1 * fresh[index], x))
    return point.values if fresh else None
