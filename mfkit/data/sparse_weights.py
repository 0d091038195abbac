"""Weights that are one number at all but the stored entries."""

from typing import Any

import scipy.sparse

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
