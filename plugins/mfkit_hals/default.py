"""What "auto" means where no other plugin has a better answer."""

from mfkit.core import Alternating, Block, FirstOf, OuterLoop, Problem, Update
from mfkit.problems import TwoFactorProblem
from mfkit_hals.accelerated import AcceleratedGradient
from mfkit_hals.anls import ANLS
from mfkit_hals.continuation import Continuation
from mfkit_hals.extrapolation import Extrapolated
from mfkit_hals.hals import HALS
from mfkit_hals.multiplicative import Multiplicative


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
        return FirstOf("trust-region")
    # Coordinate steps see only a bound on a smooth penalty, or on a model with no Gram matrix.
    if block.smooth or not isinstance(problem, TwoFactorProblem):
        return AcceleratedGradient()
    if problem.fit.loss.positive:
        return FirstOf(HALS(sweeps=5), AcceleratedGradient())
    if not problem.fit.shares_gram:  # Gram matrices cost so much that exact solves come free
        return FirstOf(ANLS(), HALS(sweeps=10), AcceleratedGradient())
    return FirstOf(HALS(sweeps=5), AcceleratedGradient())
