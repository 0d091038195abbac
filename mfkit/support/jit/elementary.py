"""The exponential and the logarithm for compiled loops over float64.

The C library's versions take one number at a time. These have no branch and no table, so the
compiler runs a loop over them in vector registers, about ten times as fast. They are accurate to
a few units in the last place of their argument and their result.
"""

import math

import numpy as np

from mfkit.support.jit.kernels import inline_in_order

_LOG_2 = math.log(2)
# Adding this to a small whole number leaves that number in the lowest bits.
_SHIFTER = 2.0**52
_SHIFTER_BITS = 0x4330000000000000
_ROOT_OF_HALF_BITS = 0x3FE6A09E667F3BCD
_LEAST_NORMAL = float(np.finfo(np.float64).tiny)
# The Taylor coefficients of (exp(r) − 1) / r, and of atanh(s) / s in s², the highest first.
# Each has an even number of them.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(14, 0, -1))
_ATANH_SERIES = tuple(1 / k for k in range(19, 0, -2))


@inline_in_order
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Sum the odd and the even powers apart, so that neither sum waits for the other."""
    odd, even, square = coefficients[0], coefficients[1], x * x
    for k in range(2, len(coefficients), 2):
        odd, even = odd * square + coefficients[k], even * square + coefficients[k + 1]
    return odd * x + even


@inline_in_order
def _exponential_parts(x: float) -> tuple[float, float]:
    """Return a power of two and a small number: ``exp(x) = power · (1 + small)``."""
    x = -709.0 if x < -709.0 else x
    x = 710.0 if x > 710.0 else x
    exponent = np.rint(x * (1 / _LOG_2))
    rest = x - exponent * _LOG_2
    bits = np.float64(exponent + (1023 + _SHIFTER)).view(np.int64) << 52
    return np.int64(bits).view(np.float64), rest * _polynomial(_EXP_SERIES, rest)


@inline_in_order
def exp(x: float) -> float:
    """Inside a kernel, return ``exp(x)``, in a way that lets the compiler vectorize the loop.

    Parameters
    ----------
    x : float
        The argument. The result is 0 below −708.8, and infinite above 709.4.
    """
    power, small = _exponential_parts(x)
    return power * (1 + small)


@inline_in_order
def expm1(x: float) -> float:
    """Return ``exp(x) − 1``."""
    power, small = _exponential_parts(x)
    return small if power == 1 else power * (1 + small) - 1


@inline_in_order
def _logarithm(x: float, excess: float) -> float:
    """Return ``log(x)``, given ``x − 1`` without rounding error."""
    subnormal, near_one = x < _LEAST_NORMAL, abs(excess) < 0.29
    bits = np.float64(x * 2.0**54 if subnormal else x).view(np.int64)
    # x = 2^exponent · mantissa, with the mantissa between √½ and √2.
    biased = np.uint64(bits - _ROOT_OF_HALF_BITS + (1023 << 52)) >> np.uint64(52)
    mantissa = np.int64(bits - ((np.int64(biased) - 1023) << 52)).view(np.float64)
    shifted = np.int64(np.int64(biased) | _SHIFTER_BITS).view(np.float64)
    exponent: float = shifted - (_SHIFTER + 1077 if subnormal else _SHIFTER + 1023)
    excess = excess if near_one else mantissa - 1
    s = excess / (2 + excess)
    value = exponent * _LOG_2 + 2 * s * _polynomial(_ATANH_SERIES, s * s)
    value = value if x < math.inf else x
    return float(value if x > 0 else (-math.inf if x == 0 else math.nan))


@inline_in_order
def log(x: float) -> float:
    """Inside a kernel, return ``log(x)``, in a way that lets the compiler vectorize the loop.

    Parameters
    ----------
    x : float
        The argument. The result is −inf at 0, and NaN below.
    """
    return _logarithm(float(np.float64(x)), float(np.float64(x)) - 1)


@inline_in_order
def log1p(x: float) -> float:
    """Inside a kernel, return ``log(1 + x)`` accurately for small x, and vectorized like `log`.

    Parameters
    ----------
    x : float
        The argument. The result is −inf at −1, and NaN below.
    """
    return _logarithm(1 + float(np.float64(x)), float(np.float64(x)))
