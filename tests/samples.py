"""What users bring: one small matrix in many containers, and matrices that are odd or unusable."""

import datetime
import io
import pickle

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import scipy.sparse

from helpers import planted

#: Square, symmetric, nonnegative and with zeros, so that every kind of problem takes it.
COUNTS = np.round(8 * planted(12, 12, noise=0.2))
COUNTS = COUNTS + COUNTS.T
COUNTS[COUNTS < 5] = 0


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def messy_csr(array):
    """Store each entry as two halves, zeros included, in reverse order with 64-bit indices."""
    m, n = array.shape
    indices = np.tile(np.arange(n, dtype=np.int64)[::-1], 2 * m)
    entries = np.tile(array[:, ::-1] / 2, 2).ravel()
    return scipy.sparse.csr_array((entries, indices, 2 * n * np.arange(m + 1)), shape=(m, n))


def contents(given):
    if isinstance(given, anndata.AnnData):
        given = given.X
    return pickle.dumps(given.to_dict() if isinstance(given, pd.DataFrame) else given)


CONTAINERS = {
    "list": np.ndarray.tolist,
    "uint8": lambda a: a.astype(np.uint8),
    "float16": lambda a: a.astype(np.float16),
    "big-endian": lambda a: a.astype(">f8"),
    "objects": lambda a: a.astype(object),
    "matrix": lambda a: a.view(np.matrix),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "read-only": read_only,
    "unmasked": np.ma.array,
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a).astype("Int64"),
    "sparse frame": lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 0)),
    "frame of objects": lambda a: pd.DataFrame(a).astype(object),
    "polars": lambda a: pl.DataFrame(a).cast(pl.Int16),
    "arrow": lambda a: pyarrow.table({f"c{j}": column for j, column in enumerate(a.T)}),
    "anndata": lambda a: anndata.AnnData(scipy.sparse.csr_matrix(a)),
    "csr matrix": scipy.sparse.csr_matrix,
    "uint8 coo": lambda a: scipy.sparse.coo_array(a.astype(np.uint8)),
    "messy csr": messy_csr,
    **{
        kind: getattr(scipy.sparse, f"{kind}_array") for kind in ["csc", "lil", "dok", "dia", "bsr"]
    },
}

HIDDEN = np.zeros(COUNTS.shape, bool)
HIDDEN[[1, 4, 2, 9], [4, 1, 9, 2]] = True
GAPPED = np.where(HIDDEN, np.nan, COUNTS)
#: Other ways to say what the NaNs of `GAPPED` say.
GAPS = {
    "masked": np.ma.array(np.where(HIDDEN, 99, COUNTS), mask=HIDDEN),
    "pd.NA": pd.DataFrame(GAPPED).astype("Int64"),
    "None": pd.DataFrame(np.where(HIDDEN, None, COUNTS)),
    "polars null": pl.DataFrame(GAPPED).fill_nan(None),
    "sparse frame of NaN": pd.DataFrame(GAPPED).astype(pd.SparseDtype(float, np.nan)),
    "sparse NaN": scipy.sparse.csr_array(GAPPED),
}

HOLLOW = COUNTS.copy()
HOLLOW[3] = HOLLOW[:, 3] = 0
UNKNOWN_LINE = COUNTS.copy()
UNKNOWN_LINE[3] = UNKNOWN_LINE[:, 3] = np.nan
#: Data and rank.
DEGENERATE = {
    "zero row and column": (HOLLOW, 3),
    "all zero": (0 * COUNTS, 3),
    "all zero, sparse": (scipy.sparse.csr_array((12, 12)), 3),
    "constant": (np.ones((12, 12)), 3),
    "one entry": ([[2.0]], 1),
    "rank one": (COUNTS, 1),
    "rank above the size": (COUNTS, 15),
}


def with_entry(value):
    data = COUNTS.astype(type(value))
    data[4, 2] = data[7, 1] = value
    return data


#: Data, and what its error must say. scikit-learn words some of them for the estimators.
UNUSABLE = [
    (with_entry(np.inf), r"2 infinite entries \(the first at row 4, column 2\)"),
    (scipy.sparse.csc_array(with_entry(-np.inf)), "2 infinite entries.*row 4, column 2"),
    (pd.DataFrame({"age": [1, 2], "height": [1, np.inf]}), "row 1, column 'height'"),
    (with_entry(1j), "[cC]omplex"),
    (np.empty((0, 3)), "empty|0 sample|no data"),
    (np.ones(3), "2-?D"),
    (np.ones((2, 2, 2)), "2-D|dim 3"),
    ([[1, 2], [3]], "rows of one length|inhomogeneous"),
    (pd.DataFrame({"age": [1, 2], "name": ["a", "b"]}), "column 'name'"),
    (pl.DataFrame({"age": [1, 2], "name": ["3", "4"]}), "column 'name'"),
    (pyarrow.table({"age": [1], "day": [datetime.date(2020, 1, 1)]}), "column 'day'"),
    (pl.LazyFrame({"age": [1, 2]}), "lazy"),
    (pd.read_csv(io.StringIO("id;a;b\nx;1;2\ny;3;4"), index_col=0), "sep=';'"),
    (pl.read_csv(io.StringIO("a\tb\n1\t2\n3\t4")), r"sep='\\t'"),
    (pd.DataFrame({"user": ["a", "b"], "item": [1, 2], "stars": [4, 5]}), "long table"),
    (np.full((3, 3), np.nan), "missing|no data"),
    (1e200 * COUNTS, "Rescale"),
]

LABELS = [f"item {i}" for i in range(len(COUNTS))]
TABLE = pd.DataFrame(COUNTS, LABELS, LABELS)


def exported(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv()), **{"index_col": 0} | options)


#: Exports of `TABLE`, and the column that the error must name; None for the clean result.
EXPORTS = {
    "labels": (exported(TABLE), None),
    "padded": (exported(TABLE.map(" {:g} ".format)), None),
    "nullable": (exported(TABLE, dtype_backend="numpy_nullable"), None),
    "categories": (TABLE.astype("category"), None),
    "labels as a column": (exported(TABLE, index_col=None), "Unnamed: 0"),
    "numbers as text": (exported(TABLE, dtype=str), "item 0"),
    "decimal commas": (exported(TABLE.map(lambda x: f"{x:.1f}".replace(".", ","))), "item 0"),
    "a stray word": (exported(TABLE.astype(object).mask(HIDDEN, "n.d.")), "item 1"),
    "a text column": (exported(TABLE.assign(note="ok")), "note"),
    "a date column": (TABLE.assign(day=pd.Timestamp("2020-01-01")), "day"),
}
#: `TABLE` with an empty row and an empty column at its end, as spreadsheets leave them.
WITH_EMPTY_LINES = exported(TABLE.reindex(index=[*LABELS, ""], columns=[*LABELS, ""]))
