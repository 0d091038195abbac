"""Several matrices that share their columns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfkit.data.base import Data
from mfkit.data.build import as_data, in_precision, warn_of_empty_lines
from mfkit.data.dask import cluster
from mfkit.data.dask.partitioned import PartitionedData
from mfkit.data.intake.checks import NoDataError, check_dask_layout, is_dask
from mfkit.data.intake.convert import as_matrix
from mfkit.data.intake.tables import Table, as_table
from mfkit.data.labels import NO_LABELS, Labels, as_id
from mfkit.support.errors import Topic, warn


class Sources(NamedTuple):
    """Checked sources: the data of each, or None for an empty one; their shapes; their names."""

    datas: list[Data | None]
    shapes: list[tuple[int, int]]
    names: list[Any]


def source_names(given: Any) -> list[Any]:
    """Return the keys of a dict of matrices, or the positions in a list of them."""
    if isinstance(given, Sources):
        return given.names
    if isinstance(given, Mapping):
        return list(given)
    if isinstance(given, Sequence | np.ndarray) and getattr(given, "ndim", 3) == 3:
        return list(range(len(given)))
    raise TypeError(f"sources must be a list or a dict of matrices, not {type(given).__name__}.")


def as_sources(given: Any, rank: int) -> Sources:
    """Check a list or a dict of matrices, to which factors of rank `rank` will be fitted."""
    if isinstance(given, Sources):
        return given
    names = source_names(given)
    given = list(given.values()) if isinstance(given, Mapping) else given
    given = [_from_future(raw) if cluster.is_future(raw) else raw for raw in given]
    datas = [_as_source(raw, rank, f"source {n!r}") for n, raw in zip(names, given, strict=True)]
    if not any(datas):
        raise ValueError("sources holds no data.")
    first, width = next((n, data.shape[1]) for n, data in zip(names, datas, strict=True) if data)
    shapes = [data.shape if data else _shape(raw) for data, raw in zip(datas, given, strict=True)]
    for name, (rows, columns) in zip(names, shapes, strict=True):
        if rows and columns != width:
            raise ValueError(
                f"sources must share their features, one in each column, but source {name!r} has "
                f"{columns} and source {first!r} has {width}."
            )
    _check_labels(datas, names)
    if len({data.dtype for data in datas if data}) > 1:
        datas = [data and in_precision(data, np.dtype(float)) for data in datas]
    return Sources(datas, [(rows, width) for rows, _ in shapes], names)


def _from_future(future: Any) -> Table:
    """Return a table that a worker holds as a Dask array of one chunk, with its columns' labels."""
    import dask.array as da

    with cluster.at_worker(cluster.home_of(future)):
        values = cluster.later(_values, future)
        shape, dtype, columns = cluster.compute([cluster.later(_describe, future)])[0]
        (array,) = cluster.compute([da.from_delayed(values, shape, dtype)], persist=True)
    return Table(array, Labels(None, columns))


def _values(given: Any) -> Any:
    return as_table("a source", given).values


def _describe(given: Any) -> tuple[Any, ...]:
    values, labels = as_table("a source", given)
    matrix = as_matrix("a source", values, 0)
    return matrix.shape, matrix.dtype, labels.columns


def _shape(raw: Any) -> tuple[int, int]:
    """Return the shape of a source that has no data. An empty list has no rows."""
    raw = raw.values if isinstance(raw, Table) else raw
    rows, columns = (*(raw.shape if hasattr(raw, "shape") else np.shape(raw)), 1, 0)[:2]
    return rows, columns


def _as_source(raw: Any, rank: int, name: str) -> Data | None:
    """Return the checked data or, with a warning, None if it has no rows or no known entry."""
    try:
        if getattr(raw, "shape", ())[:1] == (0,) or (isinstance(raw, list | tuple) and not raw):
            raise NoDataError
        values, labels = raw if isinstance(raw, Table) else (raw, NO_LABELS)
        if is_dask(values) and (home := cluster.home_of(values)):
            check_dask_layout(name, values)
            if not (data := PartitionedData(values, rank, name, labels, home=home)).known_share:
                raise NoDataError
            return data
        return as_data(raw, rank, name=name)
    except NoDataError:
        warn(f"{name} has no data, so its factors are zero.")
        return None


def column_labels(datas: Sequence[Data | None]) -> Sequence[Any] | None:
    """Return the labels of the columns, from the first source that has any."""
    return next((d.labels.columns for d in datas if d and d.labels.columns is not None), None)


def _check_labels(datas: Sequence[Data | None], names: Sequence[Any]) -> None:
    pairs = zip(names, datas, strict=True)
    labelled = [(n, d.labels.columns) for n, d in pairs if d and d.labels.columns is not None]
    for name, labels in labelled[1:]:
        for own, other in zip(labels, labelled[0][1], strict=True):
            if as_id(own) != as_id(other):
                raise ValueError(
                    f"sources must share their features in one order, but source {name!r} has "
                    f"{own!r} where source {labelled[0][0]!r} has {other!r}."
                )


def warn_of_empty_source_lines(sources: Sources) -> None:
    """Warn of rows that have no known entry, and of columns that have none in any source."""
    for name, data in zip(sources.names, sources.datas, strict=True):
        if data:
            warn_of_empty_lines(data, [0], f"source {name!r}")
    counts = sum(data.known_counts(1) for data in sources.datas if data)
    if len(empty := np.flatnonzero(counts == 0)):
        first = Labels(None, column_labels(sources.datas)).of(1, empty[0])
        warn(
            f"{len(empty)} columns have no data in any source (the first is {first!r}).",
            Topic.EMPTY_LINES,
        )


def typical_size(data: Data) -> float:
    """Return the root mean square of the known entries."""
    return math.sqrt(data.squared_norm / (data.known_share * data.shape[0] * data.shape[1]))
