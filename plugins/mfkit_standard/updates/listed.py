"""Conjugate gradients on each column, for least squares over listed entries."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.compiled import (
    Width,
    add_scaled,
    aligned,
    dot,
    inline,
    kernel,
    lanes,
    load,
    prefetch,
    store,
    zeros,
)
from mfkit.core import (
    Array,
    Block,
    Listed,
    Model,
    Problem,
    Update,
    check_count,
    check_number,
    map_shards,
    split,
)
from mfkit_standard.updates.anls import ANLS

# Below this many multiply-adds for all Gram matrices, exact solves are the cheaper way.
_LEAST_WORK = 10**7
# Embeddings are fetched this many entries before they are needed.
_AHEAD = 12
# This many embeddings stay in the first-level cache between their two uses.
_BATCH = 32


@dataclass(frozen=True, kw_only=True, repr=False)
class ListedConjugateGradient(Update):
    """Take a few conjugate gradient steps on each embedding, for completion under `L2`.

    With missing entries, each embedding has a Gram matrix of its own. These steps visit its known
    entries and never form that matrix. Their preconditioner is the Gram matrix that the embedding
    would have if its entries were spread evenly. A block model that is small, or that does not
    list its entries, is solved exactly instead.

    Parameters
    ----------
    steps : int, default=3
        The largest number of steps.
    enough : float, default=0.02
        An embedding is done once its gradient has shrunk to this fraction of its first length.

    References
    ----------
    G. Takács, I. Pilászy and D. Tikk. Applications of the conjugate gradient method for implicit
    feedback collaborative filtering. ACM Conference on Recommender Systems, 2011.

    Examples
    --------
    >>> import scipy.sparse
    >>> from mfkit import L2, Alternating, Factorization, Observed, solve
    >>> from mfkit_standard import ListedConjugateGradient
    >>> ratings = Observed(scipy.sparse.random_array((30, 20), density=0.5, rng=0))
    >>> problem = Factorization(ratings, 2, left=L2(0.1), right=L2(0.1))
    >>> result = solve(problem, Alternating(ListedConjugateGradient()), seed=0, max_iter=5)
    >>> bool(result.objective < result.history.objective[0])
    True
    """

    steps: int = 3
    enough: float = 0.02

    name = "listed-conjugate-gradient"

    def __post_init__(self) -> None:
        check_count("steps", self.steps)
        check_number("enough", self.enough, 0, 1)

    def accepts(self, problem: Problem, block: Block) -> bool:
        form = block.closed_form
        return form is not None and form.l2 > 0 and form.is_ridge

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        listed = model.listed(x)
        if listed is None or listed.values.nnz * len(x) ** 2 < _LEAST_WORK:
            return ANLS().apply(model, block, x, None)
        assert block.closed_form is not None
        return self._solve(listed, block.closed_form.l2)

    def _solve(self, model: Listed, l2: float) -> Array:
        (rank, length), free, dtype = model.whole.shape, model.free, model.whole.dtype
        register = 32 // dtype.itemsize
        width, gram = rank + -rank % register, (model.other @ model.other.T).astype(np.float64)
        # In the eigenvectors of the free components' Gram matrix, the preconditioner is diagonal.
        spectrum, basis, moves = np.zeros(width), np.eye(rank, width), np.zeros(width, dtype)
        square = free[:, None], free
        spectrum[free], basis[square] = np.linalg.eigh(gram[square])
        spectrum, basis, moves[free] = np.maximum(spectrum, 0), basis.astype(dtype), 1
        x, embeddings = model.whole.T @ basis, aligned((model.other.shape[1], width), dtype)
        np.matmul(model.other.T, basis, out=embeddings)
        if model.cross is None:
            residuals = -l2 * x
        else:
            residuals = (
                model.cross - (model.shared * gram).astype(dtype) @ model.whole
            ).T @ basis - l2 * x
        values = model.values
        # One row for each of: whether a component moves, the curvature of the unlisted part, and
        # the curvature of a typical listed entry.
        diagonals = np.array(
            [moves, model.shared * spectrum + l2, spectrum / len(embeddings)], dtype
        )
        arrays = values.indptr, values.indices, values.data, model.weights, embeddings, diagonals
        count = len(split(length, 8.0 * (self.steps + 1) * rank * values.nnz)) - 1
        cost = values.indptr + 8 * np.arange(length + 1)
        edges = np.searchsorted(cost, np.arange(count + 1) * cost[-1] // count).tolist()
        map_shards(
            lambda a, b: _steps(*arrays, residuals, x, self.steps, self.enough, lanes(width), a, b),
            edges,
        )
        return np.asarray(basis[free] @ x.T)


@inline
def _curvature_along(
    indices: Array,
    weights: Any,
    embeddings: Array,
    begin: Any,
    end: Any,
    work: Array,
    scales: Array,
    wanted: bool,
    width: Width,
) -> float:
    """Return ``Σ weight · ⟨direction, y⟩²``, for the direction in row 0 of `work`.

    If `wanted`, also write ``Σ weight · ⟨direction, y⟩ y`` to row 1.
    """
    total, curvature = zeros(work, width), 0.0
    for first in range(begin, end, _BATCH):
        direction, batch = load(work, 0, 0, width), indices[first : min(first + _BATCH, end)]
        for j in range(len(batch)):
            overlap = dot(direction, load(embeddings, batch[j], 0, width))
            scales[j] = overlap if weights is None else overlap * weights[np.uintp(first + j)]
            curvature += np.float64(overlap) * scales[j]
        for j in range(len(batch) if wanted else 0):
            total = add_scaled(total, scales[j], load(embeddings, batch[j], 0, width))
    store(work, 1, 0, total)
    return curvature


@kernel
def _steps(
    indptr: Array,
    indices: Array,
    values: Array,
    weights: Any,
    embeddings: Array,
    diagonals: Array,
    residuals: Array,
    x: Array,
    steps: int,
    enough: float,
    width: Width,
    start: int,
    stop: int,
) -> None:
    """Improve rows of `x` in place. `residuals` holds the negative gradient of the unlisted part.

    The rows of `diagonals` mark the free components, and give the curvature of the unlisted part
    and that of a typical entry.
    """
    size, last = len(width), max(len(indices) - 1, 0)
    work, scales = np.empty((2, size), x.dtype), np.empty(_BATCH, x.dtype)
    residual, inverse = np.empty(size), np.empty(size)
    for row in range(start, stop):
        begin, end = np.intp(indptr[row]), np.intp(indptr[row + 1])
        total, mass = load(residuals, row, 0, width), 0.0
        for first in range(begin, end, _BATCH):
            own, batch = load(x, row, 0, width), indices[first : min(first + _BATCH, end)]
            for j in range(len(batch)):
                at = np.uintp(first + j)
                prefetch(embeddings, indices[np.uintp(min(first + j + _AHEAD, last))], 0, width)
                error = values[at] - dot(own, load(embeddings, batch[j], 0, width))
                scales[j] = error if weights is None else weights[at] * error
                mass += 1.0 if weights is None else weights[at]
            for j in range(len(batch)):
                total = add_scaled(total, scales[j], load(embeddings, batch[j], 0, width))
        store(work, 1, 0, total)
        size_now = 0.0
        for k in range(size):
            residual[k] = work[1, k]
            inverse[k] = diagonals[0, k] / (diagonals[1, k] + max(mass, 0.0) * diagonals[2, k])
            work[0, k] = inverse[k] * residual[k]
            size_now += inverse[k] * residual[k] * residual[k]
        small = enough**2 * size_now
        for step in range(1, steps + 1):
            curvature = _curvature_along(
                indices, weights, embeddings, begin, end, work, scales, step < steps, width
            )
            for k in range(size):
                work[1, k] += diagonals[1, k] * work[0, k]
                curvature += np.float64(work[0, k]) * diagonals[1, k] * work[0, k]
            if not curvature > 0:
                break
            length, size_before, size_now = size_now / curvature, size_now, 0.0
            for k in range(size):
                x[row, k] += length * work[0, k]
                residual[k] -= length * work[1, k]
                size_now += inverse[k] * residual[k] * residual[k]
            if size_now <= small:
                break
            for k in range(size):
                work[0, k] = inverse[k] * residual[k] + size_now / size_before * work[0, k]
