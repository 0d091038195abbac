"""Detecting tables that can be fitted, but are probably not the matrix that the user meant."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.base import Data
from mfkit.data.labels import Labels
from mfkit.support.arrays import Array
from mfkit.support.errors import warn

LONG_TABLE = (
    "looks like a long table, with a row id, a column id and a value on each line. Make it a "
    "matrix first, with its pivot method or with Observed.from_frame."
)
_ID = re.compile(r"(?i:^(user|item|movie|product|customer|row|col|column)|(^|[_ ])id$)|[a-z]I[dD]$")
TOTAL = re.compile(r"total|\bsum\b|^all$", re.IGNORECASE)


def separator_hint(name: str, columns: Sequence[Any], index_names: Sequence[Any]) -> str:
    """Return advice if a table looks as if it was read with the wrong separator; else ""."""
    headers = [each for each in (*index_names, *columns) if isinstance(each, str)]
    for header, separator in itertools.product(headers, "\t;|, "):
        # A real column name may hold a comma or a few spaces, so those must recur to count. With
        # several columns, only a tab counts.
        least = {",": 2, " ": 5}.get(separator, 1) if columns else 1
        if header.count(separator) >= least and (len(columns) <= 1 or separator == "\t"):
            return (
                f"The header {header[:40]!r} of {name} was not split into columns, so the file "
                f"was probably read with the wrong separator. Read it with sep={separator!r}."
            )
    return ""


def looks_like_ids(columns: Sequence[Any] | None) -> bool:
    """Say whether there are 3 to 5 columns, and at least two but not all are named like ids."""
    named = [label for label in columns or () if isinstance(label, str) and _ID.search(label)]
    return 3 <= len(columns or ()) <= 5 and 2 <= len(named) < len(columns or ())


def warn_of_misreadings(name: str, data: Data) -> None:
    """Warn of a long table, or of a line of totals."""
    matrix, labels = data.matrix, data.labels
    if _is_long_table(matrix, labels):
        warn(f"{name} {LONG_TABLE}")
    for side, line in enumerate(["row", "column"]):
        at = _line_of_totals(matrix.T if side else matrix, labels[side])
        if at is not None and _outweighs(data, side, at):
            warn(
                f"{line} {labels.of(side, at)!r} of {name} is the total of the other {line}s, so "
                "it outweighs them in the fit. Drop it."
            )


def _outweighs(data: Data, side: int, at: int) -> bool:
    """Say whether a line's weighted squares are above the average."""
    if data.complete:
        return True
    blank = [np.zeros((1, size), data.dtype) for size in data.shape]
    (sums,) = data.gather(
        side, lambda tile, *_: (tile.line_sums(tile.values**2),), [blank[side]], [blank[1 - side]]
    )
    return bool(sums[0, at] > sums.mean())


def _is_long_table(matrix: Any, labels: Labels) -> bool:
    """Say whether two whole-number columns look like ids, by their names or by their values."""
    if scipy.sparse.issparse(matrix) or not 2 <= matrix.shape[1] <= 5:
        return False
    sample, names = matrix[:: (step := len(matrix) // 20_000 + 1)], labels.columns
    ids = [np.unique(x, return_inverse=True)[1] for x in sample.T if (x == np.round(x)).all()]
    index = np.unique(list(map(str, (labels.rows or ())[::step])), return_inverse=True)[1]
    if len(index) and 2 * index.max() < len(index):  # the index repeats, so it is an id too
        ids, names = [index, *ids], ["id", *(names or ())]
    elif matrix.shape[1] == 2:
        return False
    if len(ids) >= 2 and looks_like_ids(names):
        return True
    for rows, columns in itertools.combinations(ids, 2):
        # In a long table each id recurs, but a pair of ids does not. `chance` is the number of
        # equal pairs that two independent columns with these values would have.
        chance = _repeats(rows) * _repeats(columns) / max(len(rows) * (len(rows) - 1) / 2, 1)
        if chance > 15 and _repeats(rows * len(rows) + columns) < chance / 10:
            return True
    return False


def _repeats(codes: Array) -> float:
    """Count the pairs of equal entries."""
    counts = np.unique(codes, return_counts=True)[1]
    return float(counts @ (counts - 1.0) / 2)


def _line_of_totals(matrix: Any, labels: Sequence[Any] | None) -> int | None:
    """Return the index of a row that is the sum of the others, or None.

    Only the first row, the last row and rows with a name like "total" are tried.
    """
    count, width = matrix.shape
    if count < 3 or width < 2 or (labels is None and scipy.sparse.issparse(matrix)):
        return None
    names = () if labels is None or isinstance(labels, range) else labels
    named = [i for i, x in enumerate(names) if isinstance(x, str) and TOTAL.search(x)][:3]
    # Try a few columns first. That rules out nearly every table without reading all of it.
    for part in (matrix[:, :: width // 4 + 1], matrix):
        sums = np.ravel(part.sum(axis=0, dtype=float))
        found = [
            at
            for at in dict.fromkeys([*named, count - 1, 0])
            # A row named "total" may have been summed before the others were rounded.
            if _is_half(part[[at]], sums, 0.02 if at in named else 1e-6)
        ]
        if not found:
            return None
    # With only a few other nonzero rows, an equal sum may well be a coincidence.
    others = np.count_nonzero(abs(matrix).sum(axis=1)) - 1
    return found[0] if np.count_nonzero(sums) > 1 and others >= (2 if named else 4) else None


def _is_half(row: Any, sums: Array, tolerance: float) -> bool:
    """Say whether `row` is half of the sums of all rows, and thus the total of the others."""
    entries = np.ravel(row.toarray() if scipy.sparse.issparse(row) else row)
    return bool(np.abs(sums / 2 - entries).max() <= tolerance / 2 * np.abs(entries).max())
