"""Splitting a data frame of any library, or an AnnData, into its values and its labels."""

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mfkit.data.intake.checks import is_dask
from mfkit.data.intake.misreadings import LONG_TABLE, looks_like_ids, separator_hint
from mfkit.data.intake.objects import NotANumberError, from_objects
from mfkit.data.intake.observed import Observed
from mfkit.data.labels import NO_LABELS, Labels
from mfkit.support.arrays import Array
from mfkit.support.errors import warn

_PLAIN = (np.ndarray, list, tuple, scipy.sparse.sparray, scipy.sparse.spmatrix)


class Table(NamedTuple):
    """A matrix's `values` (array-like, sparse, `Observed` or Dask), and its `labels`."""

    values: Any
    labels: Labels = NO_LABELS


def is_pandas(given: Any, kind: str) -> bool:
    """Say whether `given` is a pandas "DataFrame" or "Series", without importing pandas."""
    return isinstance(given, getattr(sys.modules.get("pandas"), kind, ()))


def is_xarray(given: Any) -> bool:
    """Say whether `given` is an xarray DataArray, without importing xarray."""
    return isinstance(given, getattr(sys.modules.get("xarray"), "DataArray", ()))


def coordinates(array: Any) -> list[list[Any] | None]:
    """Return the labels of each axis of an xarray, or None for one that has no coordinate."""
    return [array.indexes[x].tolist() if x in array.indexes else None for x in array.dims]


def as_table(name: str, given: Any) -> Table:
    """Split a labelled table into values and labels. Anything else gets no labels."""
    if isinstance(given, Table):
        return given
    if isinstance(given, Observed):
        return Table(given, given.labels)
    if is_xarray(given) and given.ndim == 2:
        return Table(given.data, Labels(*coordinates(given)))
    if isinstance(given, _PLAIN) or is_dask(given):
        return Table(given)
    if is_pandas(given, "DataFrame"):
        if not len(given) and (hint := separator_hint(name, [], given.columns.names)):
            raise ValueError(f"{name} has no rows. {hint}")  # it was transposed after reading
        return _from_frame(name, given, _pandas_labels(given), _pandas_values, given.index.names)
    if hasattr(type(given), "obs_names") and hasattr(type(given), "var_names"):
        return _from_anndata(name, given)
    import narwhals

    frame = narwhals.from_native(given, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Call its .collect() first.")
    if isinstance(frame, narwhals.DataFrame):
        # An Arrow table that was made from a pandas frame has the index among its columns.
        origin = getattr(getattr(given, "schema", None), "pandas_metadata", None) or {}
        index = [
            x for x in origin.get("index_columns", ()) if isinstance(x, str) and x in frame.columns
        ]
        rows = [x if x[1:] else x[0] for x in frame.select(index).rows()] if index else None
        frame = frame.drop(index)
        return _from_frame(name, frame, Labels(rows, list(frame.columns)), _narwhals_values)
    return Table(given)


def as_broadcast_table(name: str, given: Any) -> Table:
    """Do `as_table` for what broadcasts against a matrix. A number or a vector becomes one row."""
    values, labels = as_table(name, given)
    if is_pandas(given, "Series"):
        values, labels = _pandas_column(name, given), Labels(None, given.index.tolist())
    if not scipy.sparse.issparse(values) and not is_dask(values) and np.ndim(values) < 2:
        values = np.atleast_2d(values)
    return Table(values, labels)


def _from_anndata(name: str, cells: Any) -> Table:
    values = cells.X
    if values is None:
        raise ValueError(f"{name} is an AnnData with no X. Pass one of its layers instead.")
    values = values.to_memory() if hasattr(values, "to_memory") else values  # sparse, on disk
    return Table(values, Labels(list(cells.obs_names), list(cells.var_names)))


def _from_frame(
    name: str, frame: Any, labels: Labels, read: Any, index_names: Sequence[Any] = ()
) -> Table:
    """Return ``read(name, frame)`` with its labels, and point out a file that was misread."""
    columns = labels.columns or []
    hint = separator_hint(name, columns, index_names)
    if hint and not columns:
        raise ValueError(f"{name} has no columns. {hint}")
    try:
        table = Table(read(name, frame), labels)
    except NotANumberError as error:
        hint = hint or (f"Also, {name} {LONG_TABLE}" if looks_like_ids(columns) else "")
        raise TypeError(f"{error} {hint}".strip()) from None
    if hint:
        warn(hint)
    return table


def _narwhals_values(name: str, frame: Any) -> Array:
    import narwhals

    single = all(dtype == narwhals.Float32 for dtype in frame.schema.values())
    values = np.empty(frame.shape, np.float32 if single else np.float64, order="F")
    for j, column in enumerate(frame.iter_columns()):
        if column.dtype.is_numeric() or column.dtype == narwhals.Boolean:
            values[:, j] = column.cast(narwhals.Float64).to_numpy()
        else:  # categories, objects, or an empty column that a reader took for text
            objects = np.fromiter(column.to_list(), object, len(column))
            values[:, j] = from_objects(f"column {column.name!r} of {name}", objects)
    return values


def _pandas_labels(frame: Any) -> Labels:
    counted = sys.modules["pandas"].RangeIndex
    return Labels(
        *(
            range(x.start, x.stop, x.step) if isinstance(x, counted) else x.tolist()
            for x in frame.axes
        )
    )


def _pandas_values(name: str, frame: Any) -> Any:
    """Read a pandas frame. narwhals would not read its sparse and object columns as numbers."""
    dtypes = list(frame.dtypes)
    dtype = np.float32 if all(each.type is np.float32 for each in dtypes) else np.float64
    if all(isinstance(each, np.dtype) and each.kind in "biuf" for each in dtypes):
        return np.asarray(frame.to_numpy(dtype))
    sparse = [each for each in dtypes if hasattr(each, "fill_value") and each.kind in "biuf"]
    fills = from_objects(name, np.array([each.fill_value for each in sparse], object))
    if len(fills) and ((fills == 0).all() or np.isnan(fills).all()):
        return _sparse_values(name, frame, dtype, float(fills[0]))
    values = np.empty(frame.shape, dtype, order="F")
    for j, (label, column) in enumerate(frame.items()):
        values[:, j] = _pandas_column(f"column {label!r} of {name}", column)
    return values


def _pandas_column(name: str, column: Any) -> Array:
    if column.dtype.kind in "biuf" and not hasattr(column.dtype, "fill_value"):
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    return from_objects(name, column.to_numpy(object, na_value=np.nan))


def _sparse_values(name: str, frame: Any, dtype: Any, fill: float) -> Any:
    """Read a frame with sparse columns: as CSC if their `fill` is 0, or `Observed` if it is NaN."""
    rows, entries = [], []
    for label, column in frame.items():
        if hasattr(column.dtype, "fill_value") and column.dtype.kind in "biuf":
            rows.append(column.array.sp_index.indices)
            entries.append(column.array.sp_values)
        else:
            whole = _pandas_column(f"column {label!r} of {name}", column)
            rows.append(np.flatnonzero(whole != fill).astype(np.int32))
            entries.append(whole[rows[-1]])
    arrays = np.concatenate(entries, dtype=dtype), np.concatenate(rows)
    matrix = scipy.sparse.csc_array((*arrays, np.cumsum([0, *map(len, rows)])), frame.shape)
    return matrix if fill == 0 or matrix.nnz == math.prod(frame.shape) else Observed(matrix)
