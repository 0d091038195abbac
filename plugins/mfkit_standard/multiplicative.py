"""Multiplicative updates for the beta divergences."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from mfkit.core import (
    Array,
    Block,
    ClosedForm,
    Model,
    Problem,
    Trait,
    Update,
    check_number,
    epsilon,
)

# Inertia follows a change by at most this factor.
_MOST_RATIO = 2.0


@dataclass
class _State:
    exponent: float
    previous: Array | None = None
    count: int = 0


@dataclass(frozen=True, kw_only=True)
class Multiplicative(Update):
    """Scale each entry by the ratio of its gradient's two parts (Lee and Seung).

    The exponent that makes this descend for every β is that of Févotte and Idier. It takes
    `NonNegative` with any `L1` and `L2`. Entries are kept just above zero, from where they can
    come back (Gillis and Glineur).

    Parameters
    ----------
    inertia : float
        Step from ``x · (x / previous x)^w``, where w rises to `inertia`. Unlike a push along the
        difference, this never lands on zero. Descent is then not certain.
    """

    inertia: float = 0.0

    name = "mu"
    requires = (Trait.POWER_LAW,)

    def __post_init__(self) -> None:
        object.__setattr__(self, "inertia", check_number("inertia", self.inertia, 0, 1))

    def accepts(self, problem: Problem, block: Block) -> bool:
        return not self.obstacle(problem, block)

    def obstacle(self, problem: Problem, block: Block) -> str:
        form = block.closed_form
        if form is None or form != ClosedForm(low=0.0, l1=form.l1, l2=form.l2) or block.smooth:
            return repr(block.smooth or block.regularizer)
        return (
            ""
            if Trait.POWER_LAW in problem.traits
            else f"a problem without {Trait.POWER_LAW.value}"
        )

    def is_safe(self, problem: Problem) -> bool:
        return True

    def init(self, problem: Problem, block: Block) -> _State:
        assert block.closed_form is not None
        index = [each.name for each in problem.blocks].index(block.name)
        low, high = cast(Any, problem).power_range(index)
        # A squared penalty rises faster than a divergence with β < 2 does.
        return _State(1 / (max(high, 2.0 if block.closed_form.l2 else 1.0) - low))

    def apply(self, model: Model, block: Block, x: Array, state: _State) -> Array:
        form = block.closed_form
        assert form is not None
        # Each column has its own floor, since a quiet one may lie wholly below a loud one's.
        sizes = x.max(axis=0)
        sizes = np.where(sizes > 0, sizes, sizes.max())
        x = np.asarray(np.maximum(x, epsilon(x.dtype) * sizes + np.finfo(x.dtype).tiny))
        weight = min(state.count / (state.count + 3), self.inertia)
        previous, state.previous, state.count = state.previous, x, state.count + 1
        change: Array | float = 1.0
        if weight and previous is not None:
            change = np.clip(x, previous / _MOST_RATIO, previous * _MOST_RATIO) / previous
        x = x * change**weight
        rising, falling = model.gradient_parts(x)
        if form.l1 or form.l2:
            rising = rising + (form.l1 + form.l2 * x)
        ratio = np.divide(falling, rising, out=np.ones_like(x), where=rising > 0)
        np.maximum(ratio, 0, out=ratio)  # rounding in a sum of zeros may leave it negative
        x *= ratio if state.exponent == 1 else ratio**state.exponent
        return x
