"""The names of a table's rows and columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple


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


def are_reordered(own: Sequence[Any] | None, other: Sequence[Any] | None) -> bool:
    """Say whether two tables have the same labels on a side, but in different orders."""
    if own is None or other is None:
        return False
    return list(own) != list(other) and set(own) == set(other)


def compare_labels(
    name: str, what: str, own: Sequence[Any] | None, other_name: str, other: Sequence[Any] | None
) -> None:
    """Refuse two tables that share an axis, and have its labels in different orders."""
    if own is not other and are_reordered(own, other):
        raise ValueError(
            f"{name} has {what} in another order than {other_name}. "
            "Labels are not matched up, so reindex it."
        )
