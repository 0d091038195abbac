"""What runs beside one chunk of a Dask array."""

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mfkit.data.base import Data, Job, add_up
from mfkit.data.entries import locate, stored, sum_of_squares
from mfkit.data.intake.convert import as_matrix
from mfkit.data.stores.choice import assembled
from mfkit.support.arrays import Array

#: For each strip of a side, by its index, the sums of a job.
Sums = dict[int, tuple[Any, ...]]
Work = Callable[[Data, Sequence[Array], Sequence[Array]], tuple[Any, ...]]


class Summary(NamedTuple):
    """What the client learns of a chunk. `faults` locates its infinities and its negatives."""

    squared_norm: float
    complete: bool
    sparse: bool
    size: int
    nonzeros: int
    extremes: tuple[float, float]
    known_counts: tuple[Array, Array]
    faults: dict[str, tuple[int, int, int]]


def _matrix(block: Any, shape: tuple[int, int], dtype: np.dtype[Any]) -> Any:
    matrix = as_matrix("a chunk of data", block, 0)
    if matrix.shape != shape:
        raise ValueError(f"a chunk of data has shape {matrix.shape}, but Dask declares {shape}.")
    return matrix.astype(dtype, copy=False)


def summarize(block: Any, shape: tuple[int, int], dtype: np.dtype[Any]) -> Summary:
    """Check one chunk."""
    matrix = _matrix(block, shape, dtype)
    entries, sparse = stored(matrix), scipy.sparse.issparse(matrix)
    squared_norm, faults = sum_of_squares(matrix), {}
    if not math.isfinite(squared_norm) and (infinite := np.isinf(entries)).any():
        faults["infinite"], squared_norm = locate(matrix, infinite), 0.0
    data = assembled(matrix, squared_norm)
    known = data.known_counts(0), data.known_counts(1)
    extremes = data.extremes if known[0].any() else (math.inf, -math.inf)
    if extremes[0] < 0:
        faults["negative"] = locate(matrix, entries < 0)
    sizes = sys.getsizeof(data), data.nonzeros
    return Summary(data.squared_norm, data.complete, sparse, *sizes, extremes, known, faults)


def load(
    block: Any,
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    squared_norm: float,
    origin: tuple[int, int],
) -> Data:
    """Return a chunk that has been checked as `Data`; `squared_norm` is NaN if it has gaps."""
    chunk = assembled(_matrix(block, shape, dtype), squared_norm)
    chunk.origin = origin
    return chunk


def joined(*chunks: Data, columns: int) -> Data:
    """Return the one matrix that a grid of chunks, listed row by row, forms."""
    if len(chunks) == 1:
        return chunks[0]
    sparse = all(c.complete and scipy.sparse.issparse(c.matrix) for c in chunks)
    parts = [chunk.matrix if sparse else chunk.with_gaps() for chunk in chunks]
    grid = [parts[at : at + columns] for at in range(0, len(parts), columns)]
    matrix = scipy.sparse.block_array(grid, format="csr") if sparse else np.block(grid)
    complete = all(chunk.complete for chunk in chunks)
    return assembled(matrix, sum(c.squared_norm for c in chunks) if complete else math.nan)


def cross(chunk: Data, own: Sequence[Array], other: Sequence[Array], side: int) -> tuple[Array]:
    """Return one chunk's share of `Data.cross`."""
    return (chunk.cross(side, other[0]),)


def visit(
    chunk: Data,
    own: Sequence[Array],
    other: Sequence[Array],
    side: int,
    job: Job,
    stored_only: bool,
) -> tuple[Any, ...]:
    """Return the sums of `job` over one chunk, as a single strip."""
    data = (chunk.stored_entries if stored_only else None) or chunk
    strips = data.map_strips(side, job, own, other, lambda sums, strip: sums)
    # Numbers add up; arrays are (rank, strip) or, for Gram matrices, (strip, rank, rank).
    return tuple(
        np.concatenate(parts, axis=3 - np.ndim(parts[0])) if np.ndim(parts[0]) else sum(parts)
        for parts in zip(*strips, strict=True)
    )


def run(chunk: Data, own: Any, other: Any, *, work: Work, strip: int) -> Sums:
    """Apply `work` to a chunk and both sides' factors."""
    return {strip: work(chunk, own, other)}


def run_all(plan: Iterable[tuple[Any, Any, int]], *group: Data, work: Work) -> Sums:
    """`run` on each chunk of a group, with the factors and the strip that `plan` gives it."""
    total: Sums = {}
    for chunk, (own, other, strip) in zip(group, plan, strict=True):
        total = merge(total, run(chunk, own, other, work=work, strip=strip))
    return total


def merge(*parts: Sums) -> Sums:
    """Add up sums, strip by strip."""
    strips = sorted({strip for part in parts for strip in part})
    return {strip: add_up(part[strip] for part in parts if strip in part) for strip in strips}
