"""Coordinate and active-set updates, extrapolation, continuation, and the fast default."""

from mfkit.core import Alternating, Factories, OuterLoop, Problem, checks_keywords, hookimpl
from mfkit_hals.accelerated import AcceleratedGradient
from mfkit_hals.anls import ANLS
from mfkit_hals.continuation import Continuation
from mfkit_hals.extrapolation import Extrapolated
from mfkit_hals.hals import HALS

__all__ = [
    "ANLS",
    "HALS",
    "AcceleratedGradient",
    "Continuation",
    "Extrapolated",
    "anls",
    "fastest_sweep",
    "hals",
]


@checks_keywords
def hals(sweeps: int = 1) -> OuterLoop:
    """Hierarchical alternating least squares (Cichocki and Phan)."""
    return Alternating(HALS(sweeps=sweeps))


def anls() -> OuterLoop:
    """Alternating nonnegative least squares by block principal pivoting (Kim and Park)."""
    return Alternating(ANLS())


def fastest_sweep(problem: Problem) -> Alternating:
    """Give each block the fastest update that takes its regularizer."""
    repeated = HALS(sweeps=5)
    return Alternating(
        {b.name: repeated if repeated.accepts(b) else AcceleratedGradient() for b in problem.blocks}
    )


@hookimpl(trylast=True)
def mfkit_default_solver(problem: Problem) -> OuterLoop:
    sweep = fastest_sweep(problem)
    # Momentum while the support tightens undoes the gain of tightening it slowly.
    return Continuation(sweep, then=Extrapolated(sweep))


@hookimpl
def mfkit_updates() -> Factories:
    return {"accelerated-gradient": AcceleratedGradient, "anls": ANLS, "hals": HALS}


@hookimpl
def mfkit_outer_loops() -> Factories:
    return {"alternating": Alternating, "continuation": Continuation, "extrapolated": Extrapolated}


@hookimpl
def mfkit_solvers() -> Factories:
    return {"anls": anls, "hals": hals}
