"""A block model of counts, written out over the entries that are not zero."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mfkit.support.arrays import Array


class Counts(NamedTuple):
    """A Kullback-Leibler or negative binomial loss of a block x, as `Model.counts` returns it.

    `values` is a CSR array with a row for each column of x, and the mean of its entry (j, i) is
    ``scales[j] · other[:, i] @ x[:, j] + offsets``. `rising` is the positive part of the gradient
    at x or, if there are dispersions, the part of the counts that are 0. `weights`, `dispersions`
    and `offsets` have a number for each stored entry. Each of those is None where it is 1, infinite
    or 0. `quadratic` holds the Gram matrices and the cross term of any other terms.
    """

    values: Any
    other: Array
    rising: Array
    weights: Array | None = None
    dispersions: Array | None = None
    offsets: Array | None = None
    scales: Array | None = None
    quadratic: tuple[Array, Array] | None = None

    def means(self, x: Array) -> Array:
        """Return the mean of each stored entry at `x`, without `offsets`."""
        lines = np.repeat(np.arange(x.shape[1]), np.diff(self.values.indptr))
        x = x if self.scales is None else x * self.scales
        means = np.zeros(len(lines), np.result_type(x, self.other))
        for k in np.flatnonzero(x.any(axis=1)):
            means += x[k, lines] * self.other[k, self.values.indices]
        return means


def summed_counts(parts: Sequence[tuple[float, Counts]]) -> Counts | None:
    """Return a weighted sum of losses as one, or None if their kinds or their scales differ."""
    (weight, first), *others = parts
    if not others and weight == 1:
        return first
    kinds = {each.dispersions is None for _, each in parts}
    if len(kinds) > 1 or (others and any(each.scales is not None for _, each in parts)):
        return None

    def joined(name: str, usual: float, weighted: bool = False) -> Array | None:
        if not weighted and all(getattr(each, name) is None for _, each in parts):
            return None
        pieces = []
        for share, part in parts:
            own = getattr(part, name)
            own = np.full_like(part.values.data, usual) if own is None else own
            pieces.append(share * own if weighted else own)
        return np.concatenate(pieces)[order]

    # The joined matrix stores its entries line by line, and within a line part by part.
    lines = [np.repeat(np.arange(x.values.shape[0]), np.diff(x.values.indptr)) for _, x in parts]
    order = np.argsort(np.concatenate(lines), kind="stable")
    return Counts(
        scipy.sparse.hstack([each.values for _, each in parts], format="csr"),
        np.hstack([each.other for _, each in parts]),
        np.sum([weight * each.rising for weight, each in parts], axis=0),
        joined("weights", 1.0, weighted=True),
        joined("dispersions", 1e30),
        joined("offsets", 0.0),
        first.scales,
    )
