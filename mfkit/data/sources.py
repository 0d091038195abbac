"""Several matrices that share their columns."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfkit.data.base import Data
from mfkit.data.build import as_data, mapped, warn_of_empty_lines
from mfkit.data.entries import is_frame
from mfkit.data.intake import Observed
from mfkit.data.intake.checks import NoDataError
from mfkit.support.errors import warn


def as_sources(given: Any, rank: int) -> tuple[list[Data | None], list[tuple[int, int]]]:
    """Check a list of matrices. Return their data, with None for an empty one, and their shapes."""
    if not isinstance(given, Sequence | np.ndarray) or getattr(given, "ndim", 3) != 3:
        raise TypeError(f"sources must be a list of matrices, not {type(given).__name__}.")
    sources = [_as_source(source, rank, f"source {i}") for i, source in enumerate(given)]
    if not any(sources):
        raise ValueError("sources holds no data.")
    first, width = next((i, data.shape[1]) for i, data in enumerate(sources) if data)
    shapes = [data.shape if data else _shape(raw) for data, raw in zip(sources, given, strict=True)]
    for i, (rows, columns) in enumerate(shapes):
        if rows and columns != width:
            raise ValueError(
                f"sources must share their features, one in each column, but source {i} has "
                f"{columns} and source {first} has {width}."
            )
    _check_labels(given)
    if (
        any(data and not data.local for data in sources)
        and len({d.dtype for d in sources if d}) > 1
    ):
        raise TypeError("sources on Dask must all be float32, or none. Convert them with .astype.")
    if len({data.dtype for data in sources if data}) > 1:
        sources = [data and mapped(data, lambda x: x.astype(float, copy=False)) for data in sources]
    return sources, [(rows, width) for rows, _ in shapes]


def _shape(raw: Any) -> tuple[int, int]:
    rows, columns = (*(raw.shape if isinstance(raw, Observed) else np.shape(raw)), 0)[:2]
    return rows, columns


def _as_source(raw: Any, rank: int, name: str) -> Data | None:
    try:
        shape = getattr(raw, "shape", None) or (len(raw), 0)
        if shape[0] == 0:
            raise NoDataError
        return as_data(raw, rank, name=name)
    except NoDataError:
        warn(f"{name} has no data, so its factors are zero.")
        return None


def _check_labels(given: Any) -> None:
    frames = [(i, list(raw.columns)) for i, raw in enumerate(given) if is_frame(raw) and len(raw)]
    for i, labels in frames[1:]:
        for own, other in zip(labels, frames[0][1], strict=True):
            if own != other:
                raise ValueError(
                    f"sources must share their features in one order, but source {i} has "
                    f"{own!r} where source {frames[0][0]} has {other!r}."
                )


def warn_of_empty_source_lines(sources: Sequence[Data | None]) -> None:
    """Warn of rows that have no known entry, and of columns that have none in any source."""
    for i, data in enumerate(sources):
        if data:
            warn_of_empty_lines(data, [0], f"source {i}")
    if len(empty := np.flatnonzero(sum(data.known_counts(1) for data in sources if data) == 0)):
        warn(f"{len(empty)} columns have no data in any source (the first is {empty[0]}).")


def typical_size(data: Data) -> float:
    """Return the root mean square of the known entries."""
    return math.sqrt(data.squared_norm / (data.known_share * data.shape[0] * data.shape[1]))
