"""The weights of the entries, as users give them."""

from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.entries import describe, stored
from mfkit.data.intake.convert import as_matrix


def as_weights(given: Any, matrix: Any) -> Any:
    """Return checked weights with the shape and dtype of `matrix`."""
    if not scipy.sparse.issparse(given) and np.ndim(given) != 2:
        raise ValueError(
            f"weights must have the data's shape {matrix.shape}, or be one column or one row "
            f"of it in 2-D; their shape is {np.shape(given)}."
        )
    weights = as_matrix("weights", given, 0)
    spans = zip(weights.shape, matrix.shape, strict=True)
    spreads = not scipy.sparse.issparse(weights) and all(a in (1, b) for a, b in spans)
    if weights.shape != matrix.shape and not spreads:
        raise ValueError(f"weights must have the data's shape {matrix.shape}, not {weights.shape}.")
    entries = stored(weights)
    for faulty, adjective in [
        (~np.isfinite(entries), "NaN or infinite"),
        (entries < 0, "negative"),
    ]:
        if faulty.any():
            raise ValueError(f"weights has {describe(weights, faulty, adjective, given)}.")
    weights = weights.astype(matrix.dtype, copy=False)
    return np.broadcast_to(weights, matrix.shape) if spreads else weights
