"""The entries of an ndarray or a CSR array, and the words that say where some of them are."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.support.arrays import Array, inner


def is_frame(given: Any) -> bool:
    """Say whether `given` is a pandas DataFrame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.DataFrame)


def stored(matrix: Any) -> Array:
    """Return the entries that an ndarray or a CSR array stores."""
    entries: Array = matrix.data if scipy.sparse.issparse(matrix) else matrix
    return entries


def sum_of_squares(matrix: Any) -> float:
    """Return the squared norm of an ndarray or a CSR array."""
    flat = stored(matrix).ravel(order="K")
    return inner(flat, flat)


def locate(matrix: Any, faulty: Array) -> tuple[int, int, int]:
    """Return the row and column of the first entry that `faulty` marks, and how many it marks.

    For a CSR array, `faulty` is laid out like the stored entries.
    """
    first, count = int(np.argmax(faulty)), int(np.count_nonzero(faulty))
    if not scipy.sparse.issparse(matrix):
        return *divmod(first, int(matrix.shape[1])), count
    row = int(np.searchsorted(matrix.indptr, first, side="right")) - 1
    return row, int(matrix.indices[first]), count


def describe(matrix: Any, faulty: Array, adjective: str, given: Any = None) -> str:
    """Put what `locate` finds in words, with the labels of `given` if that is a DataFrame."""
    row, column, count = locate(matrix, faulty)
    if is_frame(given):
        return wording(count, adjective, given.index.tolist()[row], given.columns.tolist()[column])
    return wording(count, adjective, row, column)


def wording(count: int, adjective: str, row: Any, column: Any) -> str:
    """Say how many entries are faulty, and where the first is."""
    entries = "entry (at" if count == 1 else "entries (the first at"
    return f"{count} {adjective} {entries} row {row!r}, column {column!r})"
