"""What "auto" means where no other plugin has a better answer.

Each table is read from the top, and the first rule whose condition holds decides. The constants
were tuned for speed on the data of examples/benchmarks, so the published races are in-sample for
them. They change the path of a fit, and not the test that it must pass to end.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mfkit.core import (
    Alternating,
    Block,
    Budget,
    FirstOf,
    OuterLoop,
    Point,
    Problem,
    Role,
    Trait,
    Update,
    default_solver,
    for_role,
)
from mfkit.problems import Bilinear, Linearization
from mfkit_standard.loops.balance import Balanced
from mfkit_standard.loops.continuation import Continuation
from mfkit_standard.loops.extrapolation import Extrapolated, Momentum
from mfkit_standard.loops.joint import Jointly
from mfkit_standard.updates.accelerated import AcceleratedGradient
from mfkit_standard.updates.admm import ADMM
from mfkit_standard.updates.anls import ANLS
from mfkit_standard.updates.counts import CoordinateNewton
from mfkit_standard.updates.hals import HALS
from mfkit_standard.updates.listed import ListedConjugateGradient
from mfkit_standard.updates.manifold_steps import ManifoldProxGradient, ProjectedGradient
from mfkit_standard.updates.multiplicative import Multiplicative
from mfkit_standard.updates.pairwise import PairwiseCoordinates
from mfkit_standard.updates.riemannian import Riemannian
from mfkit_standard.updates.shared_gram import OnSharedGram

_MULTIPLICATIVE = Multiplicative(inertia=0.85)


class _Rule(NamedTuple):
    reason: str
    applies: Callable[[Any], object]
    choice: Callable[[Any], Any]


class _Case(NamedTuple):
    """A block as its update will see it, with the traits of its model and of the problem."""

    problem: Problem
    block: Block
    traits: frozenset[Trait]

    def has(self, *traits: Trait) -> bool:
        """Say whether any of these traits holds."""
        return not self.traits.isdisjoint(traits)

    def first(self, *updates: Update) -> Update:
        """Return the first update that takes the block, or else the general one."""
        able = (update for update in updates if update.accepts(self.problem, self.block.movable))
        return next(able, AcceleratedGradient())


def _decide(rules: Sequence[_Rule], case: Any) -> Any:
    return next(rule.choice(case) for rule in rules if rule.applies(case))


_LOOPS = [
    _Rule(
        "Where the counts have no kernel, multiplicative steps at least need no line search.",
        lambda problem: (
            Trait.POSITIVE_LOSS in problem.traits
            and all(b.fixed or _MULTIPLICATIVE.accepts(problem, b) for b in problem.blocks)
            and not all(
                b.fixed or _case(problem, at).has(Trait.COUNTS)
                for at, b in enumerate(problem.blocks)
            )
        ),
        lambda problem: Alternating(_MULTIPLICATIVE),
    ),
    _Rule(
        "A support that is imposed at once is hard to leave, and momentum would undo the search.",
        lambda problem: any(block.relaxes for block in problem.blocks),
        lambda problem: _continuation(problem),
    ),
    _Rule(
        "Sweeps are slow to share the components out among factors under a weak L2.",
        lambda problem: _balancing_pays(problem),
        lambda problem: Extrapolated(Balanced(fastest_sweep(problem))),
    ),
    # The next two rules, and the defaults of `CoordinateNewton`, were chosen on the tumours, pbmc
    # and bbc. The races among those ran on other seeds and cells than the benchmark's.
    _Rule(
        "Components of dense counts overlap, and momentum follows the long valley between them.",
        lambda problem: _has_counts(problem) and _is_mostly_nonzero(problem),
        lambda problem: Momentum(fastest_sweep(problem)),
    ),
    _Rule(
        "A long push leaves means near zero, from which the loss of a count is slow to recover.",
        lambda problem: _has_counts(problem),
        lambda problem: Extrapolated(fastest_sweep(problem), weight=0.35),
    ),
    _Rule(
        "Extrapolation costs next to nothing, and is undone where it fails.",
        lambda problem: True,
        lambda problem: Extrapolated(fastest_sweep(problem)),
    ),
]

_UPDATES = [
    _Rule(
        "The other updates need a prox.",
        lambda case: not case.block.regularizer.has_exact_prox,
        lambda case: without_prox(),
    ),
    _Rule(
        "Projection can jump to another part of a manifold, and Newton's method finishes.",
        lambda case: case.block.regularizer.is_manifold,
        lambda case: [ProjectedGradient(), for_role(Role.MANIFOLD_UPDATE)()],
    ),
    _Rule(
        "Newton steps on single entries need only the counts that are not zero.",
        lambda case: (
            case.has(Trait.COUNTS) and CoordinateNewton().accepts(case.problem, case.block.movable)
        ),
        lambda case: CoordinateNewton(),
    ),
    _Rule(
        "A middle factor is small, so sweeps over its entries are cheap.",
        lambda case: case.has(Trait.TWO_GRAMS) and case.block.transposable,
        lambda case: HALS(sweeps=10),
    ),
    _Rule(
        "Coordinate steps would see only a bound on a smooth penalty's curvature.",
        lambda case: case.block.smooth,
        lambda case: AcceleratedGradient(),
    ),
    _Rule(
        "One Gram matrix serves all columns, exactly or as closely as any other would.",
        lambda case: (
            case.has(Trait.SHARED_GRAM)
            and (
                case.has(
                    Trait.SQUARED_LOSS, Trait.LEAST_SQUARES, Trait.RECTIFIED, Trait.POSITIVE_LOSS
                )
                or not case.block.regularizer.convex
            )
        ),
        lambda case: _decide(_ON_ONE_GRAM, case),
    ),
    _Rule(
        "A step on an approximate Gram matrix need not descend here.",
        lambda case: case.has(Trait.POSITIVE_LOSS) or not case.block.regularizer.convex,
        lambda case: _decide(_ON_TRUE_MODEL, case),
    ),
    _Rule(
        "Where the columns' Gram matrices are alike, steps on one for all are far cheaper.",
        lambda case: True,
        lambda case: OnSharedGram(_decide(_ON_ONE_GRAM, case), _decide(_ON_TRUE_MODEL, case)),
    ),
]

_ON_ONE_GRAM: list[_Rule] = [
    _Rule(
        "Long steps are unsafe where the quadratic holds only nearby, or entries are tied.",
        lambda case: (
            not case.block.entrywise_form
            or case.has(Trait.COUPLING, Trait.RECTIFIED, Trait.POSITIVE_LOSS)
        ),
        lambda case: case.first(
            HALS(sweeps=5 if case.block.closed_form else 3), PairwiseCoordinates()
        ),
    ),
    _Rule(
        "The components of data that is mostly zero barely overlap, so each sweep does more.",
        lambda case: _is_mostly_zero(case.problem),
        lambda case: HALS(sweeps="auto", enough=0.3, shuffle=True, relaxation=1.2),
    ),
    _Rule(
        "Components of dense data overlap, which shuffled and over-relaxed sweeps cope with best.",
        lambda case: True,
        lambda case: HALS(sweeps="auto", shuffle=True, relaxation=1.4),
    ),
]

_ON_TRUE_MODEL: list[_Rule] = [
    _Rule(
        "The model has no Gram matrices.",
        lambda case: not case.has(Trait.SHARED_GRAM, Trait.COLUMN_GRAMS),
        lambda case: AcceleratedGradient(),
    ),
    _Rule(
        "The quadratics hold only nearby, so solving them exactly would be wasted.",
        lambda case: case.has(Trait.POSITIVE_LOSS),
        lambda case: case.first(HALS(sweeps=5), PairwiseCoordinates()),
    ),
    _Rule(
        "An exact solve costs little more than forming a Gram matrix for each column.",
        lambda case: True,
        lambda case: case.first(
            ListedConjugateGradient(steps=2 if _balancing_pays(case.problem) else 3),
            ANLS(),
            HALS(sweeps=10),
            PairwiseCoordinates(),
        ),
    ),
]


def fastest(problem: Problem) -> OuterLoop:
    """Return the standard recipe for a problem."""
    loop: OuterLoop = _decide(_LOOPS, problem)
    # Sweeps crawl where a heavy term or a known array ties blocks together.
    tied = Trait.TIED_BLOCKS in problem.traits and problem.view(Linearization)
    return Jointly(loop) if tied else loop


def fastest_sweep(problem: Problem) -> Alternating:
    """Return the loop that gives each block the fastest update that takes its regularizer.

    "auto" wraps this loop in extrapolation. Use it to build a solver with other wrappers.

    Parameters
    ----------
    problem : Problem
        The problem whose blocks and loss decide the updates.

    Returns
    -------
    Alternating
        A loop with updates for each block that is not fixed.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import Factorization
    >>> from mfkit_standard import fastest_sweep
    >>> problem = Factorization(np.ones((4, 3)), 2, left="nonnegative", right="nonnegative")
    >>> fastest_sweep(problem).updates["left"][0].name
    'hals'
    """
    blocks = enumerate(problem.blocks)
    updates = {b.name: _decide(_UPDATES, _case(problem, at)) for at, b in blocks if not b.fixed}
    return Alternating(updates)


def _continuation(problem: Problem) -> OuterLoop:
    sweep = fastest_sweep(problem)
    # A regularizer without a prox makes each step costly, so there the tightening takes fewer.
    splits = not all(block.regularizer.has_prox for block in problem.blocks)
    return Continuation(sweep, then=Extrapolated(sweep), steps=40 if splits else 400)


def without_prox() -> Update:
    """Return the update for a regularizer that has no exact prox."""
    return FirstOf(ManifoldProxGradient(), ADMM(), Riemannian())


def _case(problem: Problem, index: int) -> _Case:
    block, traits = problem.blocks[index], problem.block_traits(index)
    if Trait.TRANSPOSED in traits:
        block, traits = (block.transposed, traits) if block.transposable else (block, frozenset())
    return _Case(problem, block, problem.traits | traits)


def _balancing_pays(problem: Problem) -> bool:
    """With one Gram matrix for all columns, balancing would cost a third product with the data."""
    traits = map(problem.block_traits, range(len(problem.blocks)))
    return Trait.BALANCING in problem.traits and any(Trait.COLUMN_GRAMS in each for each in traits)


def _has_counts(problem: Problem) -> bool:
    return any(Trait.COUNTS in problem.block_traits(at) for at in range(len(problem.blocks)))


def _is_mostly_nonzero(problem: Problem) -> bool:
    pair = problem.view(Bilinear)
    return bool(pair and 2 * pair.fit.data.nonzeros > math.prod(pair.fit.data.shape))


def _is_mostly_zero(problem: Problem) -> bool:
    """Say whether two factors fit data whose zeros make a product cheaper than a dense one."""
    if len(problem.blocks) != 2:
        return False
    (rank, rows), (_, columns) = (block.shape for block in problem.blocks)
    return 0 < problem.model_cost(0) < rank * rows * columns


@dataclass(frozen=True)
class Auto(OuterLoop):
    """The solver "auto" as a part: it chooses its recipe once it sees the problem."""

    moves_jointly = True

    def check(self, problem: Problem) -> None:
        default_solver(problem).check(problem)

    def init(self, problem: Problem, point: Point, budget: Budget) -> tuple[OuterLoop, Any]:
        loop = default_solver(problem)
        return loop, loop.init(problem, point, budget)

    def step(self, problem: Problem, point: Point, state: tuple[OuterLoop, Any]) -> Point:
        return state[0].step(problem, point, state[1])

    def settled(self, state: tuple[OuterLoop, Any]) -> bool:
        return state[0].settled(state[1])

    def __repr__(self) -> str:
        return "'auto'"
