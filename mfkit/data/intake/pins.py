"""Reading the known components that users pass as ``fixed=``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfkit.data.intake.checks import check_label_order
from mfkit.data.intake.convert import as_dense
from mfkit.data.intake.tables import as_table, is_pandas
from mfkit.data.labels import Labels
from mfkit.support.arrays import Array


def as_pinned(
    name: str, given: Any, shape: tuple[int, int], dtype: np.dtype[Any], in_columns: bool
) -> dict[int, Array]:
    """Return the known components of a block of shape ``(rank, length)``, by their index.

    `given` is a dict from index to vector, or a matrix that holds the first few components. These
    are its columns if `in_columns`, and otherwise its rows.
    """
    label, (rank, length) = f"the fixed part of {name!r}", shape
    if not isinstance(given, Mapping):
        known = as_dense(label, given, dtype, gaps=True)
        pinned = dict(enumerate(known.T if in_columns else known))
    else:
        pinned = {
            index: as_dense(label, [vector], dtype, gaps=True)[0] for index, vector in given.items()
        }
    lengths = {len(vector) for vector in pinned.values()}
    if lengths - {length} or not set(pinned) <= set(range(rank)):
        raise ValueError(
            f"{label} may hold components 0 to {rank - 1}, each of length {length}, but it holds "
            f"{len(pinned)} of length {max(lengths)}, up to index {max(pinned)}."
        )
    return pinned


def check_fixed_labels(name: str, given: Any, labels: Sequence[Any] | None, side: int) -> None:
    """Refuse known components that have the `labels` of one side of the data in another order."""
    title, of_data = f"the fixed part of {name!r}", Labels(labels, labels)
    for part in given.values() if isinstance(given, Mapping) else [given]:
        if is_pandas(part, "Series"):
            part = part.to_frame().T if side else part.to_frame()
        check_label_order(title, as_table(title, part).labels, of_data, [side])
