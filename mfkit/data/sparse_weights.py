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
        Or a Dask array whose chunks are such.
    elsewhere : float
    """

    def __init__(self, stored: Any, elsewhere: float = 1.0) -> None:
        chunk = getattr(stored, "_meta", stored)  # a Dask array has an empty chunk as a sample
        if not scipy.sparse.issparse(chunk):
            raise TypeError(
                "SparseWeights takes a SciPy sparse matrix, or a Dask array with such chunks, "
                f"not {type(chunk).__name__}."
            )
        self.stored, self.shape = stored, stored.shape
        self.elsewhere = check_number("elsewhere", elsewhere)

    def __repr__(self) -> str:
        count = getattr(self.stored, "nnz", "some")  # Dask would have to read its chunks
        return f"SparseWeights(<{count} entries of {self.shape}>, {self.elsewhere})"
