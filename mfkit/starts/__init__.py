"""The built-in starts of two-factor problems."""

import functools
import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from mfkit.core import (
    Array,
    Block,
    Factories,
    Initializer,
    Point,
    Problem,
    Role,
    Trait,
    check_choice,
    hookimpl,
)
from mfkit.core.discovery.matching import check_requirements
from mfkit.data import Data, Tile
from mfkit.data.spectrum import leading_eigenvectors, leading_singular_triples
from mfkit.problems import TwoFactorProblem
from mfkit.regularizers import Simplex
from mfkit.support.arrays import epsilon, row_norms, unit_rows

__all__ = ["NNDSVD", "ScaledRandom", "Spectral", "SuccessiveProjection", "TruncatedSVD"]


def _two_factor(initializer: Initializer, problem: Problem) -> TwoFactorProblem:
    check_requirements(initializer, problem)
    return cast(TwoFactorProblem, problem)


def _draw(block: Block, random: np.random.Generator) -> Array:
    """Draw a random block, and project it now if its constraint is a cone.

    A point stays in a cone when it is rescaled, so no later projection spoils the best scale.
    """
    x = block.regularizer.draw(block.shape, random)
    if (
        block.regularizer.homogeneous
        and block.regularizer.has_prox
        and block.penalty(x) == math.inf
    ):
        feasible = block.project(x.copy())
        return feasible if feasible.any(axis=1).all() else x
    return x


@dataclass(frozen=True)
class ScaledRandom(Initializer):
    """The start "random": uniform entries, scaled to fit the data.

    Each component gets the same norm in both factors, and their product gets the scale that fits
    best. A problem that does not have two factors draws its own, with `Problem.random_factors`.

    This is the start of the PALM-NA paper (Bai, Chen and Ma, section 4).

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.starts import ScaledRandom
    >>> problem = mfkit.Factorization(np.ones((4, 3)), 2)
    >>> left, right = mfkit.solve(problem, init=ScaledRandom(), seed=0, max_iter=0).factors
    >>> np.allclose(np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=1))
    True
    """

    def factors(self, problem: Problem, random: np.random.Generator) -> tuple[Any, ...]:
        if Trait.TWO_FACTORS not in problem.traits:
            return tuple(problem.random_factors(random))
        problem = cast(TwoFactorProblem, problem)
        draws = [_draw(block, random) for block in problem.blocks]
        draws = [draws[0], draws[0]] if problem.tied else draws
        sizes = np.sqrt(row_norms(draws[0]) * row_norms(draws[1]))
        return _scaled(problem, [x * (sizes / row_norms(x)) for x in draws])


def _scaled(problem: TwoFactorProblem, values: list[Array]) -> tuple[Array, Array]:
    """Return the factors at the scale that fits best. An empty row or column gets zeros."""
    data = problem.data
    if not (data.complete or problem.tied):
        values = [x * (data.known_counts(side) > 0) for side, x in enumerate(values)]
    point = Point(np.ascontiguousarray(x, data.dtype) for x in values)
    with_data, with_itself = problem.fit.overlap(point)
    # Centred data is nearly orthogonal to any positive start, so the best scale is about zero. But
    # zero is a stationary point, so use a tenth of the largest overlap that there could be.
    largest = math.sqrt(data.squared_norm * data.largest_weight * with_itself)
    if with_data <= 1e-3 * largest and (with_data <= 0 or data.extremes[0] < 0):
        with_data = 0.1 * largest
    scale = math.sqrt(with_data / (with_itself or 1.0))
    return _as_factors(problem, [scale * x for x in point.values])


def _as_factors(problem: TwoFactorProblem, blocks: list[Array]) -> tuple[Array, Array]:
    """Return the left and the right factor, rescaled to meet a `Simplex` under a positive loss.

    The projection on a simplex sets entries to zero, and such a loss is slow to leave a prediction
    of zero. Where the components must sum to 1, the other factor takes over their scales.
    """
    for index, block in enumerate(problem.blocks if problem.fit.loss.positive else ()):
        for simplex in (term for term in block.regularizer.terms if isinstance(term, Simplex)):
            by_component = simplex.per == "component"
            sums = np.abs(blocks[index]).sum(axis=int(by_component), keepdims=True)
            sums[sums == 0] = 1
            blocks[index] = blocks[index] / sums
            if by_component and not problem.tied:
                blocks[1 - index] = blocks[1 - index] * sums
    return blocks[0].T, blocks[1]


