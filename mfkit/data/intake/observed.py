"""The wrapper with which users say that a sparse matrix lists its known entries."""

from typing import Any, Self

import numpy as np
import scipy.sparse

from mfkit.data.intake.long_tables import pivot
from mfkit.data.intake.sparse import as_csr
from mfkit.data.labels import NO_LABELS, Labels


class Observed:
    """Sparse data of which only the stored entries are known. A stored zero is a known zero.

    Parameters
    ----------
    sparse : SciPy sparse matrix or array
        As in SciPy, duplicates are added up.

    Attributes
    ----------
    labels : (rows, columns)
        The ids that `from_frame` found, or None on each side.
    """

    labels: Labels = NO_LABELS

    def __init__(self, sparse: Any) -> None:
        if not scipy.sparse.issparse(sparse):
            raise TypeError(
                f"Observed takes a SciPy sparse matrix, not {type(sparse).__name__}. "
                "In a dense array, mark missing entries with NaN."
            )
        self.sparse, self.shape = sparse, sparse.shape

    @classmethod
    def from_frame(
        cls, frame: Any, row: Any, *, column: Any, value: Any = None, repeats: str = "refuse"
    ) -> Self:
        """Read a long table, which has a row id, a column id and a value on each line.

        Parameters
        ----------
        frame : pandas, polars or Arrow table
        row, column : str
            The names of the columns of ids. The ids may be of any type. They become the `labels`,
            in sorted order where they can be compared, and else in order of appearance.
        value : str, optional
            The name of the column of values, in which NaN is missing. Without it each line is 1.
        repeats : {"refuse", "last", "mean", "sum"}
            What to do with a pair of ids that is on several lines.

        Examples
        --------
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"user": ["bo", "al"], "film": [7, 9], "stars": [5, 3]})
        >>> Observed.from_frame(frame, row="user", column="film", value="stars").labels
        Labels(rows=['al', 'bo'], columns=[7, 9])
        """
        sparse, labels = pivot(frame, row, column, value, repeats)
        observed = cls(sparse)
        observed.labels = labels
        return observed

    def __getitem__(self, key: Any) -> "Observed":
        """Return some rows or columns, as cross-validation asks for them."""
        key = (
            tuple(slice(None) if k is ... else k for k in key) if isinstance(key, tuple) else (key,)
        )
        key = tuple([k] if isinstance(k, int | np.integer) else k for k in key)
        dtype = np.float32 if self.sparse.dtype == np.float32 else np.float64
        part = Observed(as_csr("Observed", self.sparse, dtype)[key])
        if self.labels != NO_LABELS and len(part.shape) == 2:
            part.labels = Labels(*map(_picked, self.labels, (*key, slice(None))))
        return part

    def __repr__(self) -> str:
        return f"Observed(<{self.sparse.nnz} entries of {self.shape}>)"


def _picked(labels: Any, key: Any) -> list[Any] | None:
    return None if labels is None else [labels[at] for at in np.arange(len(labels))[key].ravel()]
