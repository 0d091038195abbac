"""A block's smooth penalty as a block model."""

from dataclasses import dataclass
from functools import partial

from mfkit.core.block import Block
from mfkit.core.models.model import MatrixNorm, Model
from mfkit.core.regularizer import Regularizer
from mfkit.support.arrays import Array
from mfkit.support.derivatives import largest_curvature
from mfkit.support.errors import call_part
from mfkit.support.locks import cached_property


@dataclass(eq=False)
class SmoothPenalty(Model):
    """The smooth `penalty` of `block`, whose current value is `current`."""

    penalty: Regularizer
    block: Block
    current: Array

    def value(self, x: Array) -> float:
        return float(self.penalty.value(x))

    def gradient(self, x: Array) -> Array:
        gradient = call_part(self.penalty, self.penalty.gradient, x)
        return self.block.checked(self.penalty, gradient, x)

    def hessian_product(self, x: Array, direction: Array) -> Array:
        product = call_part(self.penalty, self.penalty.hessian_product, x, direction)
        return self.block.checked(self.penalty, product, direction)

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return self._curvature

    @cached_property
    def _curvature(self) -> float:
        """A bound on the Hessian or, if the penalty states none, an estimate at `current`."""
        if self.penalty.lipschitz is not None:
            return self.penalty.lipschitz
        return largest_curvature(partial(self.hessian_product, self.current), self.current)
