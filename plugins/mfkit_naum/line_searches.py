"""The nonmonotone line searches, which differ from `Backtracking` in their reference value."""

from dataclasses import dataclass

from mfkit.core import check_count, check_number
from mfkit_standard import Backtracking


@dataclass(frozen=True, kw_only=True)
class MaxNonmonotone(Backtracking):
    """`Backtracking` against the worst of the last `window` + 1 objectives (Grippo et al.)."""

    window: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("window", self.window, 0)

    def remember(self, memory: list[float] | None, objective: float) -> list[float]:
        return [*(memory or []), objective][-self.window - 1 :]

    def reference(self, memory: list[float]) -> float:
        return max(memory)


@dataclass(frozen=True, kw_only=True)
class AverageNonmonotone(Backtracking):
    """`Backtracking` against an average that gives the newest objective `share` (Zhang, Hager)."""

    share: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("share", self.share, 0, 1, "(]")

    def remember(self, memory: float | None, objective: float) -> float:
        return objective if memory is None else (1 - self.share) * memory + self.share * objective
