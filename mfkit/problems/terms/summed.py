"""The block model of a block that is in several terms."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfkit.core import Array, MatrixNorm, Model, QuadraticModel, TwoSidedModel
from mfkit.core.models.model import Improve

Weighted = tuple[float, Model]


def weighted_sum(parts: Sequence[Weighted]) -> Model:
    """Return the sum of some models, each times its weight, as one quadratic where they all are."""
    weight, first = parts[0]
    if len(parts) == 1 and weight == 1:
        return first
    if len(parts) == 1 and isinstance(first, TwoSidedModel):
        return TwoSidedModel(weight * first.left, first.right, weight * first.cross)
    quadratics = [(w, model) for w, model in parts if isinstance(model, QuadraticModel)]
    return _add_quadratics(quadratics) if len(quadratics) == len(parts) else _Summed(parts)


def _add_quadratics(parts: Sequence[tuple[float, QuadraticModel]]) -> QuadraticModel:
    return QuadraticModel(
        _add([(weight, model.gram) for weight, model in parts]),
        _add([(weight, model.cross) for weight, model in parts]),
    )


def _add(parts: Sequence[tuple[float, Array]]) -> Array:
    return functools.reduce(np.add, (x if weight == 1 else weight * x for weight, x in parts))


@dataclass(eq=False)
class _Summed(Model):
    parts: Sequence[Weighted]

    def value(self, x: Array) -> float:
        return sum(weight * model.value(x) for weight, model in self.parts)

    def change(self, start: Array, end: Array) -> float:
        return sum(weight * model.change(start, end) for weight, model in self.parts)

    def gradient(self, x: Array) -> Array:
        return _add([(weight, model.gradient(x)) for weight, model in self.parts])

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        pairs = [(weight, model.gradient_parts(x)) for weight, model in self.parts]
        return _add([(w, pair[0]) for w, pair in pairs]), _add([(w, pair[1]) for w, pair in pairs])

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return _add([(weight, model.hessian_product(x, direction)) for weight, model in self.parts])

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return sum(weight * model.lipschitz(kind) for weight, model in self.parts)

    def quadratic(self, x: Array) -> QuadraticModel:
        # One at a time, since each may hold a Gram matrix for every column.
        quadratics = (_add_quadratics([(w, model.quadratic(x))]) for w, model in self.parts)
        return functools.reduce(lambda a, b: _add_quadratics([(1, a), (1, b)]), quadratics)

    def by_columns(self, x: Array, improve: Improve) -> Array:
        (weight, first), *others = sorted(
            self.parts, key=lambda p: isinstance(p[1], QuadraticModel)
        )
        rest = _Summed(others).quadratic(x) if others else None

        def with_rest(strip: QuadraticModel, at: slice) -> Array:
            parts = [(weight, strip)]
            if rest:
                gram = rest.gram if rest.shared else rest.gram[at]
                parts.append((1, QuadraticModel(gram, rest.cross[:, at])))
            return improve(_add_quadratics(parts), at)

        return first.by_columns(x, with_rest)

    def simplified(self, x: Array) -> Model:
        return weighted_sum([(weight, model.simplified(x)) for weight, model in self.parts])

    def approximated(self, x: Array) -> QuadraticModel | None:
        parts = []
        for weight, model in self.parts:
            if (part := model.approximated(x)) is None:
                return None
            parts.append((weight, part))
        return _add_quadratics(parts)

    def transposed(self) -> Model:
        return weighted_sum([(weight, model.transposed()) for weight, model in self.parts])
