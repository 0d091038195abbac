"""What "auto" means where no other plugin has a better answer."""

from mfkit.core import Alternating, Block, FirstOf, OuterLoop, Problem, Role, Update
from mfkit.problems import Factorization, TwoFactorProblem
from mfkit_standard.accelerated import AcceleratedGradient
from mfkit_standard.anls import ANLS
from mfkit_standard.continuation import Continuation
from mfkit_standard.extrapolation import Extrapolated
from mfkit_standard.hals import HALS
from mfkit_standard.multiplicative import Multiplicative

# In multiply-adds of BLAS: an entry of a sparse product for each component, and Python's own
# share of an update.
_SPARSE_COST, _OVERHEAD = 8, 10**6


def fastest(problem: Problem) -> OuterLoop:
    """Return the fastest sweep, with continuation where it applies, and then extrapolation."""
    multiplicative = Multiplicative(inertia=0.85)
    positive = isinstance(problem, TwoFactorProblem) and problem.fit.loss.positive
    if positive and all(b.fixed or multiplicative.accepts(problem, b) for b in problem.blocks):
        return Alternating(multiplicative)
    sweep = fastest_sweep(problem)
    # Momentum while the support tightens undoes the gain of tightening it slowly.
    return Continuation(sweep, then=Extrapolated(sweep))


def fastest_sweep(problem: Problem) -> Alternating:
    """Give each block the fastest update that takes its regularizer."""
    return Alternating({block.name: _update(problem, block) for block in problem.blocks})


def _update(problem: Problem, block: Block) -> Update:
    if block.regularizer.is_manifold:
        return FirstOf(Role.MANIFOLD_UPDATE)
    # Coordinate steps see only a bound on a smooth penalty, or on a model with no Gram matrix.
    if block.smooth or not isinstance(problem, TwoFactorProblem):
        return AcceleratedGradient()
    if problem.fit.loss.positive:
        return FirstOf(HALS(sweeps=5), AcceleratedGradient())
    if not problem.fit.shares_gram:  # Gram matrices cost so much that exact solves come free
        return FirstOf(ANLS(), HALS(sweeps=10), AcceleratedGradient())
    if isinstance(problem, Factorization) and block.closed_form and not block.closed_form.keep:
        return HALS(sweeps=_affordable_sweeps(problem, block), shuffle=True, relaxation=1.4)
    return FirstOf(HALS(sweeps=5), AcceleratedGradient())


def _affordable_sweeps(problem: Factorization, block: Block) -> int:
    """Return how many sweeps cost as much as the product before them (Gillis and Glineur).

    It counts nonzeros whatever the storage, so that sparse and dense data take the same steps.
    """
    (m, n), (rank, length) = problem.data.shape, block.shape
    product = rank * min(m * n, _SPARSE_COST * problem.data.nonzeros)
    return min(max((product + _OVERHEAD) // (rank**2 * length), 5), 30)
