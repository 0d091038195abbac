"""Cutting data into batches of consecutive rows."""

from collections.abc import Iterator
from typing import Any

import scipy.sparse

from mfkit.data.base import Data
from mfkit.data.entries import sum_of_squares
from mfkit.data.intake.convert import as_matrix
from mfkit.data.sparse_weights import SparseWeights
from mfkit.data.stores.choice import assembled, incomplete
from mfkit.data.tiles import as_2d


def row_batches(data: Data, size: int) -> Iterator[tuple[slice, Data]]:
    """Yield the slice of each batch of `size` rows of local data, and its `Data`."""
    given = data.as_given()
    for first in range(0, data.shape[0], size):
        rows = slice(first, min(first + size, data.shape[0]))
        yield rows, _lines(data, given, 0, rows)


def lines_of(data: Data, side: int, positions: Any) -> Data:
    """Return some rows (side 0) or columns (side 1) of local data, with their weights."""
    return _lines(data, data.as_given(), side, positions)


def _lines(data: Data, given: tuple[Any, Any], side: int, positions: Any) -> Data:
    values, weights = given
    matrix = as_matrix("data", values[:, positions] if side else values[positions], 0)
    if weights is None and not data.lists_entries:
        return assembled(matrix, sum_of_squares(matrix))
    return incomplete(matrix, cut_lines(side, positions, weights), data.lists_entries)


def cut_lines(side: int, positions: Any, array: Any) -> Any:
    """Return some lines of weights or of a loss's parameter, unless it broadcasts along them."""
    if isinstance(array, SparseWeights):
        return SparseWeights(cut_lines(side, positions, array.stored), array.elsewhere)
    if array is None or (array := as_2d(array)).shape[side] == 1:
        return array
    cut = array[:, positions] if side else array[positions]
    return cut.sorted_indices() if scipy.sparse.issparse(cut) else cut
