"""The ℓ0 constraint."""

import dataclasses
import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mfkit.core.closed_form import ClosedForm
from mfkit.core.regularizer import Prox, Regularizer
from mfkit.regularizers.entrywise import entrywise_form
from mfkit.regularizers.groups import Grouped
from mfkit.support.arrays import Array
from mfkit.support.options import check_count, check_number


@dataclass(frozen=True, repr=False)
class TopK(Grouped):
    """The constraint ``‖g‖₀ ≤ k``: each group g has at most `k` nonzero entries.

    Its prox keeps the `k` entries of largest magnitude in each group, and sets the others to zero.
    The constraint is not convex.

    Parameters
    ----------
    k : int or sequence of int, default=None
        The most nonzero entries in a group. Give either this or `fraction`.
        A sequence has a count for each group.
    per : {"component", "embedding", "factor"}, default='component'
        What a group is. A component is a column of the left factor or a row of the right one. An
        embedding is a row of the left factor or a column of the right one.
    fraction : float, default=None
        That limit as a share of a group's entries. It is rounded to the nearest count, at least 1.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import NonNegative, TopK
    >>> x = np.array([[1.0, -5.0, 3.0, 2.0]])
    >>> TopK(2).prox(x, step=1.0)
    array([[ 0., -5.,  3.,  0.]])
    >>> (NonNegative() + TopK(2)).prox(x, step=1.0)
    array([[0., 0., 3., 2.]])
    """

    k: Any = None
    _: KW_ONLY
    fraction: float | None = None

    homogeneous = even = _is_constraint = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.k is None) == (self.fraction is None):
            raise TypeError("TopK takes either a count, TopK(10), or TopK(fraction=0.1).")
        if np.ndim(self.k) == 1 and len(self.k):
            vars(self).update(k=tuple(check_count("k", k) for k in self.k), separable="factor")
        elif self.k is not None:
            check_count("k", self.k)
        else:
            check_number("fraction", self.fraction, 0, 1, "(]")

    def count(self, size: int) -> Any:
        """Return how many entries of a group may be nonzero.

        Parameters
        ----------
        size : int
            The number of entries in the group.
        """
        if self.fraction is not None:
            return max(math.floor(self.fraction * size + 0.5), 1)
        return np.minimum(self.k, size) if isinstance(self.k, tuple) else min(int(self.k), size)

    def value(self, x: Array) -> float:
        groups = self._groups(x)
        counts = np.count_nonzero(groups, axis=1)
        return 0.0 if (counts <= self.count(groups.shape[1])).all() else math.inf

    def prox(self, x: Array, step: float) -> Array:
        return self.keep(x, np.abs(x))

    def keep(self, x: Array, scores: Array, others: float = 0.0) -> Array:
        """Return a copy of `x` in which each group keeps only its `count` highest-scoring entries.

        Parameters
        ----------
        x, scores : ndarray of shape (rank, length)
            A value of the block, and a score for each entry.
        others : float, default=0.0
            The value that the other entries get.
        """
        groups = self._groups(x).copy()
        dropped = groups.shape[1] - self.count(groups.shape[1])
        if np.ndim(dropped):
            groups[self._groups(scores).argsort(axis=1).argsort(axis=1) < dropped[:, None]] = others
        elif dropped:
            lowest = np.argpartition(self._groups(scores), dropped - 1, axis=1)[:, :dropped]
            np.put_along_axis(groups, lowest, others, axis=1)
        return self._ungroup(groups, x)

    def prox_with(self, rest: Regularizer) -> Prox | None:
        form = entrywise_form(rest)
        if form and not form.low <= 0 <= form.high:
            raise ValueError(f"{self!r} needs zeros, which {rest!r} forbids.")
        return functools.partial(self._prox_with_form, form) if form else None

    def _prox_with_form(self, form: ClosedForm, x: Array, step: float) -> Array:
        # Each entry becomes zero or its entrywise prox. Keep those for which zero is worst.
        z = form.shrink(x, step)
        return self.keep(z, form.gain(x, z, step))

    def closed_form(self, length: int) -> ClosedForm | None:
        return ClosedForm(keep=self.count(length)) if self.separable == "component" else None

    def relaxed(self, tightness: float, shape: tuple[int, int]) -> Regularizer:
        size = {"component": shape[1], "embedding": shape[0], "factor": math.prod(shape)}[self.per]
        final = self.count(size)
        k = np.rint(size * (final / size) ** tightness).astype(int)
        return (
            self if np.all(k == final) else dataclasses.replace(self, k=k.tolist(), fraction=None)
        )

    def placed(self, shape: tuple[int, int], turned: bool) -> Regularizer:
        count = {"component": shape[0], "embedding": shape[1], "factor": 1}[self.per]
        if isinstance(self.k, tuple) and len(self.k) != count:
            raise ValueError(f"TopK has {len(self.k)} counts, but there are {count} {self.per}s.")
        return self

    def restricted(self, axis: int, positions: Array) -> Regularizer | None:
        if not isinstance(self.k, tuple) or self.per != ("component", "embedding")[axis]:
            return super().restricted(axis, positions)
        counts = [self.k[at] for at in positions]
        return dataclasses.replace(self, k=counts if len(set(counts)) > 1 else counts[0])

    def active_manifold(self, x: Array) -> Any:
        from mfkit.regularizers.manifolds import Support

        return Support(x, x != 0)

    def __repr__(self) -> str:
        amount = self.k if self.fraction is None else f"fraction={self.fraction}"
        return f"TopK({amount}" + (")" if self.per == "component" else f", per={self.per!r})")
