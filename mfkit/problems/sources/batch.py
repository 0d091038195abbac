"""Several sources that are worked on at once, so that small ones do not each pay for Python."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from mfkit.core import Array, Evaluation, Model, Point, QuadraticModel
from mfkit.problems.sources.source import Local, Source
from mfkit.support.locks import cached_property

_T = TypeVar("_T")
Improve: TypeAlias = Callable[[Array, Array, Array, slice], Array]


@dataclass(frozen=True, eq=False)
class Stack:
    """The unknowns of a `Batch` of sources, with what has been computed from them.

    Nothing may write to its arrays.

    Parameters
    ----------
    shared : ndarray of shape (shared rank, n)
        The shared components.
    scores : ndarray of shape (sources, shared rank + unique rank, rows)
        Each source's scores. Those of a source with fewer rows end in zeros.
    unique : ndarray of shape (sources, unique rank, n)
        Each source's unique components.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.problems import Stack
    >>> stack = Stack(np.ones((2, 5)), scores=np.ones((10, 3, 8)), unique=np.ones((10, 1, 5)))
    >>> stack.components.shape
    (10, 3, 5)
    """

    shared: Array
    scores: Array
    unique: Array
    _memos: tuple[dict[Hashable, Any], dict[Hashable, Any]] = field(
        default_factory=lambda: ({}, {}), init=False, repr=False
    )

    @property
    def components(self) -> Array:
        """For each source, the shared components above its unique ones, in a new array."""
        rank, width = self.shared.shape
        components = np.empty((*self.scores.shape[:2], width), self.shared.dtype)
        components[:, :rank], components[:, rank:] = self.shared, self.unique
        return components

    def remember(self, key: Hashable, compute: Callable[[], _T], *, any_scores: bool = False) -> _T:
        """Return ``compute()``, which is called only once for each `key`.

        Parameters
        ----------
        key : hashable
            The name of what is computed.
        compute : callable
            Takes no arguments.
        any_scores : bool, default=False
            The answer does not depend on the scores, so `with_scores` keeps it.
        """
        memo = self._memos[any_scores]
        if key not in memo:
            memo[key] = compute()
        answer: _T = memo[key]
        return answer

    def with_scores(self, scores: Array) -> "Stack":
        """Return this stack with other scores.

        Parameters
        ----------
        scores : ndarray
            Of the shape of the present ones.
        """
        stack = Stack(self.shared, scores, self.unique)
        stack._memos[True].update(self._memos[True])
        return stack


class Batch:
    """Sources with one unique rank, whose unknowns are stacked along a first axis.

    ``problem.sites.visit_batches`` hands a solver each batch with its `Stack`. This class takes
    any loss and any data, and asks each source's fit in turn. For the squared loss, subclasses
    compute the same for all sources at once.

    Each loss counts with its source's weight. Near the present unknowns, it is stood for by a
    quadratic ``½⟨x, G x⟩ − ⟨b, x⟩`` for each column x of a source's scores or components. The
    quadratics of a batch are two new arrays of float64:

    - `gram`, of shape (sources, rank · (rank + 1) / 2, length), holds the lower triangle of each
      G, row by row. Its last axis has length 1 where all columns share one G.
    - `cross`, of shape (sources, rank, length), holds each b.

    Parameters
    ----------
    sources : sequence of Source
        They have one unique rank and one `l2`.

    Attributes
    ----------
    weights, squared_norms, known_shares : ndarray of shape (sources,)
        Each source's weight, the sum of the squares of its known entries, and their share.
    l2 : float
        The penalty on each source's own unknowns.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> problem = mfkit.HeterogeneousFactorization(np.ones((4, 6, 5)), 1, unique_rank=2)
    >>> point = problem.as_point(problem.random_factors(np.random.default_rng(0)))
    >>> def shapes(batch, stack):
    ...     return [x.shape for x in batch.component_quadratics(stack)]
    >>> problem.sites.visit_batches(shapes, point)
    [[(4, 6, 1), (4, 3, 5)]]
    """

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources, self.l2 = list(sources), sources[0].l2
        self.weights = np.array([source.weight for source in sources])
        self.squared_norms = np.array([source.fit.data.squared_norm for source in sources])
        self.known_shares = np.array([source.fit.data.known_share for source in sources])
        self._rows = [source.fit.data.shape[0] for source in sources]

    def stacked(self, shared: Array, locals_: Sequence[Local]) -> Stack:
        """Return the sources' unknowns as a stack.

        Parameters
        ----------
        shared : ndarray of shape (shared rank, n)
            The shared components.
        locals_ : sequence of Local
            The unknowns of each source.
        """
        scores, unique = zip(*locals_, strict=True)
        return Stack(shared, self._padded(scores), np.array(unique))

    def unstacked(self, stack: Stack) -> list[Local]:
        """Return the unknowns of each source.

        Parameters
        ----------
        stack : Stack
            The unknowns of this batch.
        """
        return list(map(Local, self._unpadded(stack.scores), stack.unique))

    def measure(self, stack: Stack) -> Evaluation:
        """Return the sum over the sources of what `Source.measure` gives.

        Parameters
        ----------
        stack : Stack
            The unknowns of this batch.
        """
        losses, squared_errors, resolutions = self._measures(stack)
        objective = self.weights @ losses
        if self.l2:
            objective += self.l2 / 2 * sum(inners(x, x).sum() for x in (stack.scores, stack.unique))
        totals = objective, squared_errors.sum(), self.weights @ resolutions
        return Evaluation(*map(float, totals))

    def gradients(self, stack: Stack) -> tuple[Array, Array]:
        """Return the gradients of each source's loss, without the penalty.

        Parameters
        ----------
        stack : Stack
            The unknowns of this batch.

        Returns
        -------
        by_scores, by_components : ndarray
            New arrays of float64, shaped like ``stack.scores`` and ``stack.components``.
        """
        by_scores, by_components = self._gradients(stack)
        return self._weighted(by_scores), self._weighted(by_components)

    def component_quadratics(self, stack: Stack) -> tuple[Array, Array]:
        """Return the quadratics of each source's components, the shared ones first.

        Parameters
        ----------
        stack : Stack
            The unknowns of this batch.

        Returns
        -------
        gram, cross : ndarray
            As the class describes them.
        """
        gram, cross = self._component_quadratics(stack)
        return self._weighted(gram), self._weighted(cross)

    def improved_scores(self, stack: Stack, improve: Improve) -> Stack:
        """Return `stack` with the scores that `improve` makes of their quadratics.

        Parameters
        ----------
        stack : Stack
            The unknowns of this batch.
        improve : callable
            ``improve(gram, cross, scores, members)`` returns new scores for the sources in the
            slice `members`. To save memory, it may be called on strips of one source's rows.
        """

        def improve_strip(i: int, scores: Array, quadratic: QuadraticModel, strip: slice) -> Array:
            arrays, weight = (_lower_triangles(quadratic), quadratic.cross), self.weights[i]
            gram, cross = (np.multiply(weight, x[None], dtype=float, order="C") for x in arrays)
            improved = improve(gram, cross, scores[None, :, strip], slice(i, i + 1))
            return np.asarray(improved[0], scores.dtype)

        pairs = enumerate(zip(self._models(stack, 0), self._unpadded(stack.scores), strict=True))
        scores = [model.by_columns(x, partial(improve_strip, i, x)) for i, (model, x) in pairs]
        return stack.with_scores(self._padded(scores))

    def _measures(self, stack: Stack) -> tuple[Array, Array, Array]:
        """Return each source's loss, squared error and resolution, without its weight."""
        pairs = zip(self.sources, self._points(stack), strict=True)
        losses, errors, resolutions = np.array([s.fit.measure(point) for s, point in pairs]).T
        sizes = np.where(self.squared_norms, self.squared_norms, 1.0)
        return losses, errors**2 * sizes, resolutions

    def _gradients(self, stack: Stack) -> tuple[Array, Array]:
        def of(side: int) -> list[Array]:
            pairs = zip(self._models(stack, side), self._points(stack), strict=True)
            return [model.gradient(point[side]) for model, point in pairs]

        return self._padded(of(0)), np.array(of(1))

    def _component_quadratics(self, stack: Stack) -> tuple[Array, Array]:
        pairs = zip(self._models(stack, 1), self._points(stack), strict=True)
        quadratics = [model.quadratic(point[1]) for model, point in pairs]
        grams = np.broadcast_arrays(*map(_lower_triangles, quadratics))
        return np.array(grams), np.array([quadratic.cross for quadratic in quadratics])

    def _models(self, stack: Stack, side: int) -> list[Model]:
        pairs = zip(self.sources, self._points(stack), strict=True)
        return [source.fit.model(point, side) for source, point in pairs]

    def _points(self, stack: Stack) -> list[Point]:
        """Return each source's point of two blocks, which remembers its products with the data."""

        def join() -> list[Point]:
            rights = stack.remember(
                "right blocks", lambda: [Point([x]) for x in stack.components], any_scores=True
            )
            pairs = zip(self._unpadded(stack.scores), rights, strict=True)
            return [Point.joined([(Point([scores]), 0), (right, 0)]) for scores, right in pairs]

        return stack.remember("points", join)

    @cached_property
    def _is_weighted(self) -> bool:
        return bool((self.weights != 1).any())

    def _weighted(self, stacked: Array) -> Array:
        """Multiply each source's part of an array, which may be overwritten, by its weight."""
        stacked = np.ascontiguousarray(stacked, np.float64)
        if self._is_weighted:
            stacked *= self.weights[:, None, None]
        return stacked

    def _padded(self, arrays: Sequence[Array]) -> Array:
        """Stack arrays that have a column for each row of their source, with zeros at the end."""
        if min(self._rows) == max(self._rows):
            return np.array(arrays)
        stacked = np.zeros((len(arrays), len(arrays[0]), max(self._rows)), arrays[0].dtype)
        for place, array in zip(stacked, arrays, strict=True):
            place[:, : array.shape[1]] = array
        return stacked

    def _unpadded(self, stacked: Array) -> list[Array]:
        if min(self._rows) == max(self._rows):
            return list(stacked)
        pairs = zip(stacked, self._rows, strict=True)
        return [np.ascontiguousarray(array[:, :rows]) for array, rows in pairs]


def inners(a: Array, b: Array) -> Array:
    """Return the inner product of each pair of stacked matrices, summed in float64."""
    if a.dtype == b.dtype == np.float64:
        return np.asarray(np.vecdot(a.reshape(len(a), -1), b.reshape(len(b), -1)))
    return np.asarray(np.einsum("sij,sij->s", a, b, dtype=np.float64))


@cache
def triangle(rank: int) -> tuple[Array, Array]:
    """Return the rows and the columns of a lower triangle's entries, row by row."""
    return np.tril_indices(rank)


def _lower_triangles(quadratic: QuadraticModel) -> Array:
    """Return the lower triangle of each Gram matrix, as a column."""
    rank = len(quadratic.cross)
    return np.asarray(quadratic.gram.reshape(-1, rank, rank)[:, *triangle(rank)].T)
