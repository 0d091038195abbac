"""The simplex constraint."""

import math
from dataclasses import dataclass, field

import numpy as np

from mfkit.core.regularizer import Prox, Regularizer
from mfkit.regularizers.entrywise import entrywise_form
from mfkit.regularizers.groups import Grouped, slack
from mfkit.regularizers.top_k import TopK
from mfkit.support.arrays import Array


@dataclass(frozen=True)
class Simplex(Grouped):
    """The constraint that each group is nonnegative and sums to 1.

    Parameters
    ----------
    per : {"component", "embedding", "factor"}
        What a group is; see `TopK`.
    at_most : bool
        Let a group sum to anything from 0 to 1.
    """

    at_most: bool = field(default=False, kw_only=True)

    convex = True

    def value(self, x: Array) -> float:
        sums = self._groups(x).sum(axis=1, dtype=np.float64)
        excess = sums - 1 if self.at_most else np.abs(sums - 1)
        return 0.0 if x.min() >= 0 and excess.max() <= slack(x) else math.inf

    def prox(self, x: Array, step: float) -> Array:
        groups = self._groups(x).astype(np.float64)
        tops = groups.max(axis=1, keepdims=True)
        groups -= tops  # else huge entries would swallow the 1
        descending = -np.sort(-groups, axis=1)
        levels = (descending.cumsum(axis=1) - 1) / np.arange(1, groups.shape[1] + 1)
        level = levels.max(axis=1, keepdims=True)
        shifted = groups - level
        if self.at_most:  # a group that would have to be raised is only clipped
            shifted = np.where(level + tops < 0, self._groups(x), shifted)
        return self._ungroup(np.maximum(shifted, 0), x)

    def prox_with(self, rest: Regularizer) -> Prox | None:
        match [term for term in rest.terms if not self._is_constant(term)]:
            case []:
                return self.prox
            case [TopK() as top] if top.per == self.per:
                # Choosing the largest entries first is exact (Kyrillidis, Becker, Cevher, Koch).
                return lambda x, step: self.prox(top.keep(x, x, -math.inf), step)
        return None

    def _is_constant(self, term: Regularizer) -> bool:
        """Say whether `term` has one value on the whole feasible set."""
        form = entrywise_form(term)
        if form is None or (self.at_most and form.l1):
            return False
        return form.low <= 0 and form.high >= 1 and form.l2 == form.l0 == 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}(per={self.per!r}{', at_most=True' * bool(self.at_most)})"
