"""The built-in starts."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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
from mfkit.data.spectrum import leading_eigenvectors, leading_singular_triples
from mfkit.fits.base import Fit
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.layout import pair_layout
from mfkit.problems.terms.start import best_scales
from mfkit.problems.views import Bilinear
from mfkit.regularizers import Simplex
from mfkit.starts.products import Joined, from_products
from mfkit.support.arrays import epsilon, row_norms, unit_rows

__all__ = ["NNDSVD", "ScaledRandom", "Spectral", "SuccessiveProjection", "TruncatedSVD"]


@dataclass(frozen=True)
class ScaledRandom(Initializer):
    """The start "random": uniform entries, scaled to fit the data.

    Each component gets the same norm in both factors, and their product gets the scale that fits
    best. Offsets are fitted first. A problem that is no sum of terms draws its own factors, with
    `Problem.random_factors`.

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
        return tuple(problem.random_factors(random))


def _singular_pair(table: Joined, random: np.random.Generator) -> tuple[Array, Array]:
    """Return the blocks √Σ·Uᵀ and √Σ·Vᵀ of a truncated SVD, with zero components past min(m, n)."""
    u, values, v = leading_singular_triples(table, table.rank, random)
    roots, padding = np.sqrt(values)[:, None], ((0, table.rank - len(values)), (0, 0))
    u *= roots
    v *= roots
    return np.pad(u, padding), np.pad(v, padding)


def _at_best_scale(fit: Fit, block: Array) -> tuple[Array, Array]:
    """Return the multiple of a block that fits best as both factors of a symmetric problem."""
    x = np.ascontiguousarray(block, fit.data.dtype)
    term = FittedTerm(fit, pair_layout(len(x), fit.data.shape))
    scale = best_scales([term], [1.0], Point([x, x]), [0, 1])[0]
    return scale * x, scale * x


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

    requires = (Trait.PRODUCTS,)

    def factors(self, problem: Problem, random: np.random.Generator) -> tuple[Any, ...]:
        def split(table: Joined) -> Sequence[Array]:
            return (
                NNDSVD()._split(table, random)
                if table.nonnegative
                else _singular_pair(table, random)
            )

        return from_products(problem, split, random)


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

    def factors(self, problem: Problem, random: np.random.Generator) -> tuple[Any, ...]:
        from sklearn.cluster import KMeans

        fit, (rank, size) = Bilinear.required(problem).fit, problem.blocks[0].shape
        if rank >= size or fit.data.squared_norm == 0:
            return ScaledRandom().factors(problem, random)
        vectors = leading_eigenvectors(fit.data, rank, random)
        directions = unit_rows(vectors)
        count = min(rank, len(np.unique(directions.round(9), axis=0)))
        clusters = KMeans(count, n_init=10, random_state=int(random.integers(2**32)))
        members = clusters.fit_predict(directions) == np.arange(rank)[:, None]
        # On a normalised graph, an embedding's length grows as the square root of its node's
        # degree, and so does the sum of the node's row.
        row_sums = fit.data.cross(0, np.ones((1, size), fit.data.dtype))
        start = unit_rows(members * np.abs(row_sums).astype(np.float64))
        return problem.pack(Point(_at_best_scale(fit, start)))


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

    requires = (Trait.PRODUCTS,)

    def __post_init__(self) -> None:
        check_choice("fill", self.fill, ["auto", "zero", "mean", "random"])

    def _filled(self, x: Array, table: Joined, random: np.random.Generator) -> Array:
        if self.fill == "zero" or (self.fill == "auto" and not table.positive):
            return x
        if self.fill == "auto":
            return np.where(x > 0, x, 0.2 * x.mean())
        mean = abs(table.mean)
        noise = 1.0 if self.fill == "mean" else np.abs(random.standard_normal(x.shape)) / 100
        return np.where(x > 0, x, mean * noise)

    def factors(self, problem: Problem, random: np.random.Generator) -> tuple[Any, ...]:
        return from_products(problem, functools.partial(self._split, random=random), random)

    def _split(self, table: Joined, random: np.random.Generator) -> Sequence[Array]:
        u, v = _singular_pair(table, random)

        def size(sign: Array | int) -> Array:
            product: Array = row_norms(np.maximum(sign * u, 0)) * row_norms(np.maximum(sign * v, 0))
            return product

        # For a negative eigenvalue of symmetric data, the positive and the negative parts are
        # equally large. The 1.001 breaks that tie, which rounding would otherwise decide.
        signs = np.where(1.001 * size(1) >= size(-1), 1, -1)
        lengths = np.sqrt(size(signs))
        for x in (u, v):
            np.maximum(signs * x, 0, out=x)
        return [self._filled(lengths * unit_rows(x), table, random) for x in (u, v)]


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

    requires = (Trait.PRODUCTS,)

    def factors(self, problem: Problem, random: np.random.Generator) -> tuple[Any, ...]:
        pair = problem.view(Bilinear)

        def split(table: Joined) -> Sequence[Array]:
            left, right = (any(map(_holds_mixtures, blocks)) for blocks in table.blocks)
            side = int(right and not left)
            pure = _purest_lines(table, side)
            shares = table.coefficients(side, pure)
            if table.positive:  # multiplicative updates are slow to leave a zero
                pure, shares = (np.maximum(x, 0.01 * np.abs(x).mean()) for x in (pure, shares))
            if pair and pair.tied:
                return _at_best_scale(pair.fit, pure)
            return [pure, shares] if side else [shares, pure]

        return from_products(problem, split, random)


def _holds_mixtures(block: Block) -> bool:
    return any(isinstance(x, Simplex) and x.per == "embedding" for x in block.regularizer.terms)


def _purest_lines(data: Joined, side: int) -> Array:
    """Pick `rank` rows (side 0) or columns (side 1). Once they span the data, the rest are 0."""
    distances, count = data.line_squares(side), data.rank
    lines, basis = np.zeros((2, count, data.shape[1 - side]))
    least = 100 * epsilon(data.dtype) * distances.max()
    for k in range(count):
        if distances.max() <= least:
            break
        choice = np.zeros((1, data.shape[side]), data.dtype)
        choice[0, distances.argmax()] = 1
        lines[k] = data.cross(1 - side, choice)[0]
        basis[k] = unit_rows(lines[k : k + 1] - lines[k] @ basis.T @ basis)[0]
        distances -= data.cross(side, basis[k : k + 1].astype(data.dtype))[0].astype(float) ** 2
    return np.asarray(lines)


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
