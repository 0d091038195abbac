"""Heterogeneous matrix factorization (Shi, Fattahi and Al Kontar), and its autoencoder."""

from mfkit.core import Factories, OuterLoop, Problem, Role, Trait, checks_keywords, hookimpl
from mfkit.problems import Network, SharedSources
from mfkit_hmf.adam import FederatedAdamW
from mfkit_hmf.annealing import Annealed, is_scarce
from mfkit_hmf.exact import ExactAlternating
from mfkit_hmf.gradient import CorrectedGradient
from mfkit_hmf.start import Projectors
from mfkit_standard import Extrapolated

__all__ = [
    "Annealed",
    "CorrectedGradient",
    "ExactAlternating",
    "FederatedAdamW",
    "Projectors",
    "hmf",
]


@checks_keywords
def hmf(step_size: float | None = None, *, beta: float = 0.1) -> OuterLoop:
    """Return the paper's Algorithm 1: gradient steps, averaging, and a correction to orthogonality.

    It takes any smooth loss.

    Parameters
    ----------
    step_size : float or None, default=None
        The paper's η. With None, the step is scaled to each source and adapts itself.
    beta : float, default=0.1
        The weight of the penalty that keeps each matrix of components near orthonormal.

    Returns
    -------
    OuterLoop
        A `CorrectedGradient`.

    References
    ----------
    N. Shi, S. Fattahi and R. Al Kontar, "Heterogeneous Matrix Factorization: When Features Differ
    by Datasets", arXiv:2305.17744v2, 2024.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_hmf import hmf
    >>> problem = mfkit.HeterogeneousFactorization(np.random.default_rng(0).random((3, 8, 6)), 1)
    >>> result = mfkit.solve(problem, hmf(), init="random", seed=0, max_iter=30)
    >>> result.relative_error < 0.5
    True
    """
    return CorrectedGradient(step_size=step_size, beta=beta)


@hookimpl
def mfkit_default_solver(problem: Problem) -> OuterLoop | None:
    if Trait.ORTHOGONAL_SOURCES not in problem.traits:
        return FederatedAdamW() if problem.view(Network) else None
    view = SharedSources.required(problem)
    if not problem.majorizes:
        return hmf()
    if not view.in_memory:  # extrapolation needs the factors that stay with Dask's workers
        return ExactAlternating()
    loop = Extrapolated(ExactAlternating())
    plain = all(source.fit.loss.is_squared for source in view.sources.values()) and not view.l2
    return Annealed(loop) if plain and is_scarce(view, problem.blocks[0].shape[0]) else loop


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
