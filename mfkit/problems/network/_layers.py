"""The autoencoder's network, in autograd. Activations are (samples, units)."""

from collections.abc import Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval

from mfkit.compiled import kernel
from mfkit.core import Array, Loss
from mfkit.data import Data

#: A layer's parameters: weights (rows, hidden), the positions of both, and a bias (1, outputs).
#: The decoder's weights are held transposed, so that a sparse product reads whole rows.
PARAMETERS = ("weights", "row positions", "column positions", "bias")


@kernel
def _gate(weights: Array, overlap: Array, out: Array) -> tuple[float, float]:
    """Write ``weights ∘ K`` for ``K = max(0, overlap)``, and return ‖weights‖² and ‖K‖²."""
    squares = closeness = 0.0
    for i in range(len(out)):
        k = max(overlap[i], out.dtype.type(0))
        out[i] = weights[i] * k
        squares += np.float64(weights[i] * weights[i])
        closeness += np.float64(k * k)
    return squares, closeness


@kernel
def _gate_back(
    g: Array, x: Array, y: Array, strength: float, x_is_overlap: bool, out: Array
) -> None:
    """Write the gradient by `x` of ``⟨g, x ∘ y⟩ + strength/2 · ‖x‖²``.

    One of `x` and `y` is the weights. The other is the overlap, which counts only where positive.
    """
    zero, factor = out.dtype.type(0), out.dtype.type(strength)
    for i in range(len(out)):
        if x_is_overlap:
            out[i] = g[i] * y[i] + factor * x[i] if x[i] > 0 else zero
        else:
            out[i] = g[i] * max(y[i], zero) + factor * x[i]


@primitive
def _gated(weights: Array, overlap: Array, l2: float, sparsity: float) -> Array:
    """Return ``weights ∘ max(0, overlap)``, and below it a row that starts with the penalty.

    They share an array because a primitive has one output, and one pass gives both gradients.
    """
    out = np.zeros((len(weights) + 1, weights.shape[1]), weights.dtype)
    squares, closeness = _gate(weights.ravel(), overlap.ravel(), out[:-1].ravel())
    out[-1, 0] = (l2 * squares + sparsity * closeness) / 2
    return out


def _gated_gradient(index: int) -> Any:
    """Return autograd's rule for the gradient of `_gated` by its argument `index`."""

    def make(_: Array, weights: Array, overlap: Array, l2: float, sparsity: float) -> Any:
        x, y, strength = (overlap, weights, sparsity) if index else (weights, overlap, l2)

        def backward(g: Array) -> Array:
            out = np.empty(x.shape, x.dtype)
            _gate_back(
                g.ravel(), x.ravel(), y.ravel(), strength * g[-1, 0], bool(index), out.ravel()
            )
            return out

        return backward

    return make


@primitive
def _sigmoid(x: Array) -> Array:
    squashed: Array = 0.5 + 0.5 * np.tanh(x / 2)
    return squashed


@primitive
def _times_data(weights: Array, matrix: Any) -> Array:
    return np.asarray(matrix @ weights)


@primitive
def _known_loss(codes: Array, weights: Array, bias: Array, residual: Any, total: float) -> Any:
    """Return the loss `total`, whose derivative by the predictions, `residual`, is known too.

    The residual is ``codes @ weights.T + bias − data`` at the known entries. Those three arguments
    are here so that autograd can pass gradients to them.
    """
    return codes.dtype.type(total)


defvjp(_gated, _gated_gradient(0), _gated_gradient(1))
defvjp(_sigmoid, lambda out, x: lambda g: g * out * (1 - out))
defvjp(_times_data, lambda out, weights, matrix: lambda g: matrix.T @ g)
defvjp(
    _known_loss,
    lambda out, codes, weights, bias, residual, total: lambda g: (g * residual) @ weights,
    lambda out, codes, weights, bias, residual, total: lambda g: (g * residual).T @ codes,
    lambda out, codes, weights, bias, residual, total: lambda g: g * residual.sum(axis=0)[None],
)


