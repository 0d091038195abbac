"""The simplex constraint."""

import math
from dataclasses import dataclass, field

import numpy as np

from mfkit.core.regularizer import Prox, Regularizer
from mfkit.regularizers.entrywise import entrywise_form
from mfkit.regularizers.groups import Grouped, tolerance
from mfkit.regularizers.top_k import TopK
from mfkit.support.arrays import Array


@dataclass(frozen=True)
class Simplex(Grouped):
    """The constraint ``g ≥ 0`` and ``Σg = 1`` on each group g.

    Its prox is ``max(g − τ, 0)``, with the number τ that makes the sum 1. With `at_most`, τ is
    never below 0. ``Simplex() + TopK(k)`` also has an exact prox, which is that of Kyrillidis et
    al.

    Parameters
    ----------
    per : {"component", "embedding", "factor"}, default='component'
        What a group is. A component is a column of the left factor or a row of the right one. An
        embedding is a row of the left factor or a column of the right one.
    at_most : bool, default=False
        Whether a group may sum to anything from 0 to 1.

    References
    ----------
    A. Kyrillidis, S. Becker, V. Cevher and C. Koch. Sparse projections onto the simplex.
    International Conference on Machine Learning, 2013.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import Simplex
    >>> Simplex().prox(np.array([[1.0, 0.5, -1.0]]), step=1.0)
    array([[0.75, 0.25, 0.  ]])
    """

    at_most: bool = field(default=False, kw_only=True)

    convex = is_plain_simplex = _is_constraint = True

    def value(self, x: Array) -> float:
        sums = self._groups(x).sum(axis=1, dtype=np.float64)
        excess = sums - 1 if self.at_most else np.abs(sums - 1)
        return 0.0 if x.min() >= 0 and excess.max() <= tolerance(x) else math.inf

    def prox(self, x: Array, step: float) -> Array:
        groups = self._groups(x).astype(np.float64)
        tops = groups.max(axis=1, keepdims=True)
        groups -= tops  # so that the 1 below is not lost to rounding beside huge entries
        descending = -np.sort(-groups, axis=1)
        levels = (descending.cumsum(axis=1) - 1) / np.arange(1, groups.shape[1] + 1)
        level = levels.max(axis=1, keepdims=True)
        shifted = groups - level
        if self.at_most:  # a group whose positive entries sum to less than 1 is only clipped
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
