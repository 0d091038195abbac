"""Extrapolated HALS on sparse data, in one pass over each block.

On sparse data the products are cheap. An iteration then spends most of its time reading the longer
factor again and again: for the product, the sweeps, the extrapolation, two Gram matrices and a
transposition. Here each tile of columns goes through all of these while it is in cache. The
iterates are those of the general code in `extrapolation`, which also explains *push* and *plain*.
"""

from typing import Any, Self

import numpy as np

from mfkit.compiled import aligned, lanes
from mfkit.core import Array, Point, Problem, map_shards, split
from mfkit.problems import SparseLeastSquares
from mfkit_standard.kernels import _fused_kernels
from mfkit_standard.kernels._sweep import TILE_BYTES, scratch_tiles
from mfkit_standard.updates.hals import Sweeps, rule_of

# Each thread's share is cut into this many pieces, so that a slow thread can hand some over.
_PIECES = 3
# A piece is a multiple of this many columns, which is a whole number of tiles in any dtype.
_ALIGNMENT = 64


class FusedSweeps:
    """The steps of ``Extrapolated(Alternating(HALS()))`` on a `SparseLeastSquares` problem.

    Its public methods are those of `extrapolation._Steps`.
    """

    def __init__(self, problem: Problem, view: SparseLeastSquares, updates: list[Sweeps]) -> None:
        self.problem, self._view, self._updates = problem, view, updates
        rank, dtype = problem.blocks[0].shape[0], view.fit.data.dtype
        self._width = lanes(TILE_BYTES // dtype.itemsize)
        padded = rank + -rank % (32 // dtype.itemsize)  # whole vector registers
        #: The pushed blocks, from which the next sweeps start. They are transposed and padded.
        self._ahead = [
            aligned((length + -length % _ALIGNMENT, padded), dtype)
            for _, length in (block.shape for block in problem.blocks)
        ]
        for rows in self._ahead:
            rows.fill(0)
        #: The Gram matrix of the pushed right block.
        self._gram_ahead: Array
        self._pieces = [_pieces(view.lines(index), rank) for index in (0, 1)]

    @classmethod
    def of(cls, problem: Problem, sweep: Any) -> Self | None:
        """Return the fused steps of a loop's `plain_sweep`, or None if they do not apply."""
        view = problem.view(SparseLeastSquares) if sweep else None
        if view is None:
            return None
        forms = [update.fused(state) for chain in sweep.values() for update, state in chain]
        suits = len(forms) == 2 and all(isinstance(form, Sweeps) for form in forms)
        entrywise = all(block.transposable for block in problem.blocks)
        return cls(problem, view, forms) if suits and entrywise else None

    def takes(self, problem: Problem) -> bool:
        return problem is self.problem

    def begin(self, problem: Problem, point: Point) -> Point:
        #: Each block's plain value. The left one is overwritten in place, and so is a copy.
        self._plain = [point[0].copy(), np.ascontiguousarray(point[1])]
        self.take_back(point)
        return self.advance(problem, 0.0)

    def advance(self, problem: Problem, weight: float) -> Point:
        first, last = (np.empty_like(x) for x in self._plain)
        (gram, _), _ = self._improve(0, self._gram_ahead, weight, self._plain[0], first)
        (self._gram_ahead, last_gram), overlap = self._improve(1, gram, weight, last, last)
        self._plain[1], point = last, Point([first, last])
        self._view.note(point, overlap, (gram, last_gram))
        return point

    def keep(self, problem: Problem, point: Point, weight: float) -> None:
        """Do nothing: `advance` has pushed both blocks already."""

    def take_back(self, point: Point) -> None:
        for x, rows in zip(self._plain, self._ahead, strict=True):
            rows[: x.shape[1], : len(x)] = x.T
        self._gram_ahead = point.gram(1)

    def _improve(
        self, index: int, gram: Array, weight: float, plain: Array, reported: Array
    ) -> tuple[Array, float]:
        """Run `sweep_and_push` on one block, and return its Gram matrices and inner product."""
        lines, (edges, threads) = self._view.lines(index), self._pieces[index]
        rule = rule_of(self._updates[index], gram, self.problem.blocks[index])
        source = (lines.indptr, lines.indices, lines.data), self._ahead[1 - index]
        arrays = self._ahead[index], self._plain[index], plain, reported
        count, padded = len(edges) - 1, self._ahead[0].shape[1]
        # Each piece has its own sums, so the result does not depend on which thread takes it.
        triangles, overlaps = np.zeros((count, 2, *gram.shape)), [0.0] * count
        waiting = iter(range(count))

        def work(*_: int) -> None:
            scratch = scratch_tiles(4 * padded + 2, gram.dtype)
            products, tiles = scratch[:padded].reshape(-1, padded), scratch[padded:]
            for i in waiting:
                overlaps[i] = _fused_kernels.sweep_and_push(
                    *source,
                    rule,
                    weight,
                    index == 1,
                    *arrays,
                    triangles[i],
                    products,
                    tiles,
                    self._width,
                    *edges[i : i + 2],
                )

        map_shards(work, range(threads + 1))
        lower = triangles.sum(axis=0)
        return np.where(lower, lower, lower.mT).astype(gram.dtype, order="C"), sum(overlaps)


def _pieces(lines: Any, rank: int) -> tuple[list[int], int]:
    """Return the edges of pieces of equal cost in a CSR array's rows, and the thread count."""
    length = lines.shape[0]
    starts = np.append(np.arange(0, length, _ALIGNMENT), length)
    cost = lines.indptr[starts] + (20 + 1.2 * rank) * starts  # in units of one stored entry
    work = 8.0 * rank * cost[-1]
    threads = len(split(length, work)) - 1
    count = 1 if threads == 1 else threads * (_PIECES if work > 5e7 * threads else 1)
    cuts = starts[np.searchsorted(cost, np.linspace(0, cost[-1], count + 1))]
    return np.unique(cuts).tolist(), threads
