"""Symmetric NMF by dropping the symmetry (Zhu, Li, Liu and Li), and its baseline."""

from mfkit.core import Factories, OuterLoop, Role, hookimpl
from mfkit_standard import ANLS, HALS, GreedyCoordinates
from mfkit_symmetric.coupling import RisingCoupling
from mfkit_symmetric.loops import Interleaved, Split, TiedGradient

__all__ = ["Interleaved", "TiedGradient", "sym_anls", "sym_gcd", "sym_hals", "sym_pgd"]


def sym_anls() -> OuterLoop:
    """SymANLS (their Algorithm 1): solve exactly for U, then for V."""
    return Split(ANLS())


def sym_hals() -> OuterLoop:
    """SymHALS (their Algorithm 2): solve for uᵢ, then for vᵢ, component by component."""
    return Interleaved(HALS())


def sym_gcd() -> OuterLoop:
    """SymGCD: greedy coordinate descent on U, then on V."""
    return Split(GreedyCoordinates())


def sym_pgd() -> OuterLoop:
    """Projected gradient descent on the one factor."""
    return TiedGradient()


@hookimpl
def mfkit_outer_loops() -> Factories:
    return {"interleaved": Interleaved, "tied-gradient": TiedGradient}


@hookimpl
def mfkit_solvers() -> Factories:
    return {"sym-anls": sym_anls, "sym-gcd": sym_gcd, "sym-hals": sym_hals, "sym-pgd": sym_pgd}


@hookimpl
def mfkit_roles() -> Factories:
    return {Role.COUPLING: RisingCoupling}
