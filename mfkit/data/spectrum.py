"""Eigenvalues, eigenvectors and singular vectors of the data, computed through `Data.cross`."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.base import Data
from mfkit.support.arrays import Array
from mfkit.support.errors import ignoring_warnings_of

_POWER_STEPS = 4


def _operator(data: Data) -> Any:
    """Return symmetric data, scaled to a norm of 1, as a LinearOperator for SciPy's solvers."""
    from scipy.sparse.linalg import LinearOperator

    def product(x: Array) -> Array:
        columns = np.ascontiguousarray(x.reshape(len(x), -1).T, data.dtype)
        return data.cross(0, columns).T.astype(np.float64) / math.sqrt(data.squared_norm)

    return LinearOperator(data.shape, matvec=product, matmat=product, dtype=np.float64)


def extreme_eigenvalues(data: Data) -> tuple[float, float]:
    """Return the smallest and the largest eigenvalue of symmetric data."""
    from scipy.sparse.linalg import aslinearoperator, eigsh

    if data.squared_norm == 0:
        return 0.0, 0.0
    operator, size = _operator(data), data.shape[0]
    if size <= 200:
        values = np.linalg.eigvalsh(operator @ np.eye(size))
    else:
        # ARPACK's tolerance is relative to the eigenvalue, which may be zero. Adding 2 moves all
        # eigenvalues into [1, 3].
        shifted = operator + aslinearoperator(2 * scipy.sparse.eye_array(size))
        first = np.random.default_rng(0).standard_normal(size)
        values = eigsh(shifted, 2, which="BE", v0=first, tol=1e-5, return_eigenvectors=False) - 2
    scale = math.sqrt(data.squared_norm)
    return scale * float(values.min()), scale * float(values.max())


def leading_eigenvectors(data: Data, count: int, random: np.random.Generator) -> Array:
    """Return approximate eigenvectors of the `count` largest eigenvalues, as columns."""
    from scipy.sparse.linalg import lobpcg

    operator, size = _operator(data), data.shape[0]
    width = count + max(count // 4, 3)  # a few extra vectors speed up convergence
    if size <= max(200, 5 * width):
        vectors: Array = np.linalg.eigh(operator @ np.eye(size))[1][:, -count:]
        return vectors
    # This takes a block method, since Lanczos misses the repeated eigenvalues of a disconnected
    # graph. SciPy warns where it stops short of its tolerance, which does no harm to a start.
    with ignoring_warnings_of(f"{__name__}|scipy"):
        values, vectors = lobpcg(
            operator, random.standard_normal((size, width)), tol=1e-3 / size**0.5, maxiter=300
        )
    return vectors[:, np.argsort(values)[-count:]]


def leading_singular_triples(
    data: Any, count: int, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Approximate the largest singular values of the data, and their vectors.

    This is randomised subspace iteration. It uses only `Data.cross`, so it works on sparse data and
    on Dask. Gaps count as zeros, and the values are divided by the share of known entries to make
    up for that.

    Parameters
    ----------
    data : Data
        The data, as `as_data` returns it.
    count : int
        How many are wanted. The result has ``k = min(count, m, n)``.
    random : numpy.random.Generator
        The source of the random start.

    Returns
    -------
    left : ndarray of shape (k, m)
        The left singular vectors, as rows.
    values : ndarray of shape (k,)
        The singular values, largest first.
    right : ndarray of shape (k, n)
        The right singular vectors, as rows.

    References
    ----------
    - N. Halko, P. G. Martinsson and J. A. Tropp, "Finding structure with randomness: probabilistic
      algorithms for constructing approximate matrix decompositions", SIAM Review 53(2), 2011.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.data import as_data, leading_singular_triples
    >>> data = as_data(np.diag([1.0, 3.0, 2.0]), rank=2)
    >>> left, values, right = leading_singular_triples(data, 2, np.random.default_rng(0))
    >>> left.shape, values.round(6).tolist()
    ((2, 3), [3.0, 2.0])
    """
    short, count = int(np.argmin(data.shape)), min(count, *data.shape)
    scale = math.sqrt(data.squared_norm) or 1.0
    sketch = random.standard_normal((min(count + 10, *data.shape), data.shape[short]))

    def basis_and_image(sketch: Array) -> tuple[Array, Array]:
        basis = np.ascontiguousarray(np.linalg.qr(sketch.T)[0].T, data.dtype)
        return basis, data.cross(1 - short, basis / scale)

    for _ in range(_POWER_STEPS):
        sketch = data.cross(short, basis_and_image(sketch)[1]) / scale
    basis, image = basis_and_image(sketch)
    precise = image.astype(np.float64, copy=False)
    squares, rotation = np.linalg.eigh(precise @ precise.T)
    values, rotation = np.sqrt(np.maximum(squares[::-1][:count], 0)), rotation.T[::-1][:count]
    # The sign of each pair of vectors is arbitrary. Fix it by a random direction, so that it
    # depends on the seed and not on rounding.
    rotation *= np.copysign(1, rotation @ basis @ random.standard_normal(basis.shape[1]))[:, None]
    inverse = np.divide(1, values, out=np.zeros(count), where=values > 1e-7 * values[0])
    of_short, of_long = rotation @ basis, inverse[:, None] * rotation @ image
    vectors = (of_long, of_short) if short else (of_short, of_long)
    left, right = (x.astype(data.dtype, copy=False) for x in vectors)
    # Zeros stand for the missing entries, which shrinks the singular values by their share.
    return left, scale * values / data.known_share, right
