"""What symmetric problems ask of their data."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.base import Data
from mfkit.data.build import as_data
from mfkit.data.entries import stored
from mfkit.data.intake import Observed
from mfkit.data.labels import are_reordered
from mfkit.data.stores.masked import MostlyEvenData
from mfkit.support.arrays import epsilon, inner

_PROBES = 8


def _weights(data: Data) -> Any:
    if isinstance(data, MostlyEvenData):
        return data.weights_patch(slice(0, data.shape[0]), slice(0, data.shape[1]))
    weights = getattr(data, "weight_matrix", None)
    return weights if weights is None else weights.astype(data.dtype, copy=False)


def _gaps(data: Data) -> Any:
    """For sparse data with gaps and no other weights, return a sparse array that marks them."""
    if not isinstance(data, MostlyEvenData) or not scipy.sparse.issparse(data.matrix):
        return None
    return -data.departures if data.usual.size == 1 and not data.exceptions.data.any() else None


def asymmetry(data: Data) -> float:
    """Return ``‖data − data.T‖ / ‖data‖`` over the pairs of which both entries are known."""
    if data.complete:  # a few random probes estimate it, with no pass over the transpose
        probes = (
            np.random.default_rng(0).standard_normal((_PROBES, data.shape[0])).astype(data.dtype)
        )
        difference = data.cross(0, probes) - data.cross(1, probes)
        return math.sqrt(inner(difference, difference) / _PROBES / (data.squared_norm or 1.0))
    if not data.local:
        raise TypeError("a Dask array with missing entries or weights needs a number for coupling.")
    matrix = data.matrix
    if (gaps := _gaps(data)) is not None:
        difference = matrix - matrix.T
        entries = (difference - difference * (gaps + gaps.T > 0)).data
    else:
        known = _weights(data) > 0
        entries = stored((matrix - matrix.T) * known * known.T)
    total = inner(entries, entries)
    return math.sqrt(total / (data.squared_norm or 1.0))


def check_symmetric(data: Data, cure: str = "", name: str = "data") -> None:
    """Refuse data whose asymmetry is more than single precision's rounding could explain."""
    if (size := asymmetry(data)) > 30 * epsilon(np.float32):
        if are_reordered(*data.labels):
            raise ValueError(f"{name} has its columns in another order than its rows. Reindex it.")
        raise ValueError(
            f"{name} is not symmetric: it differs from its transpose by {size:.2g} of its norm. "
            f"Use ({name} + {name}.T) / 2{cure}."
        )


def evened(data: Data, rank: int) -> Data:
    """Share each weight evenly with the mirrored entry. A symmetric product has the same loss."""
    if data.complete:
        return data
    if (gaps := _gaps(data)) is not None and not (gaps != gaps.T).sum():
        return data
    weights = _weights(data)
    if not (weights != weights.T).sum():
        return data
    even, weighted = (weights + weights.T) / 2, weights * data.matrix
    weighted = (weighted + weighted.T) / 2
    if scipy.sparse.issparse(even):
        values = even.tocsr(copy=True)
        values.data = weighted.tocsr()[values.tocoo().coords] / values.data
        return as_data(Observed(values), rank, even)
    weighted = weighted.toarray() if scipy.sparse.issparse(weighted) else weighted
    return as_data(weighted / np.where(even > 0, even, 1), rank, even)
