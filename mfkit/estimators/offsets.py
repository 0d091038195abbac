"""An offset for each row and each column, shrunk as far as the data itself suggests."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mfkit.core import Array
from mfkit.data import Data
from mfkit.data.build import with_stored_values, with_values
from mfkit.data.holdout import known_entries

#: An offset is shrunk as if by this many more entries at the mean, or by fewer if offsets are
#: large.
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
    its offsets (empirical Bayes), and at most `USUAL_PRIOR`. So columns that lie far apart, such as
    prices beside temperatures, keep their own means.
    """
    table = scipy.sparse.vstack([_listed(data) for data in datas], format="csr", dtype=np.float64)
    known = scipy.sparse.csr_array((np.ones(table.nnz), table.indices, table.indptr), table.shape)
    counts = [known.sum(axis=1), known.sum(axis=0)]
    # The columns' plain means come out first, so that the sums below do not cancel.
    mean, plain = float(table.data.mean()), table.sum(axis=0) / np.maximum(counts[1], 1)
    table.data -= plain[table.indices]
    plain = np.where(counts[1] > 0, plain - mean, 0)
    row_sums, squares = table.sum(axis=1), float(table.data @ table.data)
    rows, columns, priors = np.zeros(table.shape[0]), plain, [USUAL_PRIOR] * 2
    noise = squares / max(table.nnz - np.count_nonzero(counts[1]), 1)
    for _ in range(_MOST_SWEEPS):
        before = rows
        columns, priors[1] = _shrunk(counts[1] * plain - rows @ known, counts[1], noise)
        sums = row_sums - known @ (columns - plain)
        rows, priors[0] = _shrunk(sums, counts[0], noise)
        residual = (
            squares + counts[1] @ (columns - plain) ** 2 - rows @ (2 * sums - counts[0] * rows)
        )
        noise = max(residual, 0.0) / table.nnz
        if np.abs(rows - before).max() <= 1e-3 * noise**0.5:
            break
    return Offsets(mean, rows, columns, (priors[0], priors[1]))


def _listed(data: Data) -> Any:
    if data.lists_entries:
        return data.matrix
    rows, columns, values = known_entries(data)
    return scipy.sparse.csr_array((values, (rows, columns)), data.shape)


def _shrunk(sums: Array, counts: Array, noise: float) -> tuple[Array, float]:
    """Return the offsets of one side, and their prior count, from each line's sum."""
    means = sums[counts > 0] / counts[counts > 0]
    spread = float(np.mean(means**2 - noise / counts[counts > 0]))
    prior = noise / spread if USUAL_PRIOR * spread > noise else USUAL_PRIOR
    return np.divide(sums, counts + prior, out=np.zeros(len(sums)), where=counts > 0), prior


def row_offsets(data: Data, column_offsets: Array, prior: float) -> Array:
    """Return the offsets of new rows, given those of the columns, which include the mean."""
    rows, columns, values = known_entries(data)
    sums, counts = (
        np.bincount(rows, values - column_offsets[columns], data.shape[0]),
        data.known_counts(0),
    )
    return np.asarray(sums / np.maximum(counts + prior, 1e-300))


def less_offsets(data: Data, rows: Array, columns: Array) -> Data:
    """Return `data` with an offset taken from each row and from each column."""
    if not (rows.any() or columns.any()):
        return data
    if not data.lists_entries:
        return with_values(data, (data.with_gaps() - columns - rows[:, None]).astype(data.dtype))
    entries = data.matrix.data - columns[data.matrix.indices]
    if rows.any():
        entries -= np.repeat(rows, data.known_counts(0))
    return with_stored_values(data, entries.astype(data.dtype, copy=False))
