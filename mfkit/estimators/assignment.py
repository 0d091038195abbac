"""Explain each row of some data by a few rows of a known dictionary."""

import math
from typing import Any

import numpy as np

from mfkit.core import Alternating, Array, Point, Role, checks_keywords, epsilon, for_role
from mfkit.core.loss import as_loss
from mfkit.core.run.result import Result, uninterrupted
from mfkit.core.run.solve import solve
from mfkit.data import Data, as_data, as_dense
from mfkit.data.build import as_arguments, as_data_or_empty, in_precision
from mfkit.data.entries import describe
from mfkit.data.intake.observed import Observed
from mfkit.data.intake.tables import Table, as_table, is_pandas
from mfkit.data.labels import NO_LABELS, Labels, are_positions
from mfkit.estimators.coding import coding_problem, encode
from mfkit.fits.entrywise import EntrywiseFit
from mfkit.problems import Factorization
from mfkit.regularizers import L0, NonNegative
from mfkit.support.errors import Topic, expecting, warn


@checks_keywords
def assign(data: Any, dictionary: Any, *, loss: Any = "kullback-leibler") -> Any:
    """Return each row's nonnegative coefficients on as few of the dictionary's rows as explain it.

    A plain nonnegative fit uses spare rows of the dictionary to fit noise. Here each one that is
    used costs ``log(k + 1) + 1`` times the noise, after the risk inflation criterion: about what
    the best of k useless rows would gain by chance. The noise is each data row's own scatter about
    the plain fit, so units do not matter.

    Parameters
    ----------
    data : matrix of shape (m, n)
        In any form that `Factorization` takes, but for Dask. Such as a tumour's mutation counts in
        each row.
    dictionary : matrix of shape (k, n)
        Such as a catalogue of signatures. Where both have labels, columns are matched by label.
    loss : str, Loss or callable, default="kullback-leibler"
        As for `Factorization`. It should be zero for a perfect fit.

    Returns
    -------
    ndarray of shape (m, k), or a pandas DataFrame if either argument has labels
        The coefficients, in the dictionary's order. If its rows sum to 1, they are counts.

    References
    ----------
    Foster and George, "The risk inflation criterion for multiple regression", Annals of
    Statistics, 1994.

    Examples
    --------
    >>> from mfkit import assign
    >>> assign([[40, 40, 0, 0]], [[0.5, 0.5, 0, 0], [0, 0.5, 0.5, 0], [0, 0, 0, 1]]).round()
    array([[80.,  0.,  0.]])
    """
    if isinstance(dictionary, Result):
        raise TypeError("dictionary must be a matrix. For a result, pass result.labelled().right.")
    given, table = as_data(data, 1), as_table("dictionary", dictionary)
    if not given.local:
        raise TypeError("data is a Dask array, which assign does not take. Compute it first.")
    entries = as_dense("dictionary", table, np.dtype(float))
    if entries.min() < 0 and as_loss(loss).positive:
        found = describe(entries, entries < 0, "negative", table.labels)
        raise ValueError(f"dictionary has {found}, which this loss cannot take. Clip it at zero.")
    entries = entries[:, _column_order(given, entries.shape, table.labels)]
    wide, entries = _on_covered_columns(in_precision(given, np.dtype(float)), entries, given.labels)
    coefficients = _select(wide, entries, loss).astype(given.dtype)
    framed = is_pandas(data, "DataFrame") or is_pandas(dictionary, "DataFrame")
    if not framed and given.labels == table.labels == NO_LABELS:
        return coefficients
    import pandas

    return pandas.DataFrame(
        coefficients,
        data.index if is_pandas(data, "DataFrame") else given.labels.rows,
        dictionary.index if is_pandas(dictionary, "DataFrame") else table.labels.rows,
    )