def _singular_pairs(problem: TwoFactorProblem, random: np.random.Generator) -> tuple[Array, Array]:
    """Return the blocks √Σ·Uᵀ and √Σ·Vᵀ of a truncated SVD, with zero components past min(m, n)."""
    u, values, v = leading_singular_triples(problem.data, problem.rank, random)
    roots, padding = np.sqrt(values)[:, None], ((0, problem.rank - len(values)), (0, 0))
    return np.pad(roots * u, padding), np.pad(roots * v, padding)


@dataclass(frozen=True)
class TruncatedSVD(Initializer):
    """The start "svd": ``left = U √Σ`` and ``right = √Σ Vᵀ``, from the data's truncated SVD.

    If either factor must be nonnegative, it is `NNDSVD` instead.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.starts import TruncatedSVD
    >>> problem = mfkit.Factorization(np.outer([1.0, -2, 3], [4, 5]), 1)
    >>> mfkit.solve(problem, init=TruncatedSVD(), seed=0, max_iter=0).relative_error < 1e-6
    True
    """

    requires = (Trait.TWO_FACTORS,)

    def factors(self, problem: Problem, random: np.random.Generator) -> tuple[Array, Array]:
        if any(block.nonnegative for block in problem.blocks):
            return NNDSVD().factors(problem, random)
        left, right = _singular_pairs(_two_factor(self, problem), random)
        return left.T, right


@dataclass(frozen=True)
class Spectral(Initializer):
    """The start "spectral": a component for each cluster that spectral clustering finds.

    It is for a `SymmetricFactorization` of a similarity matrix. It runs k-means on the normalised
    rows of the leading eigenvectors.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.starts import Spectral
    >>> problem = mfkit.SymmetricFactorization(np.kron(np.eye(2), np.ones((3, 3))), 2)
    >>> mfkit.solve(problem, init=Spectral(), seed=0, max_iter=0).relative_error < 1e-6
    True
    """

    requires = (Trait.COUPLING,)

    def factors(self, problem: Problem, random: np.random.Generator) -> tuple[Array, Array]:
        from sklearn.cluster import KMeans

        problem = _two_factor(self, problem)
        size = problem.data.shape[0]
        if problem.rank >= size or problem.data.squared_norm == 0:
            return ScaledRandom().factors(problem, random)
        vectors = leading_eigenvectors(problem.data, problem.rank, random)
        directions = unit_rows(vectors)
        count = min(problem.rank, len(np.unique(directions.round(9), axis=0)))
        clusters = KMeans(count, n_init=10, random_state=int(random.integers(2**32)))
        members = clusters.fit_predict(directions) == np.arange(problem.rank)[:, None]
        # On a normalised graph, an embedding's length grows as the square root of its node's
        # degree, and so does the sum of the node's row.
        row_sums = problem.data.cross(0, np.ones((1, size), problem.data.dtype))
        start = unit_rows(members * np.abs(row_sums).astype(np.float64))
        return _scaled(problem, [start, start])


@dataclass(frozen=True)
class NNDSVD(Initializer):
    """The start "nndsvd": a nonnegative approximation of each pair of singular vectors.

    Each pair (u, v) gives the component (u₊, v₊) or (u₋, v₋), whichever has the larger product of
    norms. Here u₊ = max(u, 0) and u₋ = max(−u, 0).

    Parameters
    ----------
    fill : {"auto", "zero", "mean", "random"}, default='auto'
        What replaces the zeros. "zero" leaves them. "mean" uses the data's mean, and is the start
        "nndsvda". "random" uses noise of about a hundredth of that, and is "nndsvdar". "auto"
        leaves them unless the loss needs positive predictions, and then uses a fifth of the
        factor's own mean.

    References
    ----------
    C. Boutsidis and E. Gallopoulos. SVD based initialization: a head start for nonnegative matrix
    factorization. Pattern Recognition 41(4), 2008.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.starts import NNDSVD
    >>> problem = mfkit.Factorization(np.diag([4.0, 1.0]), 2)
    >>> mfkit.solve(problem, init=NNDSVD(), seed=0, max_iter=0).factors.right.round(6)
    array([[2., 0.],
           [0., 1.]])
    """

    fill: str = "auto"

    requires = (Trait.TWO_FACTORS,)

    def __post_init__(self) -> None:
        check_choice("fill", self.fill, ["auto", "zero", "mean", "random"])

    def _filled(self, x: Array, problem: TwoFactorProblem, random: np.random.Generator) -> Array:
        if self.fill == "zero" or (self.fill == "auto" and not problem.fit.loss.positive):
            return x
        if self.fill == "auto":
            return np.where(x > 0, x, 0.2 * x.mean())
        mean = abs(problem.data.mean)
        noise = 1.0 if self.fill == "mean" else np.abs(random.standard_normal(x.shape)) / 100
        return np.where(x > 0, x, mean * noise)

    def factors(self, problem: Problem, random: np.random.Generator) -> tuple[Array, Array]:
        problem = _two_factor(self, problem)
        u, v = _singular_pairs(problem, random)

        def size(sign: Array | int) -> Array:
            product: Array = row_norms(np.maximum(sign * u, 0)) * row_norms(np.maximum(sign * v, 0))
            return product

        # For a negative eigenvalue of symmetric data, the positive and the negative parts are
        # equally large. The 1.001 breaks that tie, which rounding would otherwise decide.
        signs = np.where(1.001 * size(1) >= size(-1), 1, -1)
        left, right = (np.sqrt(size(signs)) * unit_rows(np.maximum(signs * x, 0)) for x in (u, v))
        return _as_factors(problem, [self._filled(x, problem, random) for x in (left, right)])


