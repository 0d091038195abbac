"""Converting a long table, with two ids and a value on each line, to a sparse matrix."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.ids import warn_of_doubtful_ids
from mfkit.data.intake.misreadings import TOTAL
from mfkit.data.intake.objects import from_objects
from mfkit.data.labels import Labels, as_ids
from mfkit.support.arrays import Array
from mfkit.support.errors import warn
from mfkit.support.options import check_choice, quote


def pivot(given: Any, row: Any, column: Any, value: Any, repeats: str) -> tuple[Any, Labels]:
    """Return the CSR array of a long table, and the ids of its rows and columns."""
    check_choice("repeats", repeats, ["refuse", "last", "mean", "sum"])
    frame = _as_frame(given, [row, column] if value is None else [row, column, value])
    (rows, row_ids), (columns, column_ids) = (_numbered(frame, name) for name in (row, column))
    labels, shape = Labels(row_ids, column_ids), (len(row_ids), len(column_ids))
    values = np.ones(len(rows)) if value is None else _numbers(frame, value)
    for name, numbers, ids in [(row, rows, row_ids), (column, columns, column_ids)]:
        for at in (at for at, x in enumerate(ids) if isinstance(x, str) and TOTAL.search(x)):
            if abs(np.nansum(values[numbers == at]) / (np.nansum(values) or 1) - 0.5) < 0.01:
                warn(
                    f"the {name} {ids[at]!r} of frame holds the total of the others. Drop its "
                    "lines."
                )
    known = ~np.isnan(values)
    places, values = (rows * shape[1] + columns)[known], values[known]
    order = np.argsort(places, kind="stable")
    places, firsts, counts = np.unique(places[order], return_index=True, return_counts=True)
    rows, columns, values = *np.divmod(places, shape[1]), values[order]
    if repeats == "refuse" and len(repeated := np.flatnonzero(counts > 1)):
        at = repeated[0]
        raise ValueError(
            f"frame repeats {len(repeated)} of its pairs of ids (the first is {row} "
            f"{row_ids[rows[at]]!r}, {column} {column_ids[columns[at]]!r}). Say what to do with "
            "them: repeats='last', 'mean' or 'sum'."
        )
    if repeats in ("mean", "sum") and len(values):
        sums = np.add.reduceat(values, firsts)
        values = (sums / counts).astype(sums.dtype) if repeats == "mean" else sums
    else:
        values = values[firsts + counts - 1]
    return scipy.sparse.csr_array((values, (rows, columns)), shape), labels


def _as_frame(given: Any, names: list[Any]) -> Any:
    """Return a data frame of any library as a narwhals frame. It must have the columns `names`."""
    import narwhals

    frame = narwhals.from_native(given, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        raise TypeError("frame is a lazy frame. Call its .collect() first.")
    if not isinstance(frame, narwhals.DataFrame):
        raise TypeError(f"frame must be a data frame, not {type(given).__name__}.")
    for name in names:
        if name not in frame.columns:
            raise ValueError(f"frame has no column {name!r}. It has {quote(frame.columns)}.")
    if len(set(names)) < len(names):
        raise ValueError(f"row, column and value must be different columns, not {quote(names)}.")
    if not len(frame):
        raise ValueError("frame is empty: it has no lines.")
    return frame


def _numbered(frame: Any, name: Any) -> tuple[Array, list[Any]]:
    """Return the index of each line's id, and the distinct ids, sorted if they can be compared."""
    series = frame.get_column(name)
    given = series.to_list()
    listed = as_ids(given)
    shown = dict(zip(listed, given, strict=True))
    if None in shown:
        raise ValueError(f"column {name!r} of frame has missing ids. Drop those lines.")
    ids: list[Any] = list(shown)
    with suppress(TypeError):
        ids = sorted(ids)
    warn_of_doubtful_ids(f"column {name!r} of frame", ids, str(series.dtype) == "Float32")
    positions = {each: at for at, each in enumerate(ids)}
    labels = [shown[x] if isinstance(shown[x], Hashable) else x for x in ids]
    return np.fromiter(map(positions.__getitem__, listed), np.int64, len(listed)), labels


def _numbers(frame: Any, name: Any) -> Array:
    import narwhals

    series = frame.get_column(name)
    if not (series.dtype.is_numeric() or series.dtype == narwhals.Boolean):
        objects = np.fromiter(series.to_list(), object, len(series))
        return from_objects(f"column {name!r} of frame", objects)
    dtype = np.float32 if series.dtype == narwhals.Float32 else np.float64
    return np.asarray(series.cast(narwhals.Float64).to_numpy(), dtype)
