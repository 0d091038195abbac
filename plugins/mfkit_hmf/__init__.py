"""Heterogeneous matrix factorization (Shi, Fattahi and Al Kontar), and its autoencoder."""

from typing import Any, cast

from mfkit.core import Factories, OuterLoop, Problem, Role, Trait, checks_keywords, hookimpl
from mfkit_hmf.adam import FederatedAdamW
from mfkit_hmf.exact import ExactAlternating
from mfkit_hmf.gradient import CorrectedGradient
from mfkit_hmf.start import Projectors
from mfkit_standard import Extrapolated

__all__ = ["CorrectedGradient", "ExactAlternating", "FederatedAdamW", "Projectors", "hmf"]


@checks_keywords
def hmf(step_size: float | None = None, *, beta: float = 0.1) -> OuterLoop:
    """Their Algorithm 1, for any smooth loss. By default the step size finds itself."""
    return CorrectedGradient(step_size=step_size, beta=beta)


@hookimpl
def mfkit_default_solver(problem: Problem) -> OuterLoop | None:
    if Trait.ORTHOGONAL_SOURCES in problem.traits:
        if not problem.majorizes:
            return hmf()
        # A push needs the sources' own factors, which on Dask stay with the workers.
        here = all(source.fit.data.local for source in cast(Any, problem).sources.values())
        return Extrapolated(ExactAlternating()) if here else ExactAlternating()
    return FederatedAdamW() if Trait.NETWORK in problem.traits else None


@hookimpl
def mfkit_initializers() -> Factories:
    return {"projectors": Projectors}


@hookimpl
def mfkit_outer_loops() -> Factories:
    return {"exact-alternating": ExactAlternating, "federated-adamw": FederatedAdamW}


@hookimpl
def mfkit_solvers() -> Factories:
    return {"hmf": hmf}


@hookimpl
def mfkit_roles() -> Factories:
    return {Role.SOURCES_START: Projectors, Role.TRAINING: FederatedAdamW}
