"""Fast values and derivatives of a function that works entry by entry, such as a user's loss.

The function, or autograd's derivative of it, is called on a symbol, which records its formula. One
compiled kernel then runs the formula on short stretches of the arrays, without the GIL.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mfkit.support.arrays import Array
from mfkit.support.derivatives import gradient

# Smaller arrays are not worth the recording.
_LEAST_ENTRIES = 20_000


def entrywise(
    function: Callable[[Any, Any], Any], known: Array, x: Array, *, order: int = 0
) -> Array:
    """Return ``function(known, x)`` or, for an `order` of 1 or 2, that derivative in `x`.

    A function that cannot be recorded runs on the arrays themselves.
    """
    of_x = partial(function, known)
    for _ in range(order):
        of_x = partial(gradient, of_x)
    if type(x) is np.ndarray and x.size >= _LEAST_ENTRIES:
        from mfkit.support.jit.formulas import machine, symbols  # numba is slow to import

        if (result := symbols.record(of_x, known, x)) is not None:
            return machine.run(result.tape, result.register)
    return np.asarray(of_x(x)) if order == 0 else of_x(x)
