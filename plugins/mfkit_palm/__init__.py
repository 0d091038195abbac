"""Proximal gradient methods: PALM, iPALM, BPG, and PALM with Newton acceleration."""

from typing import Literal

from mfkit.core import (
    Alternating,
    Factories,
    OuterLoop,
    Role,
    check_number,
    checks_keywords,
    hookimpl,
)
from mfkit_palm.bregman import Bregman
from mfkit_palm.trust_region import TrustRegion
from mfkit_standard import ProxGradient, Slack

__all__ = [
    "Bregman",
    "ProxGradient",
    "Slack",
    "TrustRegion",
    "bpg",
    "ipalm",
    "palm",
    "palm_na",
]


def _palm_step(gamma: float) -> ProxGradient:
    return ProxGradient(safety=check_number("gamma", gamma, 1), norm="frobenius")


@checks_keywords
def palm(gamma: float = 1.001) -> OuterLoop:
    """Proximal alternating linearized minimization (Bolte, Sabach and Teboulle)."""
    return Alternating(_palm_step(gamma))


@checks_keywords
def ipalm(inertia: float | Literal["dynamic"] = "dynamic") -> OuterLoop:
    """Inertial PALM (Pock and Sabach), by default with their dynamic weights."""
    return Alternating(ProxGradient(inertia=inertia))


@checks_keywords
def palm_na(gamma: float = 1.001, kappa: float = 0.7) -> OuterLoop:
    """PALM with a Newton step on the support that it finds (Bai, Chen and Ma, Algorithm 1).

    The paper leaves `kappa` open. A loose inner solve lets a tight support move for longer.
    """
    return Alternating([_palm_step(gamma), TrustRegion(residual=kappa)])


@checks_keywords
def bpg(inertia: float = 0.0) -> OuterLoop:
    """The Bregman proximal gradient method; with `inertia`, BPG with extrapolation."""
    return Bregman(inertia=inertia)


@hookimpl
def mfkit_updates() -> Factories:
    return {"trust-region": TrustRegion}


@hookimpl
def mfkit_outer_loops() -> Factories:
    return {"bregman": Bregman}


@hookimpl
def mfkit_solvers() -> Factories:
    return {"bpg": bpg, "ipalm": ipalm, "palm": palm, "palm-na": palm_na}


@hookimpl
def mfkit_roles() -> Factories:
    return {Role.MANIFOLD_UPDATE: TrustRegion}
