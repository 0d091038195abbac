"""The names of a table's rows and columns."""

import datetime
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfkit.support.errors import warn


class Labels(NamedTuple):
    """The labels of the rows (side 0) and of the columns (side 1); None where there are none."""

    rows: Sequence[Any] | None = None
    columns: Sequence[Any] | None = None

    def of(self, side: int, position: int) -> Any:
        """Return what a message calls a row or a column: its label, or else its position."""
        labels = self[side]
        return int(position) if labels is None else labels[position]


NO_LABELS = Labels()


def are_positions(labels: Sequence[Any] | None) -> bool:
    """Say whether `labels` are no more than positions: None, or 0, 1, 2 and so on."""
    return labels is None or all(type(x) is int and x == i for i, x in enumerate(labels))


def as_id(label: Any) -> Hashable:
    """Return the one form of a label: a date or a tuple is the same id in every container."""
    match label:
        case str() | int():
            return label
        case np.datetime64():
            return as_id(label.astype("M8[us]").item())
        case tuple() | list() | np.ndarray():
            return tuple(map(as_id, label))
        case dict():
            return as_id(list(label.values()))
        case datetime.date() if not isinstance(label, datetime.datetime):
            return datetime.datetime(label.year, label.month, label.day)
    is_same = label == label  # NaN, NaT and pandas' NA are not equal to themselves
    return label if is_same is True or is_same is np.True_ else None


def as_ids(labels: Iterable[Any]) -> list[Hashable]:
    """Apply `as_id` to each label."""
    return list(labels) if set(map(type, labels)) <= {str, int} else list(map(as_id, labels))


def are_reordered(own: Sequence[Any] | None, other: Sequence[Any] | None) -> bool:
    """Say whether two tables have the same labels on a side, but in different orders."""
    if own is None or other is None or len(own) != len(other):
        return False
    own, other = as_ids(own), as_ids(other)
    return own != other and set(own) == set(other)


def compare_labels(
    name: str, what: str, own: Sequence[Any] | None, other_name: str, other: Sequence[Any] | None
) -> None:
    """Refuse the same labels in another order, and warn of any other disagreement on one axis."""
    if own is None or other is None or own is other or len(own) != len(other):
        return
    if (isinstance(own, range) and own == other) or (ids := as_ids(own)) == (
        others := as_ids(other)
    ):
        return
    if set(ids) == set(others):
        raise ValueError(
            f"{name} has {what} in another order than {other_name}. "
            "Labels are not matched up, so reindex it."
        )
    at = next(at for at in range(len(ids)) if ids[at] != others[at])
    warn(
        f"{name} has the label {own[at]!r} where {other_name} has {other[at]!r}, and they are "
        "paired by position. If that is not meant, reindex it. If it is, pass its to_numpy()."
    )
