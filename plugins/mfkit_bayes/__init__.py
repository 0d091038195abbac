"""The solver of `Bayesian` problems."""

from mfkit.core import Factories, OuterLoop, Problem, Trait, hookimpl
from mfkit_bayes.variational import Variational

__all__ = ["Variational"]


@hookimpl
def mfkit_solvers() -> Factories:
    return {"variational": Variational}


@hookimpl
def mfkit_default_solver(problem: Problem) -> OuterLoop | None:
    return Variational() if Trait.EVIDENCE in problem.traits else None
