"""The simplex constraint."""

import math
from dataclasses import dataclass

import numpy as np

from mfkit.core.regularizer import Prox, Regularizer
from mfkit.regularizers.entrywise import entrywise_form
from mfkit.regularizers.groups import Grouped, slack
from mfkit.regularizers.top_k import TopK
from mfkit.support.arrays import Array


@dataclass(frozen=True)
class Simplex(Grouped):
    """The constraint that each group is nonnegative and sums to 1. For `per`, see `TopK`."""

    convex = True

    def value(self, x: Array) -> float:
        sums = self._groups(x).sum(axis=1, dtype=np.float64)
        return 0.0 if x.min() >= 0 and np.abs(sums - 1).max() <= slack(x) else math.inf

    def prox(self, x: Array, step: float) -> Array:
        groups = self._groups(x).astype(np.float64)
        groups -= groups.max(axis=1, keepdims=True)  # else huge entries would swallow the 1
        descending = -np.sort(-groups, axis=1)
        levels = (descending.cumsum(axis=1) - 1) / np.arange(1, groups.shape[1] + 1)
        return self._ungroup(np.maximum(groups - levels.max(axis=1, keepdims=True), 0), x)

    def prox_with(self, rest: Regularizer) -> Prox | None:
        match [term for term in rest.terms if not _is_constant_on_simplex(term)]:
            case []:
                return self.prox
            case [TopK() as top] if top.per == self.per:
                # Choosing the largest entries first is exact (Kyrillidis, Becker, Cevher, Koch).
                return lambda x, step: self.prox(top.keep(x, x, -math.inf), step)
        return None


def _is_constant_on_simplex(term: Regularizer) -> bool:
    form = entrywise_form(term)
    return form is not None and form.low <= 0 and form.high >= 1 and form.l2 == form.l0 == 0
