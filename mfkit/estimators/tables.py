"""An estimator's input as one table, or as several that share their rows and may be absent."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mfkit.core.run.result import import_pandas
from mfkit.data.build import observed_if_sparse
from mfkit.data.intake.observed import Observed
from mfkit.data.intake.tables import as_table, is_pandas
from mfkit.data.labels import compare_labels
from mfkit.support.options import quote


class Form(NamedTuple):
    """What a fitted table was like, so that a new one can be checked, or made up as all missing."""

    width: int
    columns: Any
    is_frame: bool
    is_observed: bool
    is_sparse: bool
    dtype: Any
    #: The sizes of a tensor's further axes.
    depth: tuple[int, ...] = ()

    @classmethod
    def of(cls, name: str, table: Any) -> "Form":
        values, labels = as_table(name, table)
        observed = isinstance(values, Observed)
        single = getattr(getattr(values, "sparse", values), "dtype", None) == np.float32
        sparse = observed or scipy.sparse.issparse(values)
        frame = is_pandas(table, "DataFrame")
        return cls(
            values.shape[1],
            labels.columns,
            frame,
            observed,
            sparse,
            np.float32 if single else float,
            tuple(values.shape[2:]),
        )

    def missing(self, count: int, index: Any) -> Any:
        """Return a table of this form in which no entry is known."""
        if self.is_sparse:
            return Observed(
                scipy.sparse.coo_array((count, self.width, *self.depth), dtype=self.dtype)
            )
        blank: Any = np.full((count, self.width, *self.depth), np.nan, self.dtype)
        return (
            import_pandas("a frame").DataFrame(blank, index, self.columns)
            if self.is_frame
            else blank
        )

    def checked(self, name: str, table: Any) -> Any:
        """Return new rows of this table, after comparing their columns with the fitted ones."""
        values, labels = as_table(name, table)
        if values.shape[1] != self.width:
            raise ValueError(f"{name} has {values.shape[1]} columns, but had {self.width} in fit.")
        compare_labels(name, "its columns", labels.columns, "the fitted one", self.columns)
        return observed_if_sparse(table) if self.is_observed else table


def as_tables(X: Any) -> dict[Any, Any] | None:
    """Return a dict of tables, or a frame with two levels of columns, as a dict. Otherwise None."""
    if is_pandas(X, "DataFrame") and X.columns.nlevels == 2:
        X = {name: X[name] for name in X.columns.unique(0)}
    if not isinstance(X, Mapping) or scipy.sparse.issparse(X):
        return None
    tables = {
        name: as_matrix_like(f"the table {name!r}", x) for name, x in X.items() if x is not None
    }
    counts = {name: table.shape[0] for name, table in tables.items()}
    if len(set(counts.values())) != 1:
        raise ValueError(f"the tables must share their rows, but they have {counts or 'none'}.")
    return tables


def as_matrix_like(name: str, given: Any) -> Any:
    """Return what has a shape of two axes. A vector becomes one column."""
    given = given if hasattr(given, "shape") else np.asarray(given)
    if len(given.shape) == 1:
        return given.to_frame() if is_pandas(given, "Series") else np.asarray(given)[:, None]
    if len(given.shape) == 0:
        raise ValueError(f"{name} must be a table, not {given!r}.")
    return given


def completed(tables: dict[Any, Any], forms: dict[Any, Form]) -> dict[Any, Any]:
    """Check new rows of some fitted tables, and add each absent table as all missing."""
    if unknown := [name for name in tables if name not in forms]:
        raise ValueError(f"the table {unknown[0]!r} was not fitted. These were: {quote(forms)}.")
    count, index = rows_of(tables)
    return {
        name: form.checked(f"the table {name!r}", tables[name])
        if name in tables
        else form.missing(count, index)
        for name, form in forms.items()
    }


def rows_of(X: Any) -> tuple[int, Any]:
    """Return the number of rows of one table or of a dict of them, and their index if any."""
    tables = list(X.values()) if isinstance(X, dict) else [X]
    return tables[0].shape[0], next((x.index for x in tables if is_pandas(x, "DataFrame")), None)


def first_rows(X: Any, count: int) -> Any:
    """Return the first rows of one table, or of each in a dict."""
    if isinstance(X, dict):
        return {name: first_rows(table, count) for name, table in X.items()}
    if is_pandas(X, "DataFrame"):
        return X.iloc[:count]
    return (X.tocsr() if scipy.sparse.issparse(X) and X.ndim == 2 else X)[:count]
