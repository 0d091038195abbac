"""Eigenvalues, eigenvectors and singular vectors of the data, by SciPy and scikit-learn."""

import math
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core.arrays import Array
from mfkit.data.base import Data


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
        # Shifted, because ARPACK's tolerance is relative and an end may lie at zero.
        shifted = operator + aslinearoperator(2 * scipy.sparse.eye_array(size))
        first = np.random.default_rng(0).standard_normal(size)
        values = eigsh(shifted, 2, which="BE", v0=first, tol=1e-5, return_eigenvectors=False) - 2
    scale = math.sqrt(data.squared_norm)
    return scale * float(values.min()), scale * float(values.max())


def leading_eigenvectors(data: Data, count: int, random: np.random.Generator) -> Array:
    """Return the eigenvectors of the `count` largest eigenvalues, roughly, as columns."""
    from scipy.sparse.linalg import lobpcg

    operator, size = _operator(data), data.shape[0]
    width = count + max(count // 4, 3)  # spare vectors widen the gap that sets the speed
    if size <= max(200, 5 * width):
        vectors: Array = np.linalg.eigh(operator @ np.eye(size))[1][:, -count:]
        return vectors
    # A block method, because Lanczos misses the repeated eigenvalues of a disconnected graph.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns where it stops short of its tolerance
        values, vectors = lobpcg(
            operator, random.standard_normal((size, width)), tol=1e-3 / size**0.5, maxiter=300
        )
    return vectors[:, np.argsort(values)[-count:]]


def leading_singular_triples(
    data: Data, count: int, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return up to `count` left vectors as rows, singular values, and right vectors as rows."""
    from sklearn.utils.extmath import randomized_svd

    count, seed = min(count, *data.shape), int(random.integers(2**32))
    u, values, v = randomized_svd(data.matrix, count, n_iter=4, random_state=seed)
    # Zeros stand for the missing entries, which shrinks the singular values by their share.
    return u.T, values.astype(np.float64) / data.known_share, v
