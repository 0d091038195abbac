"""Data cut into runs of consecutive rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mfkit.data.base import Data
from mfkit.data.build import as_data_or_empty
from mfkit.data.intake import Observed
from mfkit.data.intake.tables import Table
from mfkit.data.sparse_weights import SparseWeights


def row_batches(data: Data, size: int) -> Iterator[tuple[slice, Data]]:
    """Yield the place of each batch of `size` rows, and its data with its gaps and weights."""
    values, weights = data.as_given()
    for first in range(0, data.shape[0], size):
        rows = slice(first, min(first + size, data.shape[0]))
        table = Table(Observed(values[rows]) if data.lists_entries else values[rows])
        yield rows, as_data_or_empty(table, 0, cut_rows(rows, weights))


def cut_rows(rows: slice, array: Any) -> Any:
    """Return some rows of anything that broadcasts against the data."""
    if isinstance(array, SparseWeights):
        return SparseWeights(array.stored[rows], array.elsewhere)
    return array[rows] if np.ndim(array) == 2 and np.shape(array)[0] > 1 else array
