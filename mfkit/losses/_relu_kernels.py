"""The ReLU loss on a tile, compiled."""

import numpy as np

from mfkit.compiled import kernel
from mfkit.core import Array


@kernel
def residual(observed: Array, predicted: Array, out: Array) -> None:
    """Write the loss's derivative to `out`: each prediction minus its best slack."""
    zero = out.dtype.type(0)
    for i in range(len(out)):
        a, x = observed[i], predicted[i]
        out[i] = zero if (a == 0) & (x < 0) else x - a


@kernel
def totals(observed: Array, predicted: Array) -> tuple[float, float]:
    """Return the summed loss, and the summed squared error of ``max(0, predicted)``."""
    loss = error = 0.0
    for i in range(len(observed)):
        a, x = np.float64(observed[i]), np.float64(predicted[i])
        to_slack = 0.0 if (a == 0) & (x < 0) else x - a
        to_data = -a if x < 0 else x - a
        loss += to_slack * to_slack
        error += to_data * to_data
    return loss / 2, error
