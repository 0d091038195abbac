"""Coordinate, active-set and multiplicative updates, extrapolation, and the fast default."""

from mfkit.core import Alternating, Factories, OuterLoop, Problem, checks_keywords, hookimpl
from mfkit_hals.accelerated import AcceleratedGradient
from mfkit_hals.anls import ANLS
from mfkit_hals.continuation import Continuation
from mfkit_hals.default import fastest, fastest_sweep
from mfkit_hals.extrapolation import Extrapolated, Momentum
from mfkit_hals.greedy import GreedyCoordinates
from mfkit_hals.hals import HALS
from mfkit_hals.multiplicative import Multiplicative

__all__ = [
    "ANLS",
    "HALS",
    "AcceleratedGradient",
    "Continuation",
    "Extrapolated",
    "GreedyCoordinates",
    "Momentum",
    "Multiplicative",
    "anls",
    "fastest_sweep",
    "gcd",
    "hals",
    "mu",
]


@checks_keywords
def hals(sweeps: int = 1) -> OuterLoop:
    """Hierarchical alternating least squares (Cichocki and Phan)."""
    return Alternating(HALS(sweeps=sweeps))


def anls() -> OuterLoop:
    """Alternating nonnegative least squares by block principal pivoting (Kim and Park)."""
    return Alternating(ANLS())


def gcd() -> OuterLoop:
    """Greedy coordinate descent (Hsieh and Dhillon)."""
    return Alternating(GreedyCoordinates())


def mu() -> OuterLoop:
    """Multiplicative updates for the beta divergences (Lee and Seung; Févotte and Idier)."""
    return Alternating(Multiplicative())


@hookimpl(trylast=True)
def mfkit_default_solver(problem: Problem) -> OuterLoop:
    return fastest(problem)


@hookimpl
def mfkit_updates() -> Factories:
    return {
        "accelerated-gradient": AcceleratedGradient,
        "anls": ANLS,
        "gcd": GreedyCoordinates,
        "hals": HALS,
        "mu": Multiplicative,
    }


@hookimpl
def mfkit_outer_loops() -> Factories:
    return {
        "alternating": Alternating,
        "continuation": Continuation,
        "extrapolated": Extrapolated,
        "momentum": Momentum,
    }


@hookimpl
def mfkit_solvers() -> Factories:
    return {"anls": anls, "gcd": gcd, "hals": hals, "mu": mu}
