"""The wrapper with which users say that a sparse matrix lists its known entries."""

from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.intake.sparse import as_csr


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

    def __getitem__(self, key: Any) -> "Observed":
        """Return some rows or columns, as cross-validation asks for them."""
        key = (
            tuple(slice(None) if k is ... else k for k in key) if isinstance(key, tuple) else (key,)
        )
        key = tuple([k] if isinstance(k, int | np.integer) else k for k in key)
        dtype = np.float32 if self.sparse.dtype == np.float32 else np.float64
        return Observed(as_csr("Observed", self.sparse, dtype)[key])

    def __repr__(self) -> str:
        return f"Observed(<{self.sparse.nnz} entries of {self.shape}>)"
