"""A sum of terms as a function of all blocks at once, to second order (Gauss and Newton)."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core.models.model import Model, QuadraticModel
from mfkit.core.point import Point
from mfkit.problems.terms.block_models import linear_map
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.operands import Diagonal, Operator
from mfkit.support.arrays import Array, epsilon

# If a side's Gram matrices hold more numbers than this, they are cut down to their diagonals and
# to the part that known arrays give.
_MOST_WHOLE = 3e5
# A side that would take more numbers or multiply-adds than these to assemble gives only a diagonal.
_MOST_NUMBERS, _MOST_WORK = 2e7, 4e8


class Linearized:
    """The terms with each model replaced by its tangent at `point`."""

    def __init__(self, terms: Sequence[FittedTerm], point: Point) -> None:
        self._terms, self._point = terms, point
        #: For each term and each of its sides, the derivative by each block.
        self._maps = [
            {at: {i: linear_map(side, point, i) for i in side.indices} for at, side in sides}
            for sides in (term.layout.sides.items() for term in terms)
        ]
        self._edges = list(itertools.accumulate((x.size for x in point.values), initial=0))

    def gradient(self) -> Point:
        """Return the gradient of the terms."""
        return self._pulled_back(term.side_gradients(self._point) for term in self._terms)

    def product(self, direction: Point) -> Point:
        """Return the Gauss-Newton matrix times a direction."""

        def of_sides(term: FittedTerm, maps: dict[int, dict[int, Any]]) -> Sequence[Array]:
            moves = {
                at: np.zeros(x.shape, direction[0].dtype) for at, x in term.layout.sides.items()
            }
            for at, move in moves.items():
                move += sum(linear.forward(direction[index]) for index, linear in maps[at].items())
            return term.gauss_newton(self._point, moves)

        return self._pulled_back(map(of_sides, self._terms, self._maps))

    def _pulled_back(self, of_sides: Iterable[Sequence[Array]]) -> Point:
        totals = [np.zeros(x.shape) for x in self._point.values]
        for term, maps, arrays in zip(self._terms, self._maps, of_sides, strict=True):
            for at, own in maps.items():
                for index, linear in own.items():
                    totals[index] += term.weight * linear.backward(arrays[at]).astype(np.float64)
        return Point(totals)

    def curvature(self) -> Any:
        """Return a sparse matrix, over the flattened blocks, to precondition `product` with.

        It leaves out what couples the two sides of a product, and keeps all that is linear: ties,
        smoothing, and the covariances of known arrays.
        """
        parts = []
        for whole in self._terms:
            for term, at, side in whole.linear_sides():
                maps = {index: linear_map(side, self._point, index) for index in side.indices}
                own = self._of_side(self._side_curvature(term, at), maps)
                parts += [(term.weight * part).tocoo() for part in own]
        entries = np.concatenate([part.data for part in parts])
        rows, columns = np.hstack([part.coords for part in parts])
        return scipy.sparse.csr_array((entries, (rows, columns)), parts[0].shape)

    def _side_curvature(self, term: FittedTerm, at: int) -> Any:
        """Return the curvature of a term's loss in the flattened entries of one side."""
        if at == 2:
            return scipy.sparse.diags_array(term.entry_curvatures(self._point).ravel(), dtype=float)
        (rank, length), known = term.layout.sides[at].shape, ~term.layout.sides[1 - at].unknown_rows
        kept = np.eye(rank, dtype=bool) | (rank**2 * length <= _MOST_WHOLE)
        if known.sum() ** 2 * length <= _MOST_NUMBERS:
            kept |= np.outer(known, known)
        pair, (rows, columns) = term.layout.pair(self._point), np.nonzero(kept)
        entries = _gram_entries(term.fit_at(self._point).model(pair, at), pair[at], rows, columns)
        entries[:, rows == columns] *= 1 + 8 * epsilon(pair[at].dtype)  # above their rounding error
        places = ((each * length + np.arange(length)[:, None]).ravel() for each in (rows, columns))
        matrix = scipy.sparse.csr_array((entries.ravel(), tuple(places)), (rank * length,) * 2)
        matrix.eliminate_zeros()
        return matrix

    def _of_side(self, curvature: Any, maps: dict[int, Any]) -> Iterator[Any]:
        """Pull the curvature of a side back to the blocks."""
        size, shape, places = self._edges[-1], next(iter(maps.values())).shape, []
        for index, linear in maps.items():
            numbers: Array = np.arange(*self._edges[index : index + 2]).reshape(
                self._point[index].shape
            )
            for rows, coefficient, before, transposed, after in linear.places:
                own = numbers.T if transposed else numbers
                left, right = _sparse_chain(before, len(own)), _sparse_chain(after, own.shape[1])
                places.append((rows, coefficient * left, right.T, own.ravel()))
        spread = sum(left.nnz * right.nnz for _, left, right, _ in places) / curvature.shape[0]
        if spread * curvature.nnz > _MOST_NUMBERS or spread**2 * curvature.nnz > _MOST_WORK:
            diagonal = curvature.diagonal().reshape(shape)
            for rows, left, right, numbers in places:
                entries = (left.power(2).T @ diagonal[rows] @ right.power(2)).ravel()
                yield scipy.sparse.coo_array((entries, (numbers, numbers)), (size, size))
            return
        jacobian = scipy.sparse.csr_array((curvature.shape[0], size))
        for rows, left, right, numbers in places:
            own = scipy.sparse.kron(left, right, format="coo")
            where = own.coords[0] + rows.start * shape[1], numbers[own.coords[1]]
            jacobian += scipy.sparse.csr_array((own.data, where), jacobian.shape)
        yield jacobian.T @ (curvature @ jacobian)


def _gram_entries(model: Model, x: Array, rows: Array, columns: Array) -> Array:
    """Return, for each column of a block, some entries of its Gram matrix."""
    entries = np.empty((x.shape[1], len(rows)))

    def note(strip: QuadraticModel, at: slice) -> Array:
        entries[at] = strip.gram[..., rows, columns]
        return x[:, at]

    model.by_columns(x, note)
    return entries


def _sparse_chain(operators: Sequence[Operator], size: int) -> Any:
    """Return the product of some matrices as a sparse one, or the identity if there are none."""
    matrices = [
        scipy.sparse.diags_array(x.entries) if isinstance(x, Diagonal) else x.matrix
        for x in operators
    ]
    product = functools.reduce(lambda a, b: a @ b, matrices or [scipy.sparse.eye_array(size)])
    return scipy.sparse.csr_array(product, dtype=float)
