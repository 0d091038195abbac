"""The linear maps through which a block model can be seen."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mfkit.core.models.listed import Listed
from mfkit.support.arrays import Array, multiply
from mfkit.support.locks import cached_property


class LinearMap(Protocol):
    """A linear map of a block. `backward` is its adjoint, and `norm` a bound on its norm."""

    def forward(self, x: Array) -> Array: ...

    def backward(self, y: Array) -> Array: ...

    @property
    def norm(self) -> float: ...


class Transposition:
    """The map ``x → x.T``."""

    norm = 1.0

    def forward(self, x: Array) -> Array:
        return x.T.copy()

    backward = forward


@dataclass(frozen=True, eq=False)
class Mixing:
    """The map ``x → (matrix @ x) · scales``. None stands for the identity, or for scales of 1.

    It treats each column alone, so a model that is seen through it keeps its Gram matrices.
    """

    matrix: Array | None
    scales: Array | None = None

    def forward(self, x: Array) -> Array:
        if self.matrix is not None and self._places is not None:
            x, placed = np.zeros((len(self.matrix), x.shape[1]), x.dtype), x
            x[self._places] = placed
        elif self.matrix is not None:
            x = multiply(self.matrix, x)
        return x if self.scales is None else x * self.scales

    def backward(self, y: Array) -> Array:
        if self.matrix is not None:
            y = multiply(self.matrix.T, y) if self._places is None else y[self._places]
        return y if self.scales is None else y * self.scales

    @property
    def norm(self) -> float:
        size = 1.0 if self.scales is None else float(np.abs(self.scales).max())
        if self.matrix is None or self._places is not None:
            return size
        return size * float(np.linalg.norm(self.matrix.astype(np.float64), 2))

    @cached_property
    def _places(self) -> Array | None:
        """The row that each component goes to, if `matrix` only places them. Otherwise None."""
        if self.matrix is None or np.count_nonzero(self.matrix) != self.matrix.shape[1]:
            return None
        places = self.matrix.argmax(axis=0)
        placed = np.array_equal(self.matrix[places], np.eye(len(places)))
        return places if placed else None

    def of_columns(self, at: slice) -> "Mixing":
        """Return the map of some of the columns."""
        return self if self.scales is None else Mixing(self.matrix, self.scales[at])

    def gram(self, gram: Array) -> Array:
        """Return the Gram matrices of a quadratic that is seen through this map."""
        if self._places is not None:
            gram = np.ascontiguousarray(gram[..., self._places[:, None], self._places])
        elif self.matrix is not None:
            gram = self.matrix.T @ gram @ self.matrix
        return gram if self.scales is None else gram * (self.scales**2)[:, None, None]

    def listed(self, base: Listed, x: Array) -> Listed:
        """Return `base` as a function of `x`. This map must have no scales."""
        if self.matrix is None:
            return base
        if self._places is not None:
            return base._replace(free=base.free[self._places])
        # The block's components come first. What they leave of `whole` follows, as known ones.
        rest = base.whole.copy()
        rest[base.free] -= self.forward(x)

        def extended(y: Array) -> Array:
            return np.concatenate([self.backward(y[base.free]), y])

        return base._replace(
            other=extended(base.other),
            whole=np.concatenate([x, rest]),
            free=np.arange(len(x)),
            cross=None if base.cross is None else extended(base.cross),
        )
