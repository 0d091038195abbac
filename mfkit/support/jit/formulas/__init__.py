"""Fast values and derivatives of a function that works entry by entry, such as a user's loss.

The function is called once with symbols, which record its formula. The formula is differentiated
by rule, and one compiled kernel runs it on short stretches of the arrays, without the GIL.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfkit.support import derivatives
from mfkit.support.arrays import Array
from mfkit.support.jit.formulas.symbols import Recording

# Smaller arrays are not worth the recording.
_LEAST_ENTRIES = 20_000


def entrywise(
    function: Callable[[Any, Any], Any], known: Array, x: Array, *, order: int = 0
) -> Array:
    """Return ``function(known, x)`` or, for an `order` of 1 or 2, that derivative in `x`.

    A function that cannot be recorded runs on NumPy, and is differentiated by autograd.
    """
    if x.size >= _LEAST_ENTRIES and (recording := Recording.of(function, known, x)):
        from mfkit.support.jit.formulas.machine import run  # brings numba, which is slow to import

        return run(recording, order)
    if order == 0:
        return np.asarray(function(known, x))
    if order == 1:
        return derivatives.gradient(lambda z: function(known, z), x)
    return derivatives.hessian(lambda z: function(known, z), x)(np.ones_like(x))
