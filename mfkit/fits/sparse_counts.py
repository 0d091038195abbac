"""The negative binomial loss on sparse counts, without writing out their zeros."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core import Array, Evaluation, Loss, MatrixNorm, Model, Point, epsilon, inner
from mfkit.data import Data
from mfkit.data.base import add_up
from mfkit.data.stores.sparse import SparseData
from mfkit.fits import _count_kernels as _kernels
from mfkit.fits.entrywise import EntrywiseFit, EntrywiseModel
from mfkit.losses import NegativeBinomial
from mfkit.losses.built_in import floors
from mfkit.support.locks import cached_property
from mfkit.support.threads import map_shards, split


def suits(data: Data, loss: NegativeBinomial) -> bool:
    """Say whether `data` is complete and mostly zero, and the dispersion is equal down columns."""
    mostly_zero = (
        data.complete
        and data.local
        and (data.stored_entries is not None or 2 * data.nonzeros < data.matrix.size)
    )
    return mostly_zero and data.origin == (0, 0) and np.shape(loss.dispersion)[:-1] in ((), (1,))


def _padded(own: Array, other: Array) -> tuple[Array, Array]:
    """Return ``own.T`` and `other`, with the rank padded by zeros to a multiple of 4."""
    padding = (0, -len(own) % 4), (0, 0)
    return np.pad(own, padding).T.copy(), np.ascontiguousarray(np.pad(other, padding))


class SparseCountsFit(EntrywiseFit):
    """The negative binomial loss on counts that are mostly zero.

    Unlike under Kullback-Leibler, the loss of a zero is not linear in its mean, so all m × n means
    are computed. But they are never stored, and only a nonzero count needs a logarithm of its own.
    """

    follows_loss = True

    def __init__(self, data: Data, loss: Loss) -> None:
        super().__init__(data, loss)
        self.counts = (
            data
            if isinstance(data, SparseData)
            else SparseData(scipy.sparse.csr_array(data.matrix), data.squared_norm)
        )
        sizes = np.resize(np.asarray(vars(loss)["dispersion"], data.dtype), data.shape[1])
        self._dispersions = sizes.astype(np.float64)
        share, least = floors(data.dtype)
        self._floors = float(share), float(least)

    @cached_property
    def _stored_dispersions(self) -> Array:
        return np.asarray(self._dispersions[self.counts.matrix.indices])

    @cached_property
    def _constant(self) -> float:
        """The part of the loss that does not depend on the means, with its sign reversed."""
        sizes = self._stored_dispersions
        return float(sizes @ np.log1p(self.counts.matrix.data / sizes))

    def _shards(self, side: int, rank: int) -> list[int]:
        return split(self.data.shape[side], (4.0 * rank + 10) * math.prod(self.data.shape))

    def model(self, point: Point, index: int) -> Model:
        return _SparseCountsModel(self, point, index)

    def _measure(self, point: Point) -> Evaluation:
        (rows, columns), counts = _padded(*point.values), self.counts.matrix
        means = np.empty_like(counts.data)

        def totals(first: int, last: int) -> tuple[float, float]:
            starts, at = counts.indptr[first : last + 1], slice(*counts.indptr[[first, last]])
            arguments = self._dispersions, (starts, counts.indices), means
            zeros = _kernels.loss_of_zeros(rows[first:last], columns, *arguments)
            arrays = counts.data[at], self._stored_dispersions[at], means[at]
            loss, error = _kernels.stored_totals(*arrays, self._floors)
            return zeros + loss, error

        loss, error = add_up(map_shards(totals, self._shards(0, len(columns))))
        error = max(error + inner(point.gram(0), point.gram(1)), 0.0)
        found = self.evaluation(loss - self._constant, error)
        return found._replace(resolution=found.resolution + 16 * epsilon(float) * self._constant)

    def gradient_parts(
        self, side: int, own: Array, other: Array, only_zeros: bool = False
    ) -> tuple[Array, Array]:
        """Return two nonnegative arrays whose difference is the gradient in one side's block."""
        data = self.counts
        counts: Any = data.transposed if side else data.matrix
        dtype = np.float32 if only_zeros else data.dtype  # as exact as coordinate Newton's own sums
        lines, positions = _padded(own.astype(dtype), other.astype(dtype))
        sizes = [np.zeros(data.shape[0], dtype), self._dispersions.astype(dtype)]
        rising, ratios = np.zeros_like(lines), np.empty_like(counts.data)

        def visit(first: int, last: int) -> None:
            at = slice(first, last)
            stored = (counts.indptr[first : last + 1], counts.indices, counts.data)
            arguments = (sizes[side][at], sizes[1 - side]), stored, self._floors, rising[at], ratios
            _kernels.gradient_parts(lines[at], positions, *arguments, only_zeros)

        map_shards(visit, self._shards(side, len(own)))
        falling = scipy.sparse.csr_array((ratios, counts.indices, counts.indptr), counts.shape)
        part = rising.T[: len(own)].copy()
        return part, 0 * part if only_zeros else SparseData(falling, 0.0).cross(0, other)


class _SparseCountsModel(EntrywiseModel):
    """An `EntrywiseModel` that takes its gradient from the compiled kernels."""

    fit: SparseCountsFit

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        return self.fit.gradient_parts(self.side, x, self.other)

    def _gradient_of_zeros(self, x: Array) -> Array:
        return self.fit.gradient_parts(self.side, x, self.other, only_zeros=True)[0]

    def gradient(self, x: Array) -> Array:
        return np.asarray(np.subtract(*self.gradient_parts(x)))

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        # The loss's `curvature` is zero where a count is zero, so only stored entries need a visit.
        stored = EntrywiseFit(self.fit.counts.stored_entries, self.fit.loss)
        return stored.model(self.point, self.side).lipschitz(kind)
