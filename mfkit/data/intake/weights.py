"""The weights of the entries, as users give them."""

from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.entries import describe, stored
from mfkit.data.intake.checks import check_label_order
from mfkit.data.intake.convert import as_complete
from mfkit.data.intake.observed import Observed
from mfkit.data.intake.tables import as_table
from mfkit.data.labels import Labels
from mfkit.support.options import check_number


class SparseWeights:
    """For ``weights=``: the stored weights at their entries, and one number everywhere else.

    Under the squared loss on sparse data, time and memory then follow the stored entries.

    Parameters
    ----------
    stored : SciPy sparse matrix or array, with the data's shape
    elsewhere : float
    """

    def __init__(self, stored: Any, elsewhere: float = 1.0) -> None:
        if not scipy.sparse.issparse(stored):
            raise TypeError(
                f"SparseWeights takes a SciPy sparse matrix, not {type(stored).__name__}."
            )
        self.stored, self.shape = stored, stored.shape
        self.elsewhere = check_number("elsewhere", elsewhere)

    def __repr__(self) -> str:
        return f"SparseWeights(<{self.stored.nnz} entries of {self.shape}>, {self.elsewhere})"


def as_weights(given: Any, matrix: Any, labels: Labels) -> Any:
    """Return checked weights with the shape and dtype of `matrix`, whose `labels` are given."""
    if isinstance(given, SparseWeights):  # the same weights in full
        listed = as_weights(given.stored, matrix, labels)
        whole = np.full(matrix.shape, given.elsewhere, matrix.dtype)
        whole[listed.tocoo().coords] = listed.data
        return whole
    table = as_table("weights", given)
    if not isinstance(table.values, Observed) and np.ndim(table.values) != 2:
        raise ValueError(
            f"weights must have the data's shape {matrix.shape}, or be one column or one row "
            f"of it in 2-D; their shape is {np.shape(table.values)}."
        )
    weights = as_complete("weights", table).values
    check_label_order("weights", table.labels, labels, (0, 1))
    spans = zip(weights.shape, matrix.shape, strict=True)
    spreads = not scipy.sparse.issparse(weights) and all(a in (1, b) for a, b in spans)
    if weights.shape != matrix.shape and not spreads:
        raise ValueError(f"weights must have the data's shape {matrix.shape}, not {weights.shape}.")
    if (negative := stored(weights) < 0).any():
        raise ValueError(f"weights has {describe(weights, negative, 'negative', table.labels)}.")
    weights = weights.astype(matrix.dtype, copy=False)
    return np.broadcast_to(weights, matrix.shape) if spreads else weights
