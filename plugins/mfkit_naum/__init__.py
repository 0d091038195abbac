"""The nonmonotone alternating updating methods A-NAUM and M-NAUM, and their line searches."""

import math
from collections.abc import Callable
from typing import Any

from mfkit.core import (
    Alternating,
    Budget,
    Factories,
    FirstOf,
    LineSearch,
    OuterLoop,
    Point,
    Problem,
    Update,
    check_choice,
    check_number,
    checks_keywords,
    hookimpl,
)
from mfkit_naum.line_searches import AverageNonmonotone, MaxNonmonotone
from mfkit_naum.prox_linear import ProxLinear
from mfkit_standard import ANLS, HALS, AcceleratedGradient, Backtracking, Slack

__all__ = ["AverageNonmonotone", "Backtracking", "MaxNonmonotone", "ProxLinear", "a_naum", "m_naum"]

_SCHEMES: dict[str, Callable[[], Update]] = {
    # ANLS solves a block exactly. Where it cannot take the regularizer, gradient steps come close.
    "proximal": lambda: FirstOf(ANLS(), AcceleratedGradient(steps=1000, enough=1e-6)),
    "prox-linear": ProxLinear,
    "hierarchical": HALS,
    "auto": lambda: FirstOf(HALS(), ProxLinear()),
}


@checks_keywords
def a_naum(
    alpha: float = 0.6, *, left: str = "auto", right: str = "auto", share: float = 0.2
) -> OuterLoop:
    """Return A-NAUM, the average-type nonmonotone alternating updating method (Algorithm 1).

    Each iteration freezes the slack Z = XYᵀ + 𝒜*(b − 𝒜(XYᵀ))/α, and updates X and then Y
    against it. `AverageNonmonotone` accepts the pair, or has it redone with shorter steps.

    Parameters
    ----------
    alpha : float, default=0.6
        The paper's α, any number but 0. Below 1, steps overshoot, and the line search rejects
        those that go too far. Below 0, each search starts from ``2|α|·‖Y‖²`` more.
    left : {"auto", "proximal", "prox-linear", "hierarchical"}, default="auto"
        The update of the first block: an exact solve, one `ProxLinear` step, or one sweep of HALS.
        "auto" is "hierarchical" where the regularizer allows it, and otherwise "prox-linear".
    right : {"auto", "proximal", "prox-linear", "hierarchical"}, default="auto"
        The update of every other block.
    share : float, default=0.2
        The newest objective's share of the line search's reference value; the paper's p.

    Returns
    -------
    OuterLoop
        A solver for `mfkit.solve`, registered as "a-naum".

    References
    ----------
    L. Yang, H. Wan, M. Zhang and L. Liang, "Fast and Effective Computation of Generalized
    Symmetric Matrix Factorization", preprint.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_naum import a_naum
    >>> factor = np.random.default_rng(0).random((8, 2))
    >>> problem = mfkit.SymmetricFactorization(factor @ factor.T, 2, coupling=1.0)
    >>> mfkit.solve(problem, a_naum(0.8), seed=0, max_iter=100).relative_error < 0.05
    True
    """
    search = AverageNonmonotone(share=share, least=1.0, safe=_safe_weight(alpha))
    return _naum(alpha, left, right, search)


@checks_keywords
def m_naum(
    alpha: float = 0.6, *, left: str = "auto", right: str = "auto", window: int = 3
) -> OuterLoop:
    """Return M-NAUM, which is `a_naum` with the line search `MaxNonmonotone`.

    Parameters
    ----------
    alpha : float, default=0.6
        The paper's α, any number but 0. Below 1, steps overshoot, and the line search rejects
        those that go too far. Below 0, each search starts from ``2|α|·‖Y‖²`` more.
    left : {"auto", "proximal", "prox-linear", "hierarchical"}, default="auto"
        The update of the first block: an exact solve, one `ProxLinear` step, or one sweep of HALS.
        "auto" is "hierarchical" where the regularizer allows it, and otherwise "prox-linear".
    right : {"auto", "proximal", "prox-linear", "hierarchical"}, default="auto"
        The update of every other block.
    window : int, default=3
        An iteration must beat the largest of the last `window` + 1 objectives; the paper's N.

    Returns
    -------
    OuterLoop
        A solver for `mfkit.solve`, registered as "m-naum".

    References
    ----------
    L. Yang, T. K. Pong and X. Chen, "A nonmonotone alternating updating method for a class of
    matrix factorization problems", SIAM Journal on Optimization 28(4), 2018.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_naum import m_naum
    >>> factor = np.random.default_rng(0).random((8, 2))
    >>> problem = mfkit.SymmetricFactorization(factor @ factor.T, 2, coupling=1.0)
    >>> mfkit.solve(problem, m_naum(0.8), seed=0, max_iter=100).relative_error < 0.05
    True
    """
    search = MaxNonmonotone(window=window, least=1.0, safe=_safe_weight(alpha))
    return _naum(alpha, left, right, search)


def _naum(alpha: float, left: str, right: str, search: LineSearch) -> OuterLoop:
    for scheme in (left, right):
        check_choice("update", scheme, _SCHEMES)
    return Slack(_TwoSchemes(_SCHEMES[left](), _SCHEMES[right](), search), alpha=alpha)


class _TwoSchemes(Alternating):
    """One update for the first block, and one for the others, whatever their names."""

    def __init__(self, left: Update, right: Update, line_search: LineSearch) -> None:
        super().__init__({"left": left, "right": right}, line_search)
        self._first, self._others = left, right

    def _named_for(self, problem: Problem) -> Alternating:
        updates = {b.name: self._others if i else self._first for i, b in enumerate(problem.blocks)}
        return Alternating(updates, self.line_search)

    def check(self, problem: Problem) -> None:
        self._named_for(problem).check(problem)

    def init(self, problem: Problem, point: Point, budget: Budget) -> Any:
        return self._named_for(problem).init(problem, point, budget)


def _safe_weight(alpha: float) -> float:
    """Return the proximal weight, over the model's curvature, that the search is sure to accept.

    That is (α + 2γρ)/α, with the paper's γ and ρ (equations 4.1 and 4.2) written in terms of α.
    """
    if check_number("alpha", alpha, -math.inf, ends="()") <= 0:
        return math.inf  # the model's curvature no longer tells ‖Y‖², so the search has no cap
    if alpha >= 1:
        return 1.0
    gamma, rho = alpha**2 / (1 - alpha), max(1, (1 - 1 / alpha) ** 2)
    return 1 + 2 * gamma * rho / alpha


@hookimpl
def mfkit_updates() -> Factories:
    return {"prox-linear": ProxLinear}


@hookimpl
def mfkit_line_searches() -> Factories:
    return {
        "average-nonmonotone": AverageNonmonotone,
        "max-nonmonotone": MaxNonmonotone,
    }


@hookimpl
def mfkit_solvers() -> Factories:
    return {"a-naum": a_naum, "m-naum": m_naum}