@dataclass(frozen=True)
class SuccessiveProjection(Initializer):
    """The start "spa": the data's purest rows as components, by successive projection.

    It picks the longest row, projects all rows orthogonally to it, and repeats. If every row is a
    convex mixture of some pure rows that are in the data too, it finds those. The other factor is
    fitted by least squares.

    If only the right factor has a ``Simplex(per="embedding")``, the mixtures are the columns, and
    it picks among those.

    References
    ----------
    N. Gillis and S. A. Vavasis. Fast and robust recursive algorithms for separable nonnegative
    matrix factorization. IEEE Transactions on Pattern Analysis and Machine Intelligence 36(4),
    2014. The method goes back to Araújo and colleagues.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.starts import SuccessiveProjection
    >>> problem = mfkit.Factorization(np.array([[2.0, 1.0], [4.0, 0.0], [0.0, 2.0]]), 2)
    >>> mfkit.solve(problem, init=SuccessiveProjection(), max_iter=0).factors.right
    array([[4., 0.],
           [0., 2.]])
    """

    requires = (Trait.TWO_FACTORS,)

    def factors(self, problem: Problem, random: np.random.Generator) -> tuple[Array, Array]:
        problem = _two_factor(self, problem)
        data, (left, right) = problem.data, problem.blocks
        side = int(_holds_mixtures(right) and not _holds_mixtures(left))
        pure = _purest_lines(data, side, problem.rank)
        shares = np.linalg.pinv(pure @ pure.T) @ data.cross(side, pure.astype(data.dtype))
        if problem.fit.loss.positive:  # multiplicative updates are slow to leave a zero
            pure, shares = (np.maximum(x, 0.01 * np.abs(x).mean()) for x in (pure, shares))
        if problem.tied:
            return _scaled(problem, [pure, pure])
        return _as_factors(problem, [pure, shares] if side else [shares, pure])


def _holds_mixtures(block: Block) -> bool:
    return any(isinstance(x, Simplex) and x.per == "embedding" for x in block.regularizer.terms)


def _squares(tile: Tile, own: Array, other: Array) -> tuple[Array]:
    return (tile.line_sums(tile.values**2),)


def _purest_lines(data: Data, side: int, count: int) -> Array:
    """Pick `count` rows (side 0) or columns (side 1). Once they span the data, the rest are 0."""
    own, other = (np.zeros((1, data.shape[at]), data.dtype) for at in (side, 1 - side))
    visited = data.stored_entries or data
    distances = np.hstack(visited.map_strips(side, _squares, [own], [other], _first))[0]
    lines, basis = np.zeros((2, count, other.shape[1]))
    least = 100 * epsilon(data.dtype) * distances.max()
    for k in range(count):
        if distances.max() <= least:
            break
        choice = np.zeros_like(own)
        choice[0, distances.argmax()] = 1
        lines[k] = data.cross(1 - side, choice)[0]
        basis[k] = unit_rows(lines[k : k + 1] - lines[k] @ basis.T @ basis)[0]
        distances -= data.cross(side, basis[k : k + 1].astype(data.dtype))[0].astype(float) ** 2
    return np.asarray(lines)


def _first(sums: tuple[Any, ...], strip: slice) -> Any:
    return sums[0]


@hookimpl
def mfkit_initializers() -> Factories:
    return {
        "nndsvd": NNDSVD,
        "nndsvda": functools.partial(NNDSVD, "mean"),
        "nndsvdar": functools.partial(NNDSVD, "random"),
        "random": ScaledRandom,
        "spa": SuccessiveProjection,
        "spectral": Spectral,
        "svd": TruncatedSVD,
    }


@hookimpl
def mfkit_roles() -> Factories:
    return {Role.RANDOM_START: ScaledRandom, Role.SINGULAR_START: TruncatedSVD}
