"""The accelerated alternating partial Bregman method."""

from dataclasses import dataclass

from mfkit import L1, L2, Graph, NonNegative, TopK
from mfkit.core import Problem, UnsupportedError
from mfkit_relu.penalties import NegativeL2
from mfkit_standard import Slack

_CLOSED_FORMS = (L1, L2, Graph, NegativeL2, NonNegative, TopK)


@dataclass(frozen=True)
class TableTwo(Slack):
    """`Slack`, for only those regularizers whose Bregman step has a closed form."""

    def check(self, problem: Problem) -> None:
        super().check(problem)
        for block in problem.blocks:
            for term in (*block.regularizer.terms, *(block.smooth.terms if block.smooth else ())):
                if not isinstance(term, _CLOSED_FORMS):
                    raise UnsupportedError(
                        f"APB and AAPB have no closed form for {term!r} on block {block.name!r}."
                    )
