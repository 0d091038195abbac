"""The constraint to a pymanopt manifold."""

import math
import threading
from typing import Any

import numpy as np

from mfkit.core.regularizer import Regularizer
from mfkit.support.arrays import Array, epsilon, norm

_GLOBAL_RANDOM = threading.Lock()


class OnManifold(Regularizer):
    """Keep a block on a pymanopt manifold of matrices. The trust region updates it.

    A point of the manifold holds one component in each column: it is the left factor, or the
    right factor transposed. So ``OnManifold(Stiefel(n, rank))`` makes the components of either
    side orthonormal. A manifold whose points have the opposite shape is taken the other way round.
    """

    is_manifold = True

    def __init__(self, manifold: Any) -> None:
        self.manifold = manifold
        example = self._random_point(0) if hasattr(manifold, "random_point") else None
        if not isinstance(example, np.ndarray) or example.ndim != 2 or example.dtype.kind != "f":
            raise TypeError(
                f"OnManifold takes a pymanopt manifold whose points are real matrices, such as "
                f"Stiefel(n, rank), not {manifold!r}."
            )
        self._shape = example.shape

    def _random_point(self, seed: int) -> Any:
        """pymanopt draws from NumPy's global generator, so seed that, and put its state back."""
        with _GLOBAL_RANDOM:
            old = np.random.get_state()  # noqa: NPY002
            np.random.seed(seed)  # noqa: NPY002
            try:
                return self.manifold.random_point()
            finally:
                np.random.set_state(old)  # noqa: NPY002

    def check_shape(self, shape: tuple[int, int]) -> None:
        if self._shape not in (shape, shape[::-1]):
            raise ValueError(
                f"the points of {self!r} have shape {self._shape}, but its block has {shape[0]} "
                f"components of length {shape[1]}."
            )

    def active_manifold(self, x: Array) -> Any:
        from mfkit.regularizers.manifolds import Transposed

        return Transposed(self.manifold) if x.T.shape == self._shape else self.manifold

    def draw(self, shape: tuple[int, int], random: np.random.Generator) -> Array:
        point: Array = self._random_point(int(random.integers(2**32)))
        return point.T if point.T.shape == shape else point

    def prox(self, x: Array, step: float) -> Array:
        """Return the retraction of a zero step: a nearby point, though not always the nearest."""
        with np.errstate(all="ignore"):
            point: Array = self.active_manifold(x).retraction(x.astype(float), np.zeros(x.shape))
        if not np.isfinite(point).all():  # as where a component is zero
            point = self.draw((len(x), x.shape[1]), np.random.default_rng(0))
        return point.astype(x.dtype)

    def value(self, x: Array) -> float:
        return 0.0 if norm(self.prox(x, 0) - x) <= epsilon(x.dtype) ** 0.6 * norm(x) else math.inf

    def __repr__(self) -> str:
        return f"OnManifold(<{self.manifold}>)"
