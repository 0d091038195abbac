"""Which sources form a batch, and the two fast kinds of batch for the squared loss."""

import collections
import math
from collections.abc import Iterator, Sequence

import numpy as np

from mfkit.core import Array, epsilon, inner
from mfkit.data import Data
from mfkit.fits import LeastSquares
from mfkit.problems.sources.batch import Batch, Improve, Stack, inners, triangle
from mfkit.problems.sources.source import Source
from mfkit.support.threads import shard_count

# The arrays of a batch hold about this many numbers, so that they stay in cache.
_BATCH_NUMBERS = 2**18
# Up to this many entries, a source's arithmetic takes less time than the calls to its fit.
_SMALL = 2**16
# Below this share of known entries, a dense copy would be far larger than the source.
_LEAST_KNOWN_SHARE = 0.1


def batches_of(sources: Sequence[Source], shared_rank: int) -> Iterator[tuple[list[int], Batch]]:
    """Yield each batch, after the positions of its sources."""
    alike = collections.defaultdict(list)
    for i in sorted(range(len(sources)), key=lambda i: -sources[i].fit.data.shape[0]):
        alike[_kind(sources[i]), sources[i].unique_rank, sources[i].fit.shares_gram].append(i)
    for (kind, unique_rank, shares_gram), waiting in alike.items():
        rank = shared_rank + unique_rank
        while waiting:
            m, n = sources[waiting[0]].fit.data.shape
            numbers = (m + n) * (rank if shares_gram else rank**2) + m * n * (kind is _Gapped)
            first = waiting[: max(_BATCH_NUMBERS // numbers, 1)]
            # Shorter sources are padded to the longest, so none may be under half as long.
            members = [i for i in first if 2 * sources[i].fit.data.shape[0] >= m]
            yield members, kind([sources[i] for i in members])
            del waiting[: len(members)]


def thread_count(batches: Sequence[Batch], shared_rank: int) -> int:
    """Return how many threads should share these batches.

    That pays only for dense products that are too small to be cut into shards themselves.
    """
    total = 0.0
    for batch in batches:
        first = batch.sources[0]  # which has the most rows
        work = (2.0 * (shared_rank + first.unique_rank) + 30) * math.prod(first.fit.data.shape)
        dense = (isinstance(source.fit.data.matrix, np.ndarray) for source in batch.sources)
        if not isinstance(batch, _Squared) or shard_count(work) > 1 or not all(dense):
            return 1
        total += work * len(batch.sources)
    return min(shard_count(total), len(batches))


def _kind(source: Source) -> type[Batch]:
    data = source.fit.data
    if isinstance(source.fit, LeastSquares):
        return _Complete
    small = math.prod(data.shape) <= _SMALL and data.known_share >= _LEAST_KNOWN_SHARE
    if small and source.fit.loss.is_squared and _has_no_weights(data):
        return _Gapped
    return Batch


def _whole(data: Data) -> tuple[slice, slice]:
    return slice(0, data.shape[0]), slice(0, data.shape[1])


def _has_no_weights(data: Data) -> bool:
    weights = data.weights_patch(*_whole(data))
    return weights is not None and bool(((weights == 0) | (weights == 1)).all())


class _Squared(Batch):
    """A batch under the squared loss, whose scores' quadratics are formed all at once."""

    def _score_quadratics(self, stack: Stack) -> tuple[Array, Array]:
        raise NotImplementedError

    def improved_scores(self, stack: Stack, improve: Improve) -> Stack:
        gram, cross = map(self._weighted, self._score_quadratics(stack))
        scores = improve(gram, cross, stack.scores, slice(None))
        return stack.with_scores(scores.astype(stack.scores.dtype, copy=False))

    def _resolutions(self, squared_errors: Array) -> Array:
        """Return the rounding errors of losses that were summed entry by entry."""
        eps = epsilon(self.sources[0].fit.data.dtype)
        return np.asarray((8 * eps) ** 2 * self.squared_norms + eps * squared_errors / 2)


class _Complete(_Squared):
    """Sources with no gaps. Each has one Gram matrix, and multiplies its own data in place."""

    def _of_components(self, stack: Stack) -> tuple[Array, Array]:
        """Return the components' Gram matrices, and their products with the data."""

        def multiply() -> tuple[Array, Array]:
            components = stack.components
            pairs = zip(self.sources, components, strict=True)
            crosses = [source.fit.data.cross(0, own) for source, own in pairs]
            return components @ components.mT, self._padded(crosses)

        return stack.remember("products", multiply, any_scores=True)

    def _of_scores(self, stack: Stack) -> tuple[Array, Array]:
        """Return the scores' Gram matrices, and their products with the data."""
        cross = np.empty((*stack.scores.shape[:2], stack.shared.shape[1]), stack.scores.dtype)
        for source, own, place in zip(
            self.sources, self._unpadded(stack.scores), cross, strict=True
        ):
            place[:] = source.fit.data.cross(1, own)
        return stack.scores @ stack.scores.mT, cross

    def _score_quadratics(self, stack: Stack) -> tuple[Array, Array]:
        gram, cross = self._of_components(stack)
        return gram[:, *triangle(gram.shape[1]), None], cross.copy()

    def _component_quadratics(self, stack: Stack) -> tuple[Array, Array]:
        gram, cross = self._of_scores(stack)
        return gram[:, *triangle(gram.shape[1]), None], cross

    def _gradients(self, stack: Stack) -> tuple[Array, Array]:
        gram, cross = self._of_components(stack)
        by_scores = gram @ stack.scores - cross
        gram, cross = self._of_scores(stack)
        return by_scores, gram @ stack.components - cross

    def _measures(self, stack: Stack) -> tuple[Array, Array, Array]:
        # This is the formula of `LeastSquares`, with its test of whether the terms cancel.
        (right, cross), left = self._of_components(stack), stack.scores @ stack.scores.mT
        errors = self.squared_norms - 2 * inners(cross, stack.scores) + inners(left, right)
        sizes = np.maximum(self.squared_norms, np.einsum("sii,sii->s", left, right, dtype=float))
        eps = epsilon(cross.dtype)
        resolutions, cancelled = eps * sizes / 4, errors < eps ** (2 / 3) * sizes
        if cancelled.any():
            components = stack.components
            for i in np.flatnonzero(cancelled).tolist():
                errors[i] = self._summed_error(stack, i, components[i])
            resolutions = np.where(cancelled, self._resolutions(errors), resolutions)
        return errors / 2, errors, resolutions

    def _summed_error(self, stack: Stack, i: int, components: Array) -> float:
        """Return the squared error of the source `i`, summed entry by entry."""
        fit, data = self.sources[i].fit, self.sources[i].fit.data
        if math.prod(data.shape) > _SMALL:
            return 2 * fit.measure(self._points(stack)[i]).objective
        residual = stack.scores[i, :, : data.shape[0]].T @ components
        residual -= data.patch(*_whole(data))
        return inner(residual, residual)


class _Gapped(_Squared):
    """Small sources with gaps, which are copied into one array beside a mask of known entries."""

    def __init__(self, sources: Sequence[Source]) -> None:
        super().__init__(sources)
        datas = [source.fit.data for source in sources]
        shape = len(datas), max(self._rows), datas[0].shape[1]
        self._values, self._known = np.zeros(shape, datas[0].dtype), np.zeros(shape, bool)
        for data, values, known in zip(datas, self._values, self._known, strict=True):
            whole = _whole(data)
            values[whole], known[whole] = data.patch(*whole), data.weights_patch(*whole)

    def _score_quadratics(self, stack: Stack) -> tuple[Array, Array]:
        components, known = stack.components, self._known.astype(self._values.dtype)
        return _pair_products(components) @ known.mT, components @ self._values.mT

    def _component_quadratics(self, stack: Stack) -> tuple[Array, Array]:
        known = self._known.astype(self._values.dtype)
        return _pair_products(stack.scores) @ known, stack.scores @ self._values

    def _residuals(self, stack: Stack) -> Array:
        residuals: Array = stack.scores.mT @ stack.components
        residuals -= self._values
        residuals *= self._known
        return residuals

    def _gradients(self, stack: Stack) -> tuple[Array, Array]:
        residuals = self._residuals(stack)
        return stack.components @ residuals.mT, stack.scores @ residuals

    def _measures(self, stack: Stack) -> tuple[Array, Array, Array]:
        residuals = self._residuals(stack)
        errors = inners(residuals, residuals)
        return errors / 2, errors, self._resolutions(errors)


def _pair_products(stacked: Array) -> Array:
    """Return the entrywise product of each two rows, in the order of a lower triangle."""
    count, rank, length = stacked.shape
    products = np.empty((count, rank * (rank + 1) // 2, length), stacked.dtype)
    for row in range(rank):
        first = row * (row + 1) // 2
        out = products[:, first : first + row + 1]
        np.multiply(stacked[:, row, None], stacked[:, : row + 1], out=out)
    return products
