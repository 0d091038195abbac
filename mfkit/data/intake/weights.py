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
from mfkit.data.sparse_weights import SparseWeights


def as_weights(given: Any, matrix: Any, labels: Labels) -> Any:
    """Return checked weights that broadcast against `matrix`, whose `labels` are given."""
    if isinstance(given, SparseWeights):
        listed = as_weights(given.stored, matrix, labels)
        return SparseWeights(listed, given.elsewhere) if given.elsewhere else listed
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
    return weights.astype(matrix.dtype, copy=False)
