"""The wrapper with which users say that a sparse matrix lists its known entries."""

from typing import Any

import scipy.sparse


class Observed:
    """Sparse data of which only the stored entries are known. A stored zero is a known zero.

    Parameters
    ----------
    sparse : SciPy sparse matrix or array
        As in SciPy, duplicates are added up.
    """

    def __init__(self, sparse: Any) -> None:
        if not scipy.sparse.issparse(sparse):
            raise TypeError(
                f"Observed takes a SciPy sparse matrix, not {type(sparse).__name__}. "
                "In a dense array, mark missing entries with NaN."
            )
        self.sparse, self.shape = sparse, sparse.shape

    def __repr__(self) -> str:
        return f"Observed(<{self.sparse.nnz} entries of {self.shape}>)"
