"""An offset for each row and each column, shrunk as far as the data itself suggests."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfkit.analysis.holdout import Entries, known_entries, line_sums
from mfkit.core import Array
from mfkit.data import Data, Observed
from mfkit.data.build import replace_chunks
from mfkit.data.entries import with_entries

#: The usual prior count: an offset is shrunk as if its row or column had this many more entries,
#: all at the mean.
USUAL_PRIOR = 3.0
_MOST_SWEEPS = 200


class Offsets(NamedTuple):
    """``mean + rows[i] + columns[j]``, and for each side the prior count that shrinks it."""

    mean: float
    rows: Array
    columns: Array
    priors: tuple[float, float]


def estimate_offsets(datas: Sequence[Data]) -> Offsets:
    """Fit offsets to matrices that share their columns; `rows` runs over all of them in turn.

    A side's prior count is the variance of the entries around the offsets over the variance of
    its offsets (empirical Bayes) where that is below 1, and otherwise `USUAL_PRIOR`. So columns
    that lie far apart, such as prices beside temperatures, keep their own means.
    """
    patterns = [replace_chunks(data, _pattern, np.float64) for data in datas]
    by_source = np.cumsum([data.shape[0] for data in datas])[:-1]
    counts = [
        np.concatenate([data.known_counts(0) for data in datas]),
        np.sum([data.known_counts(1) for data in datas], axis=0),
    ]
    # The columns' plain means come out first, so that the sums below do not cancel.
    count, totals = int(counts[1].sum()), np.sum([line_sums(x).columns for x in datas], axis=0)
    mean, plain = float(totals.sum() / count), totals / np.maximum(counts[1], 1)
    centred = [line_sums(data, partial(_less_columns, plain)) for data in datas]
    plain = np.where(counts[1] > 0, plain - mean, 0)
    row_sums, squares = np.concatenate([x.rows for x in centred]), sum(x.squares for x in centred)
    rows, columns, priors = np.zeros(len(row_sums)), plain, [USUAL_PRIOR] * 2
    noise = squares / max(count - int(np.count_nonzero(counts[1])), 1)
    for _ in range(_MOST_SWEEPS):
        before, parts = rows, zip(patterns, np.split(rows[None], by_source, axis=1), strict=True)
        of_rows = sum(known.cross(1, part)[0] for known, part in parts)
        columns, priors[1] = _shrunk(counts[1] * plain - of_rows, counts[1], noise)
        sums = row_sums - np.hstack([x.cross(0, (columns - plain)[None])[0] for x in patterns])
        rows, priors[0] = _shrunk(sums, counts[0], noise)
        residual = (
            squares + counts[1] @ (columns - plain) ** 2 - rows @ (2 * sums - counts[0] * rows)
        )
        noise = max(residual, 0.0) / count
        if np.abs(rows - before).max() <= 1e-3 * noise**0.5:
            break
    return Offsets(mean, rows, columns, (priors[0], priors[1]))


def _pattern(chunk: Data) -> Any:
    """Return the matrix with 1 at the known entries, and 0 at the gaps."""
    if not chunk.lists_entries:
        return 1.0 - np.isnan(chunk.with_gaps())
    return with_entries(chunk.matrix, np.ones(chunk.matrix.nnz))


def _less_columns(offsets: Array, chunk: Data) -> Entries:
    known = known_entries(chunk)
    return known._replace(values=known.values - offsets[chunk.span[1]][known.columns])


def _shrunk(sums: Array, counts: Array, noise: float) -> tuple[Array, float]:
    """Return one side's offsets and prior count, from the sum of each of its rows or columns."""
    means = sums[counts > 0] / counts[counts > 0]
    spread = float(np.mean(means**2 - noise / counts[counts > 0]))
    prior = noise / spread if spread > noise else USUAL_PRIOR
    return np.divide(sums, counts + prior, out=np.zeros(len(sums)), where=counts > 0), prior


def row_offsets(data: Data, column_offsets: Array, prior: float) -> Array:
    """Return the offsets of new rows, given those of the columns, which include the mean."""
    sums = line_sums(data, partial(_less_columns, column_offsets)).rows
    return np.asarray(sums / np.maximum(data.known_counts(0) + prior, 1e-300))


def less_offsets(data: Data, rows: Array, columns: Array) -> Data:
    """Return `data` with an offset taken from each row and from each column."""
    return (
        replace_chunks(data, partial(_less, rows, columns)) if rows.any() or columns.any() else data
    )


def _less(rows: Array, columns: Array, chunk: Data) -> Any:
    rows, columns = rows[chunk.span[0]], columns[chunk.span[1]]
    if not chunk.lists_entries:
        return (chunk.with_gaps() - columns - rows[:, None]).astype(chunk.dtype)
    entries = chunk.matrix.data - columns[chunk.matrix.indices]
    if rows.any():
        entries -= np.repeat(rows, chunk.known_counts(0))
    return Observed(with_entries(chunk.matrix, entries.astype(chunk.dtype, copy=False)))
