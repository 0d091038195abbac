"""ReLU decomposition: AAPB (Wang, Qu, Cui and Han), its baselines, and a fast default."""

from typing import Literal

from mfkit.core import (
    Alternating,
    Factories,
    OuterLoop,
    Problem,
    Trait,
    check_choice,
    checks_keywords,
    hookimpl,
)
from mfkit_palm import Bregman
from mfkit_relu.partial_bregman import Inertial, PartialBregman
from mfkit_relu.penalties import l1_minus_l2
from mfkit_relu.three_block import ThreeBlock
from mfkit_standard import Continuation, Momentum, ProxGradient, Slack, fastest_sweep

__all__ = ["ThreeBlock", "aapb", "apb", "ippalm", "l1_minus_l2", "ppalm"]


@checks_keywords
def aapb(
    inertia: float = 0.6,
    *,
    step_size: float = 1.0,
    slack_at: Literal["current", "extrapolated"] = "current",
    backtracking: bool = False,
) -> OuterLoop:
    """The accelerated alternating partial Bregman method (Wang et al., Algorithm 2).

    An iteration sets the slack, extrapolates both factors, and moves them together by one Bregman
    proximal gradient step. The defaults are the algorithm as printed. The regularizers may be
    `L1`, `L2`, `Graph`, `TopK`, `NonNegative` and `l1_minus_l2`.

    Parameters
    ----------
    inertia : float, default=0.6
        The paper's β, in [0, 1). The step starts from ``x + inertia · (x − previous x)``.
    step_size : float, default=1.0
        The paper's λ. Its theory covers steps up to 1, which are very short on large data. A
        longer step can be much faster, and one that is too long oscillates or diverges.
    slack_at : {"current", "extrapolated"}, default='current'
        The factors for which the slack is set. The paper prints the current ones, and then the
        slack holds the extrapolation back wherever the prediction is negative.
    backtracking : bool, default=False
        Search for a long step that is safe, starting from `step_size`. The paper does not.

    Returns
    -------
    OuterLoop
        A solver for `mfkit.solve`.

    References
    ----------
    Q. Wang, Y. Qu, C. Cui and D. Han, "An accelerated alternating partial Bregman algorithm for
    ReLU-based matrix decomposition", Journal of Scientific Computing 105, article 48, 2025.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_relu import aapb
    >>> problem = mfkit.ReLUFactorization(np.eye(8), 3)
    >>> printed = mfkit.solve(problem, aapb(), seed=0, max_iter=30)
    >>> bolder = aapb(step_size=4, slack_at="extrapolated")
    >>> mfkit.solve(problem, bolder, seed=0, max_iter=30).objective < printed.objective
    True
    """
    check_choice("slack_at", slack_at, ["current", "extrapolated"])
    if slack_at == "current":
        return PartialBregman(
            Bregman(inertia=inertia, step_size=step_size, backtracking=backtracking)
        )
    return Inertial(apb(step_size=step_size, backtracking=backtracking), inertia=inertia)


@checks_keywords
def apb(*, step_size: float = 1.0, backtracking: bool = False) -> OuterLoop:
    """The alternating partial Bregman method, which is `aapb` without extrapolation.

    It never raises the objective if `step_size` is at most 1, or with `backtracking`.

    Parameters
    ----------
    step_size : float, default=1.0
        The paper's λ. Its theory covers steps up to 1, which are very short on large data. A
        longer step can be much faster, and one that is too long oscillates or diverges.
    backtracking : bool, default=False
        Search for a long step that is safe, starting from `step_size`. The paper does not.

    Returns
    -------
    OuterLoop
        A solver for `mfkit.solve`.

    References
    ----------
    Q. Wang, Y. Qu, C. Cui and D. Han, "An accelerated alternating partial Bregman algorithm for
    ReLU-based matrix decomposition", Journal of Scientific Computing 105, article 48, 2025.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_relu import apb
    >>> problem = mfkit.ReLUFactorization(np.eye(8), 3)
    >>> objectives = mfkit.solve(problem, apb(), seed=0, max_iter=20).history.objective
    >>> bool(np.all(np.diff(objectives) < 0))
    True
    """
    return PartialBregman(Bregman(step_size=step_size, backtracking=backtracking))


@checks_keywords
def ippalm(inertia: float = 0.6) -> OuterLoop:
    """Inertial partial proximal alternating linearized minimization (Wang et al., Algorithm 3).

    An iteration sets the slack, and then takes a proximal gradient step on each factor in turn.

    Parameters
    ----------
    inertia : float, default=0.6
        The paper's β, in [0, 1). Each step starts from ``x + inertia · (x − previous x)``.

    Returns
    -------
    OuterLoop
        A solver for `mfkit.solve`.

    References
    ----------
    Q. Wang, Y. Qu, C. Cui and D. Han, "An accelerated alternating partial Bregman algorithm for
    ReLU-based matrix decomposition", Journal of Scientific Computing 105, article 48, 2025.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_relu import ippalm
    >>> problem = mfkit.ReLUFactorization(np.eye(8), 3)
    >>> mfkit.solve(problem, ippalm(0.5), seed=0, max_iter=20).factors.left.shape
    (8, 3)
    """
    return Slack(Alternating(ProxGradient(inertia=inertia)))


def ppalm() -> OuterLoop:
    """Partial proximal alternating linearized minimization, which is `ippalm` without inertia.

    Returns
    -------
    OuterLoop
        A solver for `mfkit.solve`.

    References
    ----------
    Q. Wang, Y. Qu, C. Cui and D. Han, "An accelerated alternating partial Bregman algorithm for
    ReLU-based matrix decomposition", Journal of Scientific Computing 105, article 48, 2025.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_relu import ppalm
    >>> problem = mfkit.ReLUFactorization(np.eye(8), 3)
    >>> objectives = mfkit.solve(problem, ppalm(), seed=0, max_iter=20).history.objective
    >>> bool(objectives[-1] < objectives[0])
    True
    """
    return ippalm(0.0)


@hookimpl
def mfkit_default_solver(problem: Problem) -> OuterLoop | None:
    """Answer "auto" for ReLU problems: sweeps with a fresh slack for each block, and momentum."""
    if Trait.RECTIFIED not in problem.traits:
        return None
    sweep = fastest_sweep(problem)
    relaxes = any(block.relaxes for block in problem.blocks)
    return Continuation(sweep, then=Momentum(sweep)) if relaxes else Momentum(sweep)


@hookimpl
def mfkit_regularizers() -> Factories:
    return {"l1-minus-l2": l1_minus_l2}


@hookimpl
def mfkit_solvers() -> Factories:
    return {"3b-nmd": ThreeBlock, "aapb": aapb, "apb": apb, "ippalm": ippalm, "ppalm": ppalm}
