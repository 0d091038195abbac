"""What "auto" means where no other plugin has a better answer."""

from mfkit.core import (
    Alternating,
    Block,
    FirstOf,
    OuterLoop,
    Problem,
    Role,
    Trait,
    Update,
    Updates,
    for_role,
)
from mfkit_standard.loops.balance import Balanced, can_balance
from mfkit_standard.loops.continuation import Continuation
from mfkit_standard.loops.extrapolation import Extrapolated
from mfkit_standard.updates.accelerated import AcceleratedGradient
from mfkit_standard.updates.admm import ADMM
from mfkit_standard.updates.anls import ANLS
from mfkit_standard.updates.hals import HALS
from mfkit_standard.updates.listed import ListedConjugateGradient
from mfkit_standard.updates.manifold_steps import ManifoldProxGradient, ProjectedGradient
from mfkit_standard.updates.multiplicative import Multiplicative
from mfkit_standard.updates.pairwise import PairwiseCoordinates
from mfkit_standard.updates.riemannian import (
    Riemannian,
)
from mfkit_standard.updates.shared_gram import OnSharedGram

# The time that Python itself takes in an update, counted in multiply-adds of BLAS.
_OVERHEAD = 10**6


def fastest(problem: Problem) -> OuterLoop:
    """Return the fastest sweep, with continuation where it applies, and then extrapolation."""
    multiplicative = Multiplicative(inertia=0.85)
    positive = Trait.POSITIVE_LOSS in problem.traits
    if positive and all(b.fixed or multiplicative.accepts(problem, b) for b in problem.blocks):
        return Alternating(multiplicative)
    sweep = fastest_sweep(problem)
    if _balancing_pays(problem):
        return Extrapolated(Balanced(sweep))
    # Momentum while the support tightens undoes the gain of tightening it slowly.
    # A regularizer without a prox makes each step costly, so there the tightening takes fewer.
    splits = not all(block.regularizer.has_prox for block in problem.blocks)
    return Continuation(sweep, then=Extrapolated(sweep), steps=40 if splits else 400)


def _balancing_pays(problem: Problem) -> bool:
    """With one Gram matrix for all columns, balancing would cost a third product with the data."""
    return can_balance(problem) and all(
        Trait.COLUMN_GRAMS in problem.block_traits(index) for index in (0, 1)
    )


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
    return Alternating({b.name: _update(problem, index) for index, b in blocks if not b.fixed})


def without_prox() -> Update:
    """Return the update for a regularizer that has no exact prox."""
    return FirstOf(ManifoldProxGradient(), ADMM(), Riemannian())


def _update(problem: Problem, index: int) -> Updates:
    block, traits = problem.blocks[index], problem.block_traits(index)
    if not block.regularizer.has_exact_prox:
        return without_prox()
    if block.regularizer.is_manifold:
        return [ProjectedGradient(), for_role(Role.MANIFOLD_UPDATE)()]
    if Trait.TWO_GRAMS in traits and block.transposable:
        return HALS(sweeps=10)
    if Trait.TRANSPOSED in traits:
        block, traits = (block.transposed, traits) if block.transposable else (block, frozenset())
    if block.smooth:  # coordinate steps would see only a bound on its curvature
        return AcceleratedGradient()
    fast, exact = _on_one_gram(problem, index, block), _on_true_model(problem, block, traits)
    if Trait.SHARED_GRAM in traits and problem.traits & {Trait.RECTIFIED, Trait.LEAST_SQUARES}:
        return fast
    if not block.regularizer.convex or Trait.POSITIVE_LOSS in problem.traits:
        return fast if Trait.SHARED_GRAM in traits else exact
    return OnSharedGram(fast, exact)


def _first(problem: Problem, block: Block, *updates: Update) -> Update:
    return next(update for update in updates if update.accepts(problem, block.movable))


def _on_one_gram(problem: Problem, index: int, block: Block) -> Update:
    """Return the update for a quadratic whose columns share their Gram matrix."""
    entrywise = block.closed_form is not None and block.closed_form.keep is None
    if entrywise and not problem.traits & {Trait.COUPLING, Trait.RECTIFIED, Trait.POSITIVE_LOSS}:
        sweeps = _affordable_sweeps(problem, index, block)
        if _is_mostly_zero(problem, index):  # its components barely overlap, so a sweep does more
            return HALS(sweeps=sweeps, enough=0.3, shuffle=True, relaxation=1.2)
        return HALS(sweeps=sweeps, shuffle=True, relaxation=1.4)
    return _first(problem, block, HALS(sweeps=5), PairwiseCoordinates(), AcceleratedGradient())


def _on_true_model(problem: Problem, block: Block, traits: frozenset[Trait]) -> Update:
    """Return the update for the block's own model."""
    if not traits & {Trait.SHARED_GRAM, Trait.COLUMN_GRAMS}:
        return AcceleratedGradient()
    others = PairwiseCoordinates(), AcceleratedGradient()
    if Trait.POSITIVE_LOSS in problem.traits:  # its quadratics hold only nearby
        return _first(problem, block, HALS(sweeps=5), *others)
    # An exact solve costs little more than forming a Gram matrix for each column.
    conjugate = ListedConjugateGradient(steps=2 if _balancing_pays(problem) else 3)
    return _first(problem, block, conjugate, ANLS(), HALS(sweeps=10), *others)


def _affordable_sweeps(problem: Problem, index: int, block: Block) -> int:
    """Return how many sweeps cost as much as building the block model (Gillis and Glineur)."""
    rank, length = block.shape
    return min(max(int(problem.model_cost(index) + _OVERHEAD) // (rank**2 * length), 5), 30)


def _is_mostly_zero(problem: Problem, index: int) -> bool:
    """Say whether two factors fit data whose zeros make a product cheaper than a dense one."""
    if len(problem.blocks) != 2:
        return False
    (rank, rows), (_, columns) = (block.shape for block in problem.blocks)
    return 0 < problem.model_cost(index) < rank * rows * columns
