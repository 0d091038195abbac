"""Multiplicative updates for the beta divergences."""

from dataclasses import dataclass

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

# Inertia extrapolates an entry's last change as if it were at most this factor, up or down.
_MOST_RATIO = 2.0


@dataclass
class _State:
    exponent: float
    previous: Array | None = None
    count: int = 0


@dataclass(frozen=True, kw_only=True, repr=False)
class Multiplicative(Update):
    """An update that multiplies each entry by the ratio of its gradient's two parts.

    With the gradient written as ``positive − negative``, the step is
    ``x · (negative / positive)^γ``. The exponent γ is that of Févotte and Idier, which descends
    under every beta divergence. The block must have `NonNegative`, and may also have `L1` and `L2`.
    Zeros are raised slightly before each step, since a zero could never grow again.

    Parameters
    ----------
    inertia : float, default=0.0
        Step from ``x · (x / previous x)^w``, where w rises to `inertia` over the iterations. Unlike
        additive momentum, this keeps every entry positive. Above 0, the objective may rise.

    References
    ----------
    - D. D. Lee and H. S. Seung, "Algorithms for non-negative matrix factorization", Advances in
      Neural Information Processing Systems, 2001.
    - C. Févotte and J. Idier, "Algorithms for nonnegative matrix factorization with the
      β-divergence", Neural Computation 23(9), 2011.
    - N. Gillis and F. Glineur, "Accelerated multiplicative updates and hierarchical ALS algorithms
      for nonnegative matrix factorization", Neural Computation 24(4), 2012.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import Multiplicative
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> solver = mfkit.Alternating(Multiplicative(inertia=0.5))
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=100)
    >>> result.relative_error < 0.1
    True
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
        low, high = problem.power_range(problem.index_of(block))
        # The majorizer's highest power must be at least 2 if it is to lie above an L2 penalty.
        return _State(1 / (max(high, 2.0 if block.closed_form.l2 else 1.0) - low))

    def apply(self, model: Model, block: Block, x: Array, state: _State) -> Array:
        form = block.closed_form
        assert form is not None
        # Each embedding has its own floor, since one may be many orders of magnitude below another.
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
