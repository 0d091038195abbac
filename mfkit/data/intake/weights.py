"""Reading and checking what users pass as ``weights=``."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.entries import describe, stored
from mfkit.data.intake.checks import check_dask_layout, check_label_order, is_dask
from mfkit.data.intake.convert import as_complete, as_matrix, precision
from mfkit.data.intake.observed import Observed
from mfkit.data.intake.tables import Table, as_table
from mfkit.data.labels import Labels
from mfkit.data.sparse_weights import SparseWeights
from mfkit.support.arrays import Array

#: What may be wrong with a weight, in the order in which it is reported.
WEIGHT_FAULTS = "NaN or infinite", "negative"


def as_weights(given: Any, matrix: Any, labels: Labels, observed: bool = False) -> Any:
    """Return checked weights that broadcast against `matrix`, which has these `labels`.

    Of a Dask array only the shape and the dtype are checked here. Its entries are checked where its
    chunks are.
    """
    if isinstance(given, SparseWeights):
        listed = as_weights(given.stored, matrix, labels)
        _check_shape(listed, matrix, broadcasts=False)
        return SparseWeights(listed, given.elsewhere) if given.elsewhere else listed
    table = as_table("weights", given)
    if not isinstance(table.values, Observed) and np.ndim(table.values) != 2:
        raise ValueError(
            f"weights must have the data's shape {matrix.shape}, or be one column or one row "
            f"of it in 2-D; their shape is {np.shape(table.values)}."
        )
    if is_dask(table.values):
        check_dask_layout("weights", table.values)
        _check_shape(table.values, matrix, broadcasts=True)
        return table.values
    weights = as_complete("weights", _without_moot_gaps(table, matrix, observed)).values
    check_label_order("weights", table.labels, labels, (0, 1))
    _check_shape(weights, matrix, broadcasts=not scipy.sparse.issparse(weights))
    if (negative := stored(weights) < 0).any():
        raise ValueError(f"weights has {describe(weights, negative, 'negative', table.labels)}.")
    return weights.astype(precision(matrix), copy=False)


def _without_moot_gaps(table: Table, matrix: Any, observed: bool) -> Table:
    """Set to zero the weights that are NaN or infinite where the data is missing too."""
    if isinstance(table.values, Observed) or is_dask(matrix):
        return table
    weights = as_matrix("weights", table.values, 0)
    if scipy.sparse.issparse(weights) or not (faulty := ~np.isfinite(weights)).any():
        return Table(weights, table.labels)
    _check_shape(weights, matrix, broadcasts=True)
    everywhere = np.broadcast_to(faulty, matrix.shape)
    if not scipy.sparse.issparse(matrix):
        moot = np.isnan(matrix[everywhere]).all()
    elif observed:
        moot = np.isnan(matrix.data[everywhere[matrix.tocoo().coords]]).all()
    else:
        moot = np.isnan(matrix[np.nonzero(everywhere)]).all()
    return Table(np.where(faulty, 0, weights) if moot else weights, table.labels)


def _check_shape(weights: Any, matrix: Any, *, broadcasts: bool) -> None:
    spans = zip(weights.shape, matrix.shape, strict=True)
    if not all(own == size or (broadcasts and own == 1) for own, size in spans):
        raise ValueError(f"weights must have the data's shape {matrix.shape}, not {weights.shape}.")


def faulty_weights(weights: Any) -> Iterable[tuple[str, Array]]:
    """Pair each of `WEIGHT_FAULTS` with the mask of the stored weights that have it."""
    entries = stored(weights)
    return zip(WEIGHT_FAULTS, [~np.isfinite(entries), entries < 0], strict=True)


def weights_array(weights: Any) -> Any:
    """Return the sparse array inside `SparseWeights`, and any other weights as they are."""
    return weights.stored if isinstance(weights, SparseWeights) else weights
