"""The standard updates, outer loops and line search, and the default solver.

These are the algorithms that belong to none of the five papers. The papers' plugins build on them.
"""

import functools

from mfkit.core import Alternating, Factories, OuterLoop, Problem, Role, checks_keywords, hookimpl
from mfkit_standard import legacy as legacy
from mfkit_standard.coding import coding
from mfkit_standard.loops.backtracking import Backtracking
from mfkit_standard.loops.balance import Balanced
from mfkit_standard.loops.continuation import Continuation
from mfkit_standard.loops.extrapolation import Extrapolated, Momentum
from mfkit_standard.loops.joint import GaussNewton
from mfkit_standard.loops.joint_step import joint_step
from mfkit_standard.loops.product_manifold import OnProductManifold
from mfkit_standard.loops.slack import Slack
from mfkit_standard.online import Online
from mfkit_standard.plan import Auto, fastest, fastest_sweep, without_prox
from mfkit_standard.updates.accelerated import AcceleratedGradient
from mfkit_standard.updates.admm import ADMM
from mfkit_standard.updates.anls import ANLS
from mfkit_standard.updates.counts import CoordinateNewton
from mfkit_standard.updates.greedy import GreedyCoordinates
from mfkit_standard.updates.hals import HALS
from mfkit_standard.updates.listed import ListedConjugateGradient
from mfkit_standard.updates.manifold_steps import ManifoldProxGradient
from mfkit_standard.updates.multiplicative import Multiplicative
from mfkit_standard.updates.pairwise import PairwiseCoordinates
from mfkit_standard.updates.prox_gradient import ProxGradient
from mfkit_standard.updates.riemannian import (
    Riemannian,
    is_smooth_on_its_manifold,
    natural_length,
    restricted_problem,
)
from mfkit_standard.updates.shared_gram import OnSharedGram
from mfkit_standard.updates.stepwise import Stepwise

__all__ = [
    "ADMM",
    "ANLS",
    "HALS",
    "AcceleratedGradient",
    "Backtracking",
    "Balanced",
    "Continuation",
    "CoordinateNewton",
    "Extrapolated",
    "GaussNewton",
    "GreedyCoordinates",
    "ListedConjugateGradient",
    "ManifoldProxGradient",
    "Momentum",
    "Multiplicative",
    "OnProductManifold",
    "OnSharedGram",
    "Online",
    "PairwiseCoordinates",
    "ProxGradient",
    "Riemannian",
    "Slack",
    "Stepwise",
    "anls",
    "fastest_sweep",
    "gcd",
    "hals",
    "is_smooth_on_its_manifold",
    "mu",
    "natural_length",
    "restricted_problem",
]


@checks_keywords
def hals(sweeps: int = 1) -> OuterLoop:
    """Return the solver "hals": hierarchical alternating least squares.

    Parameters
    ----------
    sweeps : int, default=1
        The most passes over a block's components in each iteration.

    Returns
    -------
    OuterLoop
        `Alternating` with the update `HALS` on every block.

    References
    ----------
    - A. Cichocki and A.-H. Phan, "Fast local algorithms for large scale nonnegative matrix and
      tensor factorizations", IEICE Transactions on Fundamentals of Electronics, Communications and
      Computer Sciences 92(3), 2009.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import hals
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> result = mfkit.solve(problem, hals(3), seed=0, max_iter=100)
    >>> result.relative_error < 0.01
    True
    """
    return Alternating(HALS(sweeps=sweeps))


def anls() -> OuterLoop:
    """Return the solver "anls": alternating nonnegative least squares, each solved exactly.

    Returns
    -------
    OuterLoop
        `Alternating` with the update `ANLS` on every block.

    References
    ----------
    - J. Kim and H. Park, "Toward faster nonnegative matrix factorization: a new algorithm and
      comparisons", International Conference on Data Mining, 2008.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import anls
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> result = mfkit.solve(problem, anls(), seed=0, max_iter=100)
    >>> result.relative_error < 0.01
    True
    """
    return Alternating(ANLS())


def gcd() -> OuterLoop:
    """Return the solver "gcd": greedy coordinate descent.

    Returns
    -------
    OuterLoop
        `Alternating` with the update `GreedyCoordinates` on every block.

    References
    ----------
    - C.-J. Hsieh and I. S. Dhillon, "Fast coordinate descent methods with variable selection for
      non-negative matrix factorization", ACM SIGKDD International Conference on Knowledge Discovery
      and Data Mining, 2011.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import gcd
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> result = mfkit.solve(problem, gcd(), seed=0, max_iter=100)
    >>> result.relative_error < 0.01
    True
    """
    return Alternating(GreedyCoordinates())


def mu() -> OuterLoop:
    """Return the solver "mu": multiplicative updates, for NMF under a beta divergence.

    Returns
    -------
    OuterLoop
        `Alternating` with the update `Multiplicative` on every block.

    References
    ----------
    - D. D. Lee and H. S. Seung, "Algorithms for non-negative matrix factorization", Advances in
      Neural Information Processing Systems, 2001.
    - C. Févotte and J. Idier, "Algorithms for nonnegative matrix factorization with the
      β-divergence", Neural Computation 23(9), 2011.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import mu
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> result = mfkit.solve(problem, mu(), seed=0, max_iter=100)
    >>> result.relative_error < 0.1
    True
    """
    return Alternating(Multiplicative())


@hookimpl(trylast=True)
def mfkit_default_solver(problem: Problem) -> OuterLoop:
    return fastest(problem)


@hookimpl
def mfkit_updates() -> Factories:
    return {
        "accelerated-gradient": AcceleratedGradient,
        "admm": ADMM,
        "anls": ANLS,
        "conjugate-gradient": Riemannian,
        "coordinate-newton": CoordinateNewton,
        "gcd": GreedyCoordinates,
        "hals": HALS,
        "manifold-prox-gradient": ManifoldProxGradient,
        "listed-conjugate-gradient": ListedConjugateGradient,
        "mu": Multiplicative,
        "pairwise": PairwiseCoordinates,
        "prox-gradient": ProxGradient,
        "steepest-descent": functools.partial(Riemannian, "steepest-descent"),
        "stepwise": Stepwise,
    }


@hookimpl
def mfkit_outer_loops() -> Factories:
    return {
        "alternating": Alternating,
        "continuation": Continuation,
        "extrapolated": Extrapolated,
        "momentum": Momentum,
        "online": Online,
        "slack": Slack,
    }


@hookimpl
def mfkit_solvers() -> Factories:
    return {
        "anls": anls,
        "auto": Auto,
        "gauss-newton": GaussNewton,
        "gcd": gcd,
        "hals": hals,
        "mu": mu,
    }


@hookimpl
def mfkit_line_searches() -> Factories:
    return {"backtracking": Backtracking}


@hookimpl
def mfkit_roles() -> Factories:
    return {
        Role.LINE_SEARCH: Backtracking,
        Role.CODING: coding,
        Role.JOINT_STEP: joint_step,
        Role.SELECTION: Stepwise,
        Role.STREAMING: Online,
        Role.UPDATE_WITHOUT_PROX: without_prox,
    }
