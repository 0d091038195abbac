"""Eigenvalues, eigenvectors and singular vectors of the data, through its own product."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.data.base import Data
from mfkit.support.arrays import Array
from mfkit.support.errors import ignoring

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
    # It warns where it stops short of its tolerance.
    with ignoring("at iteration|Exited post|Cholesky has failed|[Ii]ll-conditioned", Warning):
        values, vectors = lobpcg(
            operator, random.standard_normal((size, width)), tol=1e-3 / size**0.5, maxiter=300
        )
    return vectors[:, np.argsort(values)[-count:]]


def leading_singular_triples(
    data: Data, count: int, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return up to `count` left vectors as rows, singular values, and right vectors as rows.

    This is the randomised subspace iteration of Halko, Martinsson and Tropp. It needs only the
    data's own product, so it runs on all cores, and wherever the data lives.
    """
    short, count = int(np.argmin(data.shape)), min(count, *data.shape)
    scale = math.sqrt(data.squared_norm) or 1.0
    sketch = random.standard_normal((min(count + 10, *data.shape), data.shape[short]))
    for remaining in range(_POWER_STEPS, -1, -1):
        basis = np.ascontiguousarray(np.linalg.qr(sketch.T)[0].T, data.dtype)
        image = data.cross(1 - short, basis) / scale
        sketch = data.cross(short, image) / scale if remaining else sketch
    squares, rotation = np.linalg.eigh(np.dot(*(x.astype(np.float64) for x in (image, image.T))))
    values, rotation = np.sqrt(np.maximum(squares[::-1][:count], 0)), rotation.T[::-1][:count]
    # A random direction sets each pair's sign, which rounding would otherwise decide.
    rotation *= np.copysign(1, rotation @ basis @ random.standard_normal(basis.shape[1]))[:, None]
    inverse = np.divide(1, values, out=np.zeros(count), where=values > 1e-7 * values[0])
    near, far = rotation @ basis, inverse[:, None] * rotation @ image
    left, right = (x.astype(data.dtype) for x in ((far, near) if short else (near, far)))
    # Zeros stand for the missing entries, which shrinks the singular values by their share.
    return left, scale * values / data.known_share, right