def _on_covered_columns(data: Data, dictionary: Array, labels: Labels) -> tuple[Data, Array]:
    """Leave out the columns in which the whole dictionary is zero, since nothing can fit those."""
    is_covered = dictionary.any(axis=0)
    if is_covered.all() or not is_covered.any():
        return data, dictionary
    lost = [j for j in np.flatnonzero(~is_covered) if abs(data.matrix[:, [j]]).sum()]
    if lost:
        warn(
            f"no row of dictionary covers {len(lost)} of the columns of data (the first is "
            f"{labels.of(1, int(lost[0]))!r}), so their entries are left out."
        )
    covered = np.flatnonzero(is_covered)
    values = data.as_given()[0][:, covered]
    kept = Table(Observed(values) if data.lists_entries else values, Labels(labels.rows))
    return as_data_or_empty(kept, 0), dictionary[:, covered]


def _column_order(data: Data, shape: tuple[int, ...], labels: Labels) -> Any:
    """Return where each of the data's columns is in the dictionary."""
    wanted, own = data.labels.columns, labels.columns
    turned = " Transpose it: each of its signatures or spectra must be a row."
    same_rows = not are_positions(labels.rows) and set(labels.rows or ()) == set(
        data.labels.rows or ()
    )
    if same_rows and wanted and own and set(wanted).isdisjoint(own):
        raise ValueError(
            "data and dictionary share their rows' labels, and not their columns'. Transpose both: "
            "each sample, and each signature or spectrum, must be a row."
        )
    if (
        wanted is None
        or own is None
        or list(wanted) == list(own)
        or (set(wanted) != set(own) and (are_positions(wanted) or are_positions(own)))
    ):
        if shape[1] != data.shape[1]:
            raise ValueError(
                f"dictionary has {shape[1]} columns, but data has {data.shape[1]}."
                + turned * (shape[0] == data.shape[1])
            )
        return slice(None)
    places = {label: at for at, label in enumerate(own)}
    if len(places) < len(own) or len(set(wanted)) < len(wanted):
        raise ValueError("the columns of data and dictionary cannot be matched: a label repeats.")
    for name, other, lacking in [
        ("dictionary", "data", [label for label in wanted if label not in places]),
        ("data", "dictionary", sorted(places.keys() - set(wanted), key=places.__getitem__)),
    ]:
        if lacking:
            raise ValueError(
                f"{name} lacks {len(lacking)} of the columns of {other} (the first is "
                f"{lacking[0]!r})." + turned * (set(wanted) == set(labels.rows or ()))
            )
    return [places[label] for label in wanted]


def _select(data: Data, entries: Array, loss: Any) -> Array:
    """Return the coefficients that minimise each row's loss over its noise, plus an L0 penalty."""
    plain = coding_problem(data, entries, NonNegative(), loss=loss)
    if len(entries) > data.shape[1]:  # exact solves would be singular, and could take minutes
        with expecting(Topic.ANY):
            start = plain.as_point(uninterrupted(solve(plain, seed=0, tol=1e-7)).factors)
    else:
        start = plain.as_point(encode(plain).factors)
    regularizer = NonNegative() + L0(math.log(len(entries) + 1) + 1)
    weights = 1 / _noise(plain, start)[:, None]
    with expecting(Topic.EMPTY_LINES):  # the plain fit has warned
        values = as_arguments(data)[0]
        problem = coding_problem(values, entries, regularizer, loss=loss, weights=weights)
    return np.asarray(encode(problem, start, Alternating(for_role(Role.SELECTION)())).factors.left)


def _noise(problem: Factorization, point: Point) -> Array:
    """Return each row's deviance over its degrees of freedom, which is 1 for Poisson counts."""
    data, x = problem.data, point[0]
    model = problem.loss_model(point, 0)
    # The block model of least squares leaves out each row's squared norm, so sum the loss itself.
    losses = EntrywiseFit(data, problem.fit.loss).model(point, 0).column_values(x)
    size = np.abs(np.sum(x * model.hessian_product(x, x), axis=0))
    freedom = np.maximum(data.known_counts(0) - np.count_nonzero(x, axis=0), 1)
    noise = np.maximum(2 * losses / freedom, epsilon(x.dtype) ** 0.6 * size)
    return np.where(noise > 0, noise, noise.max() or 1.0)
