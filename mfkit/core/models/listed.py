"""A block model written out as least squares over a list of entries."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mfkit.support.arrays import Array


class Listed(NamedTuple):
    """A block model as least squares over listed entries, which `Model.listed` returns.

    The function of the block x is::

        ½ Σ weight · (value − ⟨x[:, j], other[:, i]⟩)² + shared/2 · ‖other.T @ x‖² − ⟨cross, x⟩

    where the sum runs over the stored entries (j, i) of `values`.

    Parameters
    ----------
    values : scipy.sparse.csr_array of shape (length, other length)
        The entries to fit, with a row for each column of the block.
    weights : ndarray or None
        The weight of each stored entry, in the order of ``values.data``. None means ones.
    other : ndarray of shape (rank, other length)
        The block that this one is multiplied by.
    whole : ndarray of shape (rank, length)
        The block's current value, with any known components.
    free : ndarray of int
        The indices of the components that are unknown.
    shared : float, default=0.0
        A weight that every entry has, whether it is listed or not.
    cross : ndarray of shape (rank, length), default=None
        The linear term. None means zero.

    Examples
    --------
    >>> import numpy as np, scipy.sparse
    >>> from mfkit.core import Listed
    >>> values = scipy.sparse.csr_array([[5.0, 0, 0], [0, 3, 4]])
    >>> Listed(values, None, np.ones((1, 3)), np.zeros((1, 2)), np.arange(1)).values.nnz
    3
    """

    values: Any
    weights: Array | None
    other: Array
    whole: Array
    free: Array
    shared: float = 0.0
    cross: Array | None = None


def weighted_plus_quadratic(listed: Listed, weight: float, gram: Array, cross: Array) -> Listed:
    """Return ``weight · listed + ½⟨x, gram @ x⟩ − ⟨cross, x⟩``, for the free components x."""
    values, dtype = listed.values, listed.whole.dtype
    weights = weight * (np.ones_like(values.data) if listed.weights is None else listed.weights)
    # Each eigenvector of the Gram matrix becomes one more entry of every column, of value zero.
    # `shared` weighs those entries too, so their own weights make up for it.
    spectrum, vectors = np.linalg.eigh(gram)
    roots = np.zeros((len(listed.whole), len(gram)), dtype)
    roots[listed.free] = vectors * np.sqrt(np.maximum(spectrum, 0))
    (length, width), count, shared = values.shape, len(gram), weight * listed.shared
    ends, new = np.repeat(values.indptr[1:], count), np.tile(width + np.arange(count), length)
    starts = values.indptr + count * np.arange(length + 1, dtype=values.indptr.dtype)
    arrays = np.insert(values.data, ends, 0), np.insert(values.indices, ends, new), starts
    linear = np.zeros_like(listed.whole) if listed.cross is None else weight * listed.cross
    linear[listed.free] += cross
    return listed._replace(
        values=scipy.sparse.csr_array(arrays, (length, width + count)),
        weights=np.insert(weights, ends, 1 - shared),
        other=np.hstack([listed.other, roots]),
        shared=shared,
        cross=linear,
    )
