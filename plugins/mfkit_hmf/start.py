"""The start of a heterogeneous problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import Array, Initializer, Point, Problem
from mfkit.data import leading_singular_triples
from mfkit.problems import Local, SharedSources, Source


@dataclass(frozen=True)
class Projectors(Initializer):
    """Start the shared components in the directions that most sources' leading subspaces contain.

    They are the leading eigenvectors of the mean of the projectors on those subspaces. A projector
    has no units, so every source has the same say. Each source's unique components are what its
    subspace has beside them. Missing entries count as zeros.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_hmf import Projectors
    >>> sources = [np.eye(4)[[0, 1]], np.eye(4)[[0, 2]]]
    >>> problem = mfkit.HeterogeneousFactorization(sources, 1)
    >>> np.abs(mfkit.solve(problem, init=Projectors(), max_iter=0).factors.shared).round(3)
    array([[1., 0., 0., 0.]])
    """

    requires = (SharedSources,)

    def factors(self, problem: Problem, random: np.random.Generator) -> tuple[Any, ...]:
        view = SharedSources.required(problem)
        dtype = next(iter(view.sources.values())).fit.data.dtype
        block, seed = problem.blocks[0], int(random.integers(2**63))
        blank = Point(np.zeros(each.shape, dtype) for each in problem.blocks)
        bases, sizes = zip(*view.sites.visit(_basis, blank, seed), strict=True)
        # A penalty is least where scores and components are of one size.
        size = float(np.sqrt(np.linalg.norm(sizes))) if view.l2 else 1.0
        shared = size * _leading(np.concatenate(bases), block.shape[0])
        shared = block.fill(block.take(shared))
        return problem.pack(view.sites.update(_project, blank, shared, shared, seed))


def _basis(source: Source, shared: Array, local: Local, seed: int) -> tuple[Array, float]:
    """Return the source's leading right singular vectors, and a typical singular value."""
    random = np.random.default_rng(seed)
    _, values, vectors = leading_singular_triples(source.fit.data, len(local.scores), random)
    return vectors[values > 1e-6 * values[0]], float(np.median(values))


def _leading(rows: Array, count: int) -> Array:
    """Return the leading right singular vectors, with zeros where there are too few."""
    vectors = np.linalg.svd(rows, full_matrices=False)[2][:count] if len(rows) else rows
    return np.pad(vectors, ((0, count - len(vectors)), (0, 0)))


def _project(source: Source, blank: Array, local: Local, shared: Array, seed: int) -> Local:
    """Return the source's unique components beside `shared`, and its scores on both."""
    (basis, size), data = _basis(source, blank, local, seed), source.fit.data
    rest = basis - np.linalg.lstsq(shared.T, basis.T)[0].T @ shared
    unique = _leading(rest, source.unique_rank) * (size**0.5 if source.l2 else 1.0)
    dual = np.linalg.pinv(np.concatenate([shared, unique])).T
    return Local(data.cross(0, np.ascontiguousarray(dual)) / data.known_share, unique)
