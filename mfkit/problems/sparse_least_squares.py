"""Access to the sparse data of plain least squares, for solvers with kernels of their own."""

from dataclasses import dataclass
from typing import Any, Self

import scipy.sparse

from mfkit.core import Array, Point, Problem
from mfkit.core.discovery.matching import Trait, View
from mfkit.fits import LeastSquares
from mfkit.problems.views import Bilinear


@dataclass(frozen=True)
class SparseLeastSquares(View):
    """A view of a problem whose loss is ``½‖X − W @ H‖²``, for a sparse X in this process.

    A solver needs it only if its own kernel multiplies by the data. `of` makes one.

    Parameters
    ----------
    fit : LeastSquares
        The loss.
    sides : tuple of int
        For each of the two blocks, 0 if it is W and 1 if it is H.

    Examples
    --------
    >>> import scipy.sparse
    >>> from mfkit import Factorization
    >>> from mfkit.problems import SparseLeastSquares
    >>> data = scipy.sparse.random_array((6, 4), density=0.5, rng=0)
    >>> SparseLeastSquares.of(Factorization(data, 2)).lines(1).shape
    (4, 6)
    >>> print(SparseLeastSquares.of(Factorization(data.toarray(), 2)))
    None
    """

    fit: LeastSquares
    sides: tuple[int, int]

    traits = (Trait.LEAST_SQUARES,)

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """Return the view of a problem, or None if it has another loss.

        Parameters
        ----------
        problem : Problem
            Any problem. A subclass that changes the loss gets no view.
        """
        pair = problem.view(Bilinear) if problem._follows_terms else None
        if pair is None or not (isinstance(pair.fit, LeastSquares) and pair.fit.follows_loss):
            return None
        return cls(pair.fit, (0, 1)) if scipy.sparse.issparse(pair.fit.data.matrix) else None

    def lines(self, index: int) -> Any:
        """Return the data as a CSR array, with a row for each embedding of one block.

        Parameters
        ----------
        index : int
            The block.
        """
        data: Any = self.fit.data
        return data.transposed if self.sides[index] else data.matrix

    def note(self, point: Point, overlap: float, grams: tuple[Array, Array]) -> None:
        """Record what a solver has computed, so that the objective needs no product with X.

        Parameters
        ----------
        point : Point
            The point that the solver is about to return.
        overlap : float
            ``⟨X, W @ H⟩`` at that point.
        grams : tuple of ndarray of shape (rank, rank)
            The Gram matrix of each block.
        """
        self.fit.note(point.pick(*self.sides), overlap, [grams[index] for index in self.sides])
