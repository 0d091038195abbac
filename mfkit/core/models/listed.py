"""A block model written out as least squares over a list of entries."""

from typing import Any, NamedTuple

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
