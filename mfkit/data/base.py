"""The interface behind which dense and sparse data look alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from mfkit.core.arrays import Array, inner
from mfkit.core.threads import map_shards, split

_T = TypeVar("_T")

# A tile of this many entries stays in a core's cache.
_TILE_ENTRIES = 2**16
# Thinner tiles than this make BLAS slow.
_LEAST_TILE_ROWS = 16


class Data(ABC):
    """A finite m × n matrix of float32 or float64, which nothing writes to.

    Attributes
    ----------
    matrix : ndarray or scipy.sparse.csr_array
    squared_norm : float
    """

    def __init__(self, matrix: Any, squared_norm: float) -> None:
        self.matrix, self.squared_norm = matrix, squared_norm
        self.shape: tuple[int, int] = matrix.shape
        self.dtype: np.dtype[Any] = matrix.dtype

    @abstractmethod
    def cross(self, side: int, other: Array) -> Array:
        """Return the cross term of the left (0) or right (1) factor, given the other factor.

        That is ``other @ matrix.T`` or ``other @ matrix``, of shape (rank, ``shape[side]``).
        """

    @abstractmethod
    def rows(self, start: int, stop: int) -> Array:
        """Return some rows as a dense array."""

    def map_tiles(self, function: Callable[[Iterator[slice]], _T], rank: int) -> list[_T]:
        """Call `function` on each shard of the rows, in parallel, with that shard's tiles.

        This is how work on an m × n product of rank `rank` is done without storing the product.
        """
        m, n = self.shape
        height = max(_TILE_ENTRIES // n, _LEAST_TILE_ROWS)
        return map_shards(
            lambda a, b: function(slice(i, min(i + height, b)) for i in range(a, b, height)),
            split(m, 2.0 * m * n * rank),
        )

    def squared_error(self, left: Array, right: Array) -> float:
        """Return ``‖matrix − left.T @ right‖²``, entry by entry."""

        def error(tile: slice) -> float:
            residual = left[:, tile].T @ right
            residual -= self.rows(tile.start, tile.stop)
            return inner(residual, residual)

        return sum(self.map_tiles(lambda tiles: sum(map(error, tiles)), len(left)))
