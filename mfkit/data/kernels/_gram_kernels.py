"""Compiled Gram matrices, one for each row of a matrix of weights."""

import numpy as np

from mfkit.compiled import Width, add_scaled, kernel, lanes, load, prefetch, store, zeros
from mfkit.data.kernels.embeddings import embed
from mfkit.support.arrays import Array

# This many embeddings are gathered at a time, and stay in the first-level cache.
_BATCH = 48


def sparse_grams(
    indptr: Array, indices: Array, weights: Array, embeddings: Array, rank: int
) -> Array:
    """Return ``Σ weight · y yᵀ`` for each row of a CSR matrix of weights.

    y is the row of `embeddings` at the weight's column. They are laid out as `embed` returns them.
    """
    out = np.empty((len(indptr) - 1, rank, rank), embeddings.dtype)
    _accumulate(indptr, indices, weights, embeddings, out, lanes(64 // out.itemsize))
    return out


def dense_grams(weights: Array, other: Array) -> Array:
    """Return ``Σ weight · y yᵀ`` for each row of `weights`; y is a column of `other`."""
    weights = np.ascontiguousarray(weights)
    indptr, nearly_full = np.zeros(len(weights) + 1, np.int32), np.empty(len(weights), bool)
    indices, kept = np.empty(weights.size + 1, np.int32), np.empty(weights.size + 1, other.dtype)
    _compress(weights, indptr, indices, kept, nearly_full)
    grams = sparse_grams(indptr, indices, kept, embed(other, other.dtype), len(other))
    np.add(grams, other @ other.T, out=grams, where=nearly_full[:, None, None])
    return grams


@kernel
def _compress(
    weights: Array, indptr: Array, indices: Array, kept: Array, nearly_full: Array
) -> None:
    """Write `weights` in CSR. In a row that is `nearly_full` of ones, store each weight minus 1.

    The caller adds the plain Gram matrix for those rows.
    """
    count = 0
    for i in range(len(weights)):
        row, ones = weights[i], 0
        for j in range(len(row)):
            ones += row[j] == 1
        nearly_full[i] = 4 * ones > 3 * len(row)
        usual = 1 if nearly_full[i] else 0
        for j in range(len(row)):
            indices[count], kept[count] = j, row[j] - usual
            count += row[j] != usual
        indptr[i + 1] = count


@kernel
def _accumulate(
    indptr: Array, indices: Array, weights: Array, embeddings: Array, out: Array, width: Width
) -> None:
    """Write the Gram matrices of `sparse_grams` to `out`."""
    rank, size = out.shape[1], len(width)
    padded = -(-rank // size) * size
    plain, scaled = np.zeros((_BATCH, padded), out.dtype), np.zeros((_BATCH, padded), out.dtype)
    gram = np.empty((padded, padded), out.dtype)
    flat = gram.reshape(-1)
    for row in range(len(out)):
        for i in range(len(flat)):
            flat[i] = 0
        for first in range(indptr[row], indptr[row + 1], _BATCH):
            count = min(_BATCH, indptr[row + 1] - first)
            for i in range(count):
                j, later = first + i, min(first + i + _BATCH // 2, indptr[len(out)] - 1)
                for panel in range(0, padded, size):
                    prefetch(embeddings, indices[np.uintp(later)], panel, width)
                    run = load(embeddings, indices[np.uintp(j)], panel, width)
                    store(plain, i, panel, run)
                    store(
                        scaled, i, panel, add_scaled(zeros(plain, width), weights[np.uintp(j)], run)
                    )
            # Four rows of the upper triangle at a time, so that sums stay in registers.
            for k in range(0, rank, 4):
                at = np.uintp(k)
                for panel in range(k // size * size, padded, size):
                    a, b = load(gram, k, panel, width), load(gram, k + 1, panel, width)
                    c, d = load(gram, k + 2, panel, width), load(gram, k + 3, panel, width)
                    for i in range(count):
                        run, scales = load(plain, i, panel, width), scaled[i]
                        a = add_scaled(a, scales[at], run)
                        b = add_scaled(b, scales[at + np.uintp(1)], run)
                        c = add_scaled(c, scales[at + np.uintp(2)], run)
                        d = add_scaled(d, scales[at + np.uintp(3)], run)
                    store(gram, k, panel, a)
                    store(gram, k + 1, panel, b)
                    store(gram, k + 2, panel, c)
                    store(gram, k + 3, panel, d)
        target = out[row]
        for k in range(rank):
            for j in range(k + 1):
                target[k, j] = target[j, k] = gram[j, k]