def layer_matrices(parameters: Sequence[Any], l2: float, sparsity: float) -> tuple[list[Any], Any]:
    """Return each layer's matrix and bias in turn, and the penalty.

    The matrix is ``W ∘ K`` with ``K = max(0, 1 − ‖u − v‖²)``, and the penalty is ``l2/2 · ‖W‖² +
    sparsity/2 · ‖K‖²`` (Muller, Martel and Indiveri).
    """
    layers, penalty = [], 0.0
    for at in range(0, len(parameters), len(PARAMETERS)):
        weights, u, v, bias = (parameters[at + k] for k in range(len(PARAMETERS)))
        u_squared, v_squared = (anp.sum(x * x, axis=1, keepdims=True) for x in (u, v))
        ones = [np.ones(x.shape, x.dtype) for x in (u_squared, v_squared)]
        # 1 − ‖u − v‖² is the inner product of (2u, 1 − ‖u‖², 1) and (v, 1, −‖v‖²).
        left = anp.concatenate([2 * u, 1 - u_squared, ones[0]], axis=1)
        both = _gated(
            weights,
            anp.dot(left, anp.concatenate([v, ones[1], -v_squared], axis=1).T),
            l2,
            sparsity,
        )
        layers += [_matrix_of(both), bias]
        penalty = penalty + both[-1, 0]
    return layers, penalty


@primitive
def _matrix_of(both: Array) -> Array:
    """Return what `_gated` gave, without the row of the penalty."""
    return both[:-1]


# Slicing would do, but autograd differentiates it by a slow scatter.
defvjp(_matrix_of, lambda out, both: lambda g: np.concatenate([g, 0 * g[:1]]))


def _encode(layers: Sequence[Any], inputs: Any) -> Any:
    units = _sigmoid(_times_data(layers[0], inputs) + layers[1])
    for at in range(2, len(layers), 2):
        units = _sigmoid(anp.dot(units, layers[at]) + layers[at + 1])
    # Uncentred, any two embeddings are nearly parallel, and deflation cancels the shared signal.
    return units - 0.5


def deflate(unique: Any, shared: Any, folds: int) -> Any:
    """Cut each embedding into `folds` vectors, and remove from `unique` what `shared`'s span."""
    if folds == 1:
        overlap, size = (anp.sum(shared * x, axis=1, keepdims=True) for x in (unique, shared))
        return unique - shared * (overlap / (size + 1e-12))
    a, b = (anp.reshape(x, (len(x), folds, -1)) for x in (shared, unique))
    gram = a @ anp.swapaxes(a, 1, 2) + 1e-6 * np.eye(folds, dtype=a.dtype)
    coefficients = anp.linalg.solve(gram, a @ anp.swapaxes(b, 1, 2))
    return unique - anp.reshape(anp.swapaxes(coefficients, 1, 2) @ a, unique.shape)


def embed(shared: Sequence[Any], unique: Sequence[Any], inputs: Any, folds: int) -> tuple[Any, Any]:
    """Return the shared and the deflated unique embedding. `shared` ends with the decoder."""
    common = _encode([shared[i] for i in range(len(shared) - 2)], inputs)
    if not unique:
        return common, np.zeros(common.shape, common.dtype)
    return common, deflate(_encode(unique, inputs), common, folds)


def source_loss(
    shared: Sequence[Any],
    unique: Sequence[Any],
    inputs: Any,
    data: Data,
    folds: int,
    errors: list[float],
    loss: Loss,
) -> Any:
    """Return the reconstruction loss of one source, and append its squared error to `errors`."""
    common, own = embed(shared, unique, inputs, folds)
    traced = common + own, shared[-2], shared[-1]
    codes, weights, bias = map(getval, traced)
    known: Any
    if data.lists_entries:
        from mfkit.data.stores.observed import sample

        residual = sample(data.matrix, codes, weights)
        known, observed = slice(None), data.matrix.data
        entries, predicted = residual.data, residual.data + bias[0, residual.indices]
    else:
        table = data.with_gaps()
        known, residual = ~np.isnan(table), np.zeros(table.shape, codes.dtype)
        entries, observed, predicted = residual, table[known], (codes @ weights.T + bias)[known]
    entries[known] = loss.derivative(observed, predicted)
    cost, error = loss.totals(observed, predicted, None)
    errors.append(error)
    return _known_loss(*traced, residual, cost)
