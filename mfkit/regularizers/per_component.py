"""A regularizer of its own for single components."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mfkit.core.block import as_regularizer
from mfkit.core.regularizer import Prox, Regularizer
from mfkit.support.arrays import Array
from mfkit.support.options import check_count


class PerComponent(Regularizer):
    """A regularizer for each of some components, and one for each of the others.

    Its value is ``Σ r_k(x[k])``, and its prox applies the prox of each r_k to that component.

    Parameters
    ----------
    regularizers : dict
        For the index of a component, from 0, its regularizer or that one's name.
    others : Regularizer or str, default=None
        What each other component gets. None leaves them free.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import L1, NonNegative, PerComponent
    >>> PerComponent({0: NonNegative()}, others=L1(1.0)).prox(np.array([[-2.0, 3], [-2, 3]]), 1.0)
    array([[ 0.,  3.],
           [-1.,  2.]])
    """

    def __init__(self, regularizers: Mapping[int, Any], others: Any = None) -> None:
        if not isinstance(regularizers, Mapping):
            raise TypeError("PerComponent takes a dict, such as {0: NonNegative()}.")
        self.regularizers = {
            check_count("the index of a component", k, 0): as_regularizer(f"component {k}", x)
            for k, x in regularizers.items()
        }
        self.others = as_regularizer("others", others)
        self._parts = parts = [*self.regularizers.values(), self.others]
        for trait in ("convex", "homogeneous", "even"):
            setattr(self, trait, all(getattr(part, trait) for part in parts))
        if all(part.separates("embedding") for part in parts):
            self.separable = "embedding"

    def _of(self, k: int) -> Regularizer:
        return self.regularizers.get(k, self.others)

    def _by_row(self, x: Array, change: Callable[[int, Array], Array]) -> Array:
        return np.concatenate([change(k, x[k : k + 1]) for k in range(len(x))])

    def _mapped(self, change: Callable[[Regularizer], Any]) -> Any:
        *own, others = parts = list(map(change, self._parts))
        if any(part is None for part in parts):
            return None
        unchanged = all(new is old for new, old in zip(parts, self._parts, strict=True))
        return (
            self
            if unchanged
            else PerComponent(dict(zip(self.regularizers, own, strict=True)), others)
        )

    @property
    def has_prox(self) -> bool:
        return all(part.has_prox for part in self._parts)

    @property
    def has_exact_prox(self) -> bool:
        return all(part.has_exact_prox for part in self._parts)

    def value(self, x: Array) -> float:
        return sum(self._of(k).value(x[k : k + 1]) for k in range(len(x)))

    def prox(self, x: Array, step: float) -> Array:
        return self._by_row(x, lambda k, row: self._of(k).prox(row, step))

    def project(self, x: Array) -> Array:
        return self._by_row(x, lambda k, row: self._of(k).project(row))

    def prox_with(self, rest: Regularizer) -> Prox | None:
        both = self._mapped(lambda part: part + rest) if rest.separates("component") else None
        return both.prox if both and both.has_exact_prox else None

    def check_shape(self, shape: tuple[int, int]) -> None:
        for term in (term for part in self._parts for term in part.terms):
            term.check_shape((1, shape[1]))

    def placed(self, shape: tuple[int, int], turned: bool) -> Any:
        if (last := max(self.regularizers, default=0)) >= shape[0]:
            raise ValueError(
                f"PerComponent names component {last}, but they are 0 to {shape[0] - 1}."
            )
        return self._mapped(lambda part: part.placed((1, shape[1]), turned))

    def restricted(self, axis: int, positions: Array) -> Any:
        if axis:
            return self._mapped(lambda part: part.restricted(1, positions))
        parts = {at: self._of(int(k)) for at, k in enumerate(positions)}
        # One regularizer can stand for all, if it treats each component by itself.
        first = parts[0] if parts else None
        if first is None or any(part is not first for part in parts.values()):
            return PerComponent(parts)
        separates = len(parts) == 1 or first.separates("component")
        is_plain = not any(term.linearized for term in first.terms)
        return first if separates and is_plain else PerComponent(parts)

    def relaxed(self, tightness: float, shape: tuple[int, int]) -> Any:
        return self._mapped(lambda part: part.relaxed(tightness, (1, shape[1])))

    def __repr__(self) -> str:
        others = f", others={self.others!r}" if self.others.terms else ""
        return f"PerComponent({self.regularizers!r}{others})"
