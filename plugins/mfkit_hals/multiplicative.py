"""Multiplicative updates for the beta divergences."""

from dataclasses import dataclass

import numpy as np

from mfkit.core import Array, Block, ClosedForm, Model, Problem, Update, epsilon
from mfkit.fits import OperatorFit
from mfkit.losses import BetaDivergence, Squared
from mfkit.problems import TwoFactorProblem


@dataclass(frozen=True)
class Multiplicative(Update):
    """Scale each entry by the ratio of its gradient's two parts (Lee and Seung).

    The exponent that makes this descend for every β is that of Févotte and Idier. It takes
    `NonNegative` with any `L1` and `L2`. Entries are kept just above zero, from where they can
    come back (Gillis and Glineur).
    """

    name = "mu"

    def accepts(self, problem: Problem, block: Block) -> bool:
        return not self.obstacle(problem, block)

    def obstacle(self, problem: Problem, block: Block) -> str:
        form = block.closed_form
        if form is None or form != ClosedForm(low=0.0, l1=form.l1, l2=form.l2) or block.smooth:
            return repr(block.smooth or block.regularizer)
        if not isinstance(problem, TwoFactorProblem) or isinstance(problem.fit, OperatorFit):
            return "this kind of problem"
        if not isinstance(problem.fit.loss, BetaDivergence | Squared):
            return repr(problem.fit.loss)
        if problem.data.extremes[0] < 0 or not all(b.nonnegative for b in problem.blocks):
            return "negative data or a factor of either sign"
        return ""

    def is_safe(self, problem: Problem) -> bool:
        return True

    def init(self, problem: Problem, block: Block) -> float:
        """Return the exponent."""
        assert isinstance(problem, TwoFactorProblem)
        assert block.closed_form is not None
        beta: float = getattr(problem.fit.loss, "beta", 2.0)
        # A squared penalty or pull rises faster than a divergence with β < 2 does.
        steepest = max(beta, 2.0 if block.closed_form.l2 or problem.pull else 1.0)
        return 1 / (steepest - min(beta - 1, 1))

    def apply(self, model: Model, block: Block, x: Array, state: float) -> Array:
        form = block.closed_form
        assert form is not None
        floor = epsilon(x.dtype) * x.max()
        x = np.asarray(np.maximum(x, floor))
        rising, falling = model.gradient_parts(x)
        if form.l1 or form.l2:
            rising = rising + (form.l1 + form.l2 * x)
        ratio = np.divide(falling, rising, out=np.ones_like(x), where=rising > 0)
        np.maximum(ratio, 0, out=ratio)  # rounding in a sum of zeros may leave it negative
        x *= ratio if state == 1 else ratio**state
        return x
