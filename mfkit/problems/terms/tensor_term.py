"""A CP term within a problem. To each factor it is the usual product, along that factor's axis."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core.discovery.matching import Trait
from mfkit.core.models.model import Model, QuadraticModel
from mfkit.core.point import Point
from mfkit.data.tensors import Unfolded, unfold
from mfkit.fits import LeastSquares, fit_for
from mfkit.problems.terms.cp import cp_entries
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.layout import Layout, Side
from mfkit.problems.terms.operands import KhatriRao, Product
from mfkit.support.arrays import Array, row_norms, unit_rows
from mfkit.support.errors import UnsupportedError, warn
from mfkit.support.locks import cached_property


@dataclass(eq=False)
class TensorTerm(FittedTerm):
    """A term whose `fit` and `layout` are those of the tensor's unfolding along its first axis."""

    other_labels: Sequence[Any] = ()

    @property
    def _operands(self) -> Any:
        return self.layout.summands[0].operands

    @property
    def indices(self) -> list[int]:
        """The block of each axis."""
        return list(self.layout.sides_of)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fit.data.shape[0], *self._operands[1].sizes

    @property
    def labels(self) -> Sequence[Any]:
        return self.fit.data.labels.rows, *self.other_labels

    @cached_property
    def _unfoldings(self) -> dict[int, FittedTerm]:
        return {0: FittedTerm(self.fit, self.layout, self.weight)}

    def _along(self, axis: int) -> FittedTerm:
        """Return this term as one of the tensor's unfolding along an axis."""
        if axis not in self._unfoldings:
            first, others = self._operands
            factors, loss = [first, *others.factors], self.fit.loss
            data, *kept = Unfolded(self.fit.data, others.fibres).along(axis, self.shape, loss)
            loss = loss.cut(
                lambda x: unfold(np.broadcast_to(x, self.fit.data.shape).reshape(self.shape), axis)
            )
            product = Product(1.0, (factors.pop(axis), KhatriRao(tuple(factors), *kept)))  # type: ignore[arg-type]
            self._unfoldings[axis] = FittedTerm(
                fit_for(data, loss), Layout.of([product]), self.weight
            )
        return self._unfoldings[axis]

    def model(self, point: Point, index: int) -> Model:
        axis, others = self.indices.index(index), self._operands[1]
        if not (axis and isinstance(self.fit, LeastSquares) and others.fibres is None):
            return self._along(axis).model(point, index)
        # One product with the first factor serves all other axes, and needs no copy of the data.
        product = self.fit._cross(point.pick(self.indices[0]), 1)
        gram = functools.reduce(np.multiply, (point.gram(i) for i in self.indices if i != index))
        return QuadraticModel(
            gram, others.contracted(product, [point[i] for i in self.indices[1:]], axis - 1)
        )

    def block_traits(self, index: int) -> frozenset[Trait]:
        return super().block_traits(self.indices[0])

    @property
    def is_linearizable(self) -> bool:
        return self.fit.follows_loss and self._operands[1].fibres is None

    def linear_sides(self) -> list[tuple[FittedTerm, int, Side]]:
        return [self._along(axis).linear_sides()[0] for axis in range(len(self.shape))]

    def known_counts(self, side: int) -> Array:
        if self.fit.data.complete:
            return np.ones(self.shape[side], int)
        return self._along(side).known_counts(0)

    def line_weights(self, side: int) -> Array:
        if self.fit.data.complete:
            return np.full(self.shape[side], self.weight)
        return self._along(side).line_weights(0)

    def expected(self, point: Point, at: Any = None) -> Array:
        return self.fit.loss.expected(cp_entries([point[index] for index in self.indices], at))

    def taken(self, side: int, positions: Array) -> FittedTerm:
        if side:
            raise UnsupportedError(f"only the first axis of {self.formula} can be taken as rows.")
        return super().taken(side, positions)

    def with_slack(self, point: Point, alpha: float) -> FittedTerm:
        if self._operands[1].fibres is not None:
            raise UnsupportedError("a slack would need a visit to every entry of a sparse tensor.")
        slack: Any = super().with_slack(point, alpha)
        slack._unfoldings = {
            at: self._along(at).with_slack(point, alpha) for at in range(len(self.shape))
        }
        return slack  # type: ignore[no-any-return]

    def diagnose(self, point: Point) -> None:
        cosines = np.prod(
            [unit_rows(point[i]) @ unit_rows(point[i]).T for i in self.indices], axis=0
        )
        sizes = np.prod([row_norms(point[i])[:, 0] for i in self.indices], axis=0)
        first, second = divmod(int(cosines.argmin()), len(cosines))
        # Two such components are each larger than the whole model, which is their difference.
        if cosines.min() < -0.85 and sizes[[first, second]].min() ** 2 > sizes @ cosines @ sizes:
            warn(
                f"the components {first} and {second} of {self.formula} grow and cancel each other "
                f"(their cosine is {cosines.min():.3f}), so they mean nothing, and there may be no "
                "best fit. Add NonNegative() or L2 to every factor, or lower the rank."
            )
