"""Compiling the kernels ahead of their first use."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

import mfkit
from mfkit.support.errors import Topic, expecting


def precompile(dtypes: Sequence[Any] = ("float64", "float32")) -> None:
    """Compile the kernels of the built-in models into the cache, as for a container image.

    It fits each kind of data, loss and regularizer briefly, which takes some minutes if the cache
    is empty. The cache serves processors of the same model as this one. ``NUMBA_CACHE_DIR`` sets
    its folder.

    Parameters
    ----------
    dtypes : sequence of dtypes, default=("float64", "float32")
        The precisions to compile for.

    Examples
    --------
    >>> import mfkit
    >>> mfkit.precompile(dtypes=[])  # mfkit.precompile() does the work
    """
    for dtype in dtypes:
        with expecting(Topic.ANY):
            for problem, solver in _cases(np.dtype(dtype)):
                mfkit.solve(problem, solver, seed=0, max_iter=12, progress=False)


def _cases(dtype: np.dtype[Any]) -> Iterator[tuple[Any, str]]:
    random = np.random.default_rng(0)
    large = (random.random((1000, 512)) < 0.25).astype(dtype)  # every loss takes zeros and ones
    small, sparse = large[:60, :50].copy(), scipy.sparse.csr_array(large[:200])
    gapped = [np.where(random.random(large.shape) < x, np.nan, large) for x in (0.01, 0.5)]
    stores = [small, large, np.asfortranarray(large), sparse, mfkit.Observed(sparse), *gapped]
    sign, ridge = mfkit.NonNegative(), mfkit.L2(1.0)
    overdispersed = mfkit.losses.NegativeBinomial(5.0)
    losses = ["squared", "kullback-leibler", "huber", "logistic", overdispersed]
    for data, loss in itertools.product(stores, losses):
        yield mfkit.Factorization(data, 5, left=sign, right=sign, loss=loss), "auto"
    for data, rank in itertools.product(stores[3:], (4, 12, 20, 28, 36, 44)):
        yield mfkit.Factorization(data, rank, left=ridge, right=ridge), "auto"
    shapes = mfkit.Smooth(1.0), mfkit.TotalVariation(0.1), mfkit.Unimodal(), mfkit.MCP(0.1)
    for own in (sign, mfkit.TopK(8), mfkit.Simplex(per="embedding"), *shapes):
        yield mfkit.Factorization(small, 5, left=sign, right=sign + own), "auto"
    yield mfkit.Factorization(small, 5, left=sign, right=sign), "anls"
    yield mfkit.SymmetricFactorization(sparse @ sparse.T, 5, regularizer=sign), "auto"
    yield mfkit.ReLUFactorization(sparse, 5), "auto"
    yield mfkit.HeterogeneousFactorization([small, gapped[1][:60, :50]], 2), "auto"
