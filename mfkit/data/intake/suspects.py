"""Warnings about values that are probably not measurements, or not what the model takes them for.

Each looks at a sample of the rows, or at what is known already, so that a fit barely pays for it.
"""

import re
from typing import Any

import numpy as np

from mfkit.data.base import Data
from mfkit.data.entries import describe, stored
from mfkit.support.arrays import Array
from mfkit.support.errors import Topic, is_expected, warn

_NINES = [99, 999, 9999, 99999, 999999, 99.9, 999.9, 9999.9, 99.99, 999.99, 9999.99]
_CODES = {*_NINES, *(-x for x in _NINES), 32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 1e20}
_CODES |= {float(np.float32(code)) for code in _CODES}
_ROW_ID = re.compile(r"(?i:^(unnamed: 0|index|level_0|__index.*)$|(^|[_ ])id$)|[a-z]I[dD]$")
# Columns are in different units if their spreads differ by more than this factor.
_UNITS_APART = 100


def warn_of_suspects(name: str, data: Data) -> None:
    """Warn of a code for "no value", of a column that numbers the rows, and of equal ratings."""
    low, high = data.extremes
    if low == high != 0 and data.known_share < 0.5 and data.nonzeros >= 20:
        warn(
            f"every known entry of {name} equals {low:g}, so there is nothing to learn. If they "
            "are clicks or purchases, use ImplicitFeedback, which also learns from what is absent."
        )
    entries, is_dense = stored(data.matrix), isinstance(data.matrix, np.ndarray)
    candidates = [(code, entries) for code in {low, high} & _CODES]
    if is_dense and data.labels.columns is not None and data.shape[1] <= 200:
        for column in entries[:: len(entries) // 2000 + 1].T:  # each may have a range of its own
            candidates += [(code, column) for code in {column.min(), column.max()} & _CODES]
    for code, values in candidates:
        others = values[values != code]
        if len(others) >= 20 and np.abs(others - code).min() > 3 * np.ptp(others) > 0:
            found = describe(data.matrix, entries == code, "such", data.labels)
            warn(
                f"{code:g} lies far from the other values of {name}, which has {found}. If it is a "
                "code for no value, replace it by NaN."
            )
            break
    if is_dense and data.shape[0] >= 15 and data.shape[1] >= 3:
        _warn_of_row_numbers(name, data)


def _warn_of_row_numbers(name: str, data: Data) -> None:
    labels, head = data.labels.columns or (), data.matrix[:1000]
    ends = {0, data.shape[1] - 1}
    named = {at for at in ends if labels and _ROW_ID.search(str(labels[at]))}
    for at in ends:
        column, beside = head[:, at], head[:, abs(at - 1)]
        rises_by_one = column[0] in (0, 1) and (np.diff(column) == 1).all()
        # Where the next column rises evenly too, the table is more likely a grid.
        counts = rises_by_one and np.ptp(np.diff(beside)) > 1e-6
        is_id = at in named and (column % 1 == 0).all() and len(set(column)) == len(column)
        if counts or is_id:
            warn(
                f"column {data.labels.of(1, at)!r} of {name} seems to number the rows, and would "
                "be fitted as data. Make it the index, with index_col=0 or set_index, or drop it."
            )


def warn_of_units(data: Data) -> None:
    """Warn if gaps are to be filled under one strength, in columns of very different spreads."""
    dense = isinstance(data.matrix, np.ndarray)
    if is_expected(Topic.UNITS) or data.complete or not dense or data.largest_weight != 1:
        return
    where = slice(0, min(data.shape[0], 200)), slice(0, data.shape[1])
    values: Any = data.patch(*where)
    weights: Any = data.weights_patch(*where)
    are_counts = values.min() >= 0 and (values % 1 == 0).all()
    if are_counts or not ((weights == 0) | (weights == 1)).all():
        return
    counts = np.maximum(weights.sum(axis=0), 1)
    spreads = np.sqrt(np.sum(weights * (values - values.sum(0, float) / counts) ** 2, 0) / counts)
    usable = spreads[(counts >= 20) & (spreads > 1e-6 * np.abs(values).max(axis=0))]
    if len(usable) > 1 and (ratio := usable.max() / np.quantile(usable, 0.25)) > _UNITS_APART:
        warn(
            f"column {data.labels.of(1, int(spreads.argmax()))!r} varies {ratio:.3g} times as much "
            "as others, which one L2 strength then fills badly. If their units differ, scale each "
            "column, or use MatrixCompletion(n_components='auto'), which learns each one's scale.",
            Topic.UNITS,
        )


def warn_of_distances(name: str, data: Data) -> None:
    """Warn if what should be similarities has the spectrum of distances."""
    if not isinstance(data.matrix, np.ndarray) or len(data.matrix) < 10 or not data.complete:
        return
    step = len(data.matrix) // 64 + 1
    sample: Array = data.matrix[::step, ::step].astype(float)
    if np.abs(sample.diagonal()).max() > 1e-6 * sample.max() or np.mean(sample > 0) < 0.8:
        return
    # Once centred, distances have large negative eigenvalues, and similarities positive ones.
    values = np.linalg.eigvalsh(sample - sample.mean(0) - sample.mean(1)[:, None] + sample.mean())
    if -values[0] > 3 * max(values[-1], abs(np.median(values))):
        warn(
            f"{name} looks like distances, in which near things have small entries. Turn them into "
            "similarities first, such as exp(-distance**2 / scale**2)."
        )
