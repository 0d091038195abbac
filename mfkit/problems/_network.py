"""The autoencoder's network, in autograd. Activations are (units, samples)."""

from collections.abc import Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive

from mfkit.core import Array, Point
from mfkit.data import Data
from mfkit.fits import Fit

#: A layer's parameters: weights (out, in), positions of outputs and of inputs, bias (out, 1).
PARAMETERS = ("weights", "outputs", "inputs", "bias")


@primitive
def _positive_part(x: Array) -> Array:
    return np.maximum(x, 0)


@primitive
def _half_square(x: Array) -> Any:
    return np.vdot(x, x) / 2


@primitive
def _sigmoid(x: Array) -> Array:
    squashed: Array = 0.5 + 0.5 * np.tanh(x / 2)
    return squashed


@primitive
def _times_data(weights: Array, data: Data) -> Array:
    return data.cross(0, weights)


@primitive
def _loss(codes: Array, weights: Array, fit: Fit, errors: list[float]) -> Any:
    evaluation = fit.measure(Point([codes, weights]))
    errors.append(evaluation.relative_error**2 * (fit.data.squared_norm or 1.0))
    return codes.dtype.type(evaluation.objective)


def _loss_gradient(index: int) -> Any:
    def make(_: Any, codes: Array, weights: Array, fit: Fit, errors: list[float]) -> Any:
        point = Point([codes, weights])
        return lambda g: g * fit.model(point, index).gradient(point[index])

    return make


defvjp(_positive_part, lambda out, x: lambda g: g * (out > 0))
defvjp(_half_square, lambda out, x: lambda g: g * x)
defvjp(_sigmoid, lambda out, x: lambda g: g * out * (1 - out))
defvjp(_times_data, lambda out, w, data: lambda g: data.cross(1, np.ascontiguousarray(g)))
defvjp(_loss, _loss_gradient(0), _loss_gradient(1))


def effective(parameters: Sequence[Any], l2: float, sparsity: float) -> tuple[list[Any], Any]:
    """Return each layer's matrix and bias in turn, and the penalty.

    The matrix is ``W ∘ max(0, 1 − ‖u − v‖²)`` (Muller, Martel and Indiveri).
    """
    layers, penalty = [], 0.0
    for at in range(0, len(parameters), len(PARAMETERS)):
        weights, u, v, bias = (parameters[at + k] for k in range(len(PARAMETERS)))
        near, far = (anp.sum(x * x, axis=1, keepdims=True) for x in (u, v))
        ones = [np.ones(x.shape, x.dtype) for x in (near, far)]
        left = anp.concatenate([2 * u, 1 - near, ones[0]], axis=1)
        closeness = _positive_part(left @ anp.concatenate([v, ones[1], -far], axis=1).T)
        layers += [weights * closeness, bias]
        penalty = penalty + l2 * _half_square(weights) + sparsity * _half_square(closeness)
    return layers, penalty


def _encode(layers: Sequence[Any], data: Data) -> Any:
    units = _sigmoid(_times_data(layers[0], data) + layers[1])
    for at in range(2, len(layers), 2):
        units = _sigmoid(layers[at] @ units + layers[at + 1])
    return units


def deflate(unique: Any, shared: Any, folds: int) -> Any:
    """Fold each embedding into vectors, and remove from `unique` what those of `shared` span."""
    if folds == 1:
        return unique - shared * (
            anp.sum(shared * unique, axis=0) / (anp.sum(shared**2, axis=0) + 1e-12)
        )
    a, b = (anp.reshape(x.T, (x.shape[1], folds, -1)) for x in (shared, unique))
    gram = a @ anp.swapaxes(a, 1, 2) + 1e-6 * np.eye(folds, dtype=a.dtype)
    coefficients = anp.linalg.solve(gram, a @ anp.swapaxes(b, 1, 2))
    return unique - anp.reshape(anp.swapaxes(coefficients, 1, 2) @ a, unique.shape[::-1]).T


def embed(shared: Sequence[Any], unique: Sequence[Any], data: Data, folds: int) -> tuple[Any, Any]:
    """Return the shared and the deflated unique embedding. `shared` ends with the decoder."""
    common = _encode([shared[i] for i in range(len(shared) - 2)], data)
    if not unique:
        return common, np.zeros(common.shape, common.dtype)
    return common, deflate(_encode(unique, data), common, folds)


def decoder_factors(shared: Sequence[Any], codes: Any) -> tuple[Any, Any]:
    """Return two blocks whose product is the reconstruction: the bias is one more component."""
    ones = np.ones((1, codes.shape[1]), codes.dtype)
    return anp.concatenate([codes, ones]), anp.concatenate([shared[-2].T, shared[-1].T])


def source_loss(
    shared: Sequence[Any], unique: Sequence[Any], fit: Fit, folds: int, errors: list[float]
) -> Any:
    """Return the reconstruction loss of one source, and append its squared error to `errors`."""
    common, own = embed(shared, unique, fit.data, folds)
    return _loss(*decoder_factors(shared, common + own), fit, errors)
