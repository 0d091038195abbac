"""Data of three or more axes, which is held unfolded: as a matrix with a row for each slice."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mfkit.core.loss import Loss
from mfkit.data.base import Data
from mfkit.data.build import as_data_or_empty
from mfkit.data.intake.checks import is_dask
from mfkit.data.intake.observed import Observed
from mfkit.data.intake.tables import Table, coordinates, is_xarray
from mfkit.data.labels import Labels, compare_labels
from mfkit.support.arrays import Array
from mfkit.support.errors import ConflictError

# A sparse tensor of up to this many entries may be written out, if its loss or weights need that.
_MOST_VISITED = 3 * 10**7
# Up to this many fibres, an unfolding has a column for each. Beyond it, only for those with data.
_MOST_FIBRES = 10**5


class Unfolded(NamedTuple):
    """A tensor as a matrix. `fibres` and `remainder` are as in `KhatriRao`."""

    data: Data
    fibres: tuple[Array, ...] | None = None
    remainder: bool = False

    def along(self, axis: int, shape: Sequence[int], loss: Loss) -> "Unfolded":
        """Given the unfolding along the first axis, return that along another."""
        values, weights = self.data.as_given()
        if not scipy.sparse.issparse(values):
            weights = (
                None if weights is None else np.broadcast_to(weights, values.shape).reshape(shape)
            )
            return _dense(values.reshape(shape), weights, axis, "data", None)
        rows, columns = (entries := values.tocoo()).coords
        rest = (
            np.unravel_index(columns, shape[1:])
            if self.fibres is None
            else [x[columns] for x in self.fibres]
        )
        numbers = entries.data, None if weights is None else weights.data
        return _sparse(
            numbers, [rows, *rest], shape, axis, self.data.lists_entries, loss, "data", None
        )


def as_tensor(
    name: str, given: Any, weights: Any, loss: Loss
) -> tuple[Unfolded, tuple[int, ...], list[Any]]:
    """Check a tensor, and return its unfolding along the first axis, its shape and its labels."""
    if is_dask(given) or is_dask(weights):
        raise TypeError(
            f"{name} or its weights are on Dask, which CP does not take. Compute them first."
        )
    observed, labels = isinstance(given, Observed), coordinates(given) if is_xarray(given) else None
    values = given.sparse if observed else given.data if labels else given
    if is_xarray(weights) and labels:
        for dimension, own in zip(weights.dims, coordinates(weights), strict=True):
            compare_labels(
                "weights",
                f"the labels of {dimension!r}",
                own,
                name,
                labels[given.dims.index(dimension)],
            )
        weights = weights.broadcast_like(given).transpose(*given.dims).data
    if not scipy.sparse.issparse(values):
        values = (
            np.ma.filled(values * 1.0, np.nan) if np.ma.is_masked(values) else np.asarray(values)
        )
    if len(shape := values.shape) < 3 or 0 in shape:
        raise ValueError(
            f"{name} must have three or more axes, none empty, but its shape is {shape}."
        )
    labels = labels or [None] * len(shape)
    if scipy.sparse.issparse(values):
        skips_zeros = observed or loss.is_squared or loss.slope_at_zero
        if skips_zeros and weights is None:
            numbers = values.data, None
            return (
                _sparse(numbers, values.coords, shape, 0, observed, loss, name, labels[0]),
                shape,
                labels,
            )
        if math.prod(shape) > _MOST_VISITED:
            raise ConflictError(
                f"{'weights' if skips_zeros else repr(loss)} would need a visit to each of the "
                f"{math.prod(shape):,} entries of {name}. Only the squared and Kullback-Leibler "
                "losses, without weights, can skip a sparse tensor's zeros."
            )
        known, values = values.coords, values.toarray() * 1.0
        if observed:
            known_values, values[:] = values[known], np.nan
            values[known] = known_values
    return _dense(values, weights, 0, name, labels[0]), shape, labels


def _dense(values: Array, weights: Any, axis: int, name: str, labels: Any) -> Unfolded:
    if weights is not None:
        shape = np.shape(weights)
        pairs = zip(shape, values.shape, strict=False)
        if len(shape) != values.ndim or any(own not in (1, size) for own, size in pairs):
            raise ValueError(f"weights of shape {shape} do not broadcast against {values.shape}.")
        weights = unfold(np.broadcast_to(weights, values.shape), axis)
    table = Table(unfold(values, axis), Labels(labels))
    return Unfolded(as_data_or_empty(table, 0, weights, name=name))


def unfold(array: Array, axis: int) -> Array:
    """Return the matrix that has a row for each slice along an axis."""
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


def _sparse(
    numbers: tuple[Array, Any],
    coords: Sequence[Array],
    shape: Sequence[int],
    axis: int,
    observed: bool,
    loss: Loss,
    name: str,
    labels: Any,
) -> Unfolded:
    """Unfold the entries, and any weights, that are listed at some coordinates."""
    sizes, rest = [*shape[:axis], *shape[axis + 1 :]], [*coords[:axis], *coords[axis + 1 :]]
    columns: Any
    fibres, remainder, width = None, False, math.prod(sizes)
    if width <= _MOST_FIBRES:
        columns = np.ravel_multi_index(rest, sizes)
    else:
        order = np.lexsort(rest[::-1])
        is_new = np.r_[True, np.any([np.diff(x[order]) for x in rest], axis=0)][: len(order)]
        columns = np.empty(len(order), np.intp)
        columns[order] = np.cumsum(is_new) - 1
        fibres = tuple(x[order][is_new] if len(order) else np.zeros(1, int) for x in rest)
        remainder = not observed and bool(loss.slope_at_zero)
        width = len(fibres[0]) + remainder
    values, weights = (
        None
        if x is None
        else scipy.sparse.coo_array((x, (coords[axis], columns)), (shape[axis], width))
        for x in numbers
    )
    table = Table(Observed(values) if observed else values, Labels(labels))
    return Unfolded(as_data_or_empty(table, 0, weights, name=name), fibres, remainder)
