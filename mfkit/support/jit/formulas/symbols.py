"""Symbols that stand in for an array, and record what NumPy is asked to do with it.

Only what depends on that array is recorded. NumPy computes the rest, such as a test on the data.
autograd takes a symbol for a single number, so its own rules write the derivative's formula.
"""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from autograd.extend import VSpace
from autograd.numpy.numpy_boxes import ArrayBox
from numpy.lib.mixins import NDArrayOperatorsMixin

from mfkit.support.arrays import Array
from mfkit.support.jit.formulas.machine import OPERATIONS, Tape

_TRUTH, _SINGLE, _DOUBLE = map(np.dtype, (bool, np.float32, np.float64))


class Symbol(NDArrayOperatorsMixin):
    """An array known only by its register on a tape. What needs its entries raises TypeError."""

    shape = ()

    def __init__(self, tape: Tape, register: int, dtype: np.dtype[Any] = _DOUBLE) -> None:
        self.tape, self.register, self.dtype = tape, register, dtype

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("a symbol has no entries")

    def __bool__(self) -> NoReturn:
        self.__array__()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        return self._apply(ufunc.__name__, operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if function in _OF_THE_TYPE and len(operands) == 1:
            return function(self.dtype.type(), **options)
        if function is np.clip and not options:
            x, low, high = operands
            x = x if low is None else np.maximum(x, low)
            return x if high is None else np.minimum(x, high)
        return self._apply("where", operands) if function is np.where else NotImplemented

    def _apply(self, name: str, operands: tuple[Any, ...]) -> Any:
        """Record an operation, in the precision that NumPy would give it."""
        if not all(type(x) in _OPERANDS or isinstance(x, np.generic) for x in operands):
            return NotImplemented
        numbers = operands[1:] if name == "where" else operands
        dtype = np.result_type(*(getattr(x, "dtype", x) for x in numbers))
        dtype = _DOUBLE if dtype == np.int64 else dtype
        # On truth values NumPy's + means "or", so only logic is recorded for them.
        if dtype not in ((_TRUTH,) if name in _LOGIC else (_SINGLE, _DOUBLE)):
            return NotImplemented
        registers = [self._register(x, dtype) for x in operands]
        if name == "multiply" and 1 in (factors := list(map(self.tape.number, registers))):
            return Symbol(self.tape, registers[1 - factors.index(1)], dtype)
        if name in _COMPOSED:
            register = _COMPOSED[name](*(Symbol(self.tape, r) for r in registers)).register
        elif name in OPERATIONS:
            register = self.tape.add(name, *registers)
        else:
            return NotImplemented
        dtype = _TRUTH if name in _COMPARISONS else dtype
        register = self.tape.add("round", register) if dtype == _SINGLE else register
        return Symbol(self.tape, register, dtype)

    def _register(self, x: Any, dtype: np.dtype[Any]) -> int:
        if isinstance(x, Symbol):
            return x.register
        if isinstance(x, np.ndarray) and x.ndim:
            return self.tape.add_array(x)
        return self.tape.add("number", float(dtype.type(x)))


class _Space(VSpace):  # type: ignore[misc]
    """The sums and the constants that autograd needs of symbols."""

    def __init__(self, like: Symbol) -> None:
        self.like = like

    def ones(self) -> Symbol:
        return Symbol(self.like.tape, self.like.tape.add("number", 1.0), self.like.dtype)

    def zeros(self) -> Any:
        return 0 * self.ones()

    def _mut_add(self, x: Any, y: Any) -> Any:
        return x + y


ArrayBox.register(Symbol)
_Space.register(Symbol)


def _power(x: Any, exponent: Any) -> Any:
    """Return a power. Small whole and half ones are products, which are far faster."""
    power = x.tape.number(exponent.register) if isinstance(exponent, Symbol) else exponent
    if power is None or 2 * power not in range(-8, 9):
        return Symbol(x.tape, x.tape.add("power", x.register, exponent.register))
    if power <= 0:
        return 1 / _power(x, -power) if power else _Space(x).ones()
    return np.sqrt(x) if power == 0.5 else x if power == 1 else x * _power(x, power - 1)


def _cosh(x: Any) -> Any:
    rising = np.expm1(abs(x)) + 1
    return 0.5 * (rising + 1 / rising)


def _sinh(x: Any) -> Any:
    excess = np.expm1(abs(x))  # the tape shares this step, and the next two, with cosh
    return np.copysign(excess * (0.5 + 0.5 * (1 / (excess + 1))), x)


def _tanh(x: Any) -> Any:
    excess = np.expm1(2 * np.clip(x, -20.0, 20.0))  # beyond which tanh is ±1 in float64
    return excess / (excess + 2)


_OPERANDS = (Symbol, np.ndarray, float, int, bool)
_OF_THE_TYPE = (np.shape, np.ndim, np.result_type, np.iscomplexobj, np.zeros_like, np.ones_like)
_COMPARISONS = ("less", "less_equal", "equal", "greater", "greater_equal", "not_equal")
_LOGIC: dict[str, Callable[..., Any]] = {
    "bitwise_and": np.minimum,
    "bitwise_or": np.maximum,
    "invert": lambda a: 1 - a,
    "logical_and": np.minimum,
    "logical_not": lambda a: 1 - a,
    "logical_or": np.maximum,
}
_COMPOSED: dict[str, Callable[..., Any]] = _LOGIC | {
    "conjugate": lambda x: x,
    "cosh": _cosh,
    "fabs": np.absolute,
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "log10": lambda x: np.log(x) / math.log(10),
    "log2": lambda x: np.log(x) / math.log(2),
    "logaddexp": lambda a, b: np.maximum(a, b) + np.log1p(np.exp(np.where(a == b, 0, -abs(a - b)))),
    "negative": lambda x: -1 * x,
    "not_equal": lambda a, b: ~(a == b),
    "power": _power,
    "reciprocal": lambda x: 1 / x,
    "sinh": _sinh,
    "square": lambda x: x * x,
    "tanh": _tanh,
}


def record(function: Callable[[Any], Any], known: Array, x: Array) -> Symbol | None:
    """Return the symbol of ``function(x)``, or None if the function does what symbols cannot."""
    tape = Tape(x, known)
    try:
        result = function(Symbol(tape, tape.add_array(x), x.dtype))
    except Exception:  # if the fault is the function's own, it comes again on real arrays
        return None
    return result if isinstance(result, Symbol) else None
