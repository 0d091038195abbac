"""Nonmonotone alternating updating methods (Yang, Wan, Zhang and Liang), and line searches."""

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
    # Where no finite method solves the block, it is iterated.
    "proximal": lambda: FirstOf(ANLS(), AcceleratedGradient(steps=1000, enough=1e-6)),
    "prox-linear": ProxLinear,
    "hierarchical": HALS,
    "auto": lambda: FirstOf(HALS(), ProxLinear()),
}


@checks_keywords
def a_naum(
    alpha: float = 0.6, *, left: str = "auto", right: str = "auto", share: float = 0.2
) -> OuterLoop:
    """The average-type nonmonotone alternating updating method (their Algorithm 1).

    Parameters
    ----------
    alpha : float
        The relaxation α. Below 1, steps overshoot and the line search keeps them in check.
    left, right : {"auto", "proximal", "prox-linear", "hierarchical"}
        The update of each side. "auto" is hierarchical where the regularizer allows it, and
        otherwise prox-linear.
    share : float
        The newest objective's share of the reference value; p.
    """
    search = AverageNonmonotone(share=share, least=1.0, safe=_safe_weight(alpha))
    return _naum(alpha, left, right, search)


@checks_keywords
def m_naum(
    alpha: float = 0.6, *, left: str = "auto", right: str = "auto", window: int = 3
) -> OuterLoop:
    """`a_naum` with a max-type line search over `window` + 1 objectives (Yang, Pong and Chen)."""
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

    def _for(self, problem: Problem) -> Alternating:
        updates = {b.name: self._others if i else self._first for i, b in enumerate(problem.blocks)}
        return Alternating(updates, self.line_search)

    def check(self, problem: Problem) -> None:
        self._for(problem).check(problem)

    def init(self, problem: Problem, point: Point, budget: Budget) -> Any:
        return self._for(problem).init(problem, point, budget)


def _safe_weight(alpha: float) -> float:
    """Return (α + 2γρ)/α, with the paper's γ and ρ (equations 4.1 and 4.2) written in α."""
    if check_number("alpha", alpha, ends="()") >= 1:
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
