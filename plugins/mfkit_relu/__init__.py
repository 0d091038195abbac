"""ReLU decomposition: AAPB (Wang, Qu, Cui and Han), its baselines, and a fast default."""

from mfkit.core import Alternating, Factories, OuterLoop, Problem, Trait, checks_keywords, hookimpl
from mfkit_palm import Bregman
from mfkit_relu.partial_bregman import TableTwo
from mfkit_relu.penalties import l1_minus_l2
from mfkit_relu.three_block import ThreeBlock
from mfkit_standard import Continuation, Momentum, ProxGradient, Slack, fastest_sweep

__all__ = ["ThreeBlock", "aapb", "apb", "ippalm", "l1_minus_l2", "ppalm"]


@checks_keywords
def aapb(inertia: float = 0.6, *, backtracking: bool = False) -> OuterLoop:
    """The accelerated alternating partial Bregman method (their Algorithm 2).

    `backtracking`, which the paper does not have, lets the step grow beyond 1.
    """
    return TableTwo(Bregman(inertia=inertia, backtracking=backtracking))


@checks_keywords
def apb(*, backtracking: bool = False) -> OuterLoop:
    """`aapb` without extrapolation. It never raises the objective."""
    return aapb(0.0, backtracking=backtracking)


@checks_keywords
def ippalm(inertia: float = 0.6) -> OuterLoop:
    """Inertial partial PALM (their Algorithm 3)."""
    return Slack(Alternating(ProxGradient(inertia=inertia)))


def ppalm() -> OuterLoop:
    """`ippalm` without inertia."""
    return ippalm(0.0)


@hookimpl
def mfkit_default_solver(problem: Problem) -> OuterLoop | None:
    if Trait.RECTIFIED not in problem.traits:
        return None
    sweep = fastest_sweep(problem)
    return Continuation(sweep, then=Momentum(sweep))


@hookimpl
def mfkit_regularizers() -> Factories:
    return {"l1-minus-l2": l1_minus_l2}


@hookimpl
def mfkit_solvers() -> Factories:
    return {"3b-nmd": ThreeBlock, "aapb": aapb, "apb": apb, "ippalm": ippalm, "ppalm": ppalm}
