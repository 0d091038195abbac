"""Symbols that stand in for arrays, and record what NumPy is asked to do with them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mfkit.support.arrays import Array

#: A number, ``("input", position)``, or the name of an operation followed by its operands.
#: Truth is 1 and falsehood 0. ``("where", test, a, b)`` is as in NumPy.
Formula: TypeAlias = float | tuple[Any, ...]

# A formula of more operations than this, counted with their repeats, is left to NumPy.
_MOST_OPERATIONS = 2000


class Symbol(NDArrayOperatorsMixin):
    """An array known only by its formula. Whatever would need its entries raises TypeError."""

    def __init__(self, formula: Formula, inputs: list[Array], *, operations: int = 0) -> None:
        self.formula, self._inputs, self._operations = formula, inputs, operations
        self.dtype, self.is_truth = inputs[1].dtype, False

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("a symbol has no entries")

    def __bool__(self) -> NoReturn:
        self.__array__()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        name = ufunc.__name__
        truths = all(getattr(x, "is_truth", isinstance(x, bool | np.bool)) for x in operands)
        # Leave to NumPy its arithmetic on truth values, where + means "or", and options like `out`.
        if method != "__call__" or options or (truths and name not in _LOGIC):
            return NotImplemented
        if name in _OWN:
            return self.apply(name, *operands)
        if name not in _COMPOSED or (name in _LOGIC and not truths):
            return NotImplemented
        return _COMPOSED[name](*map(self._symbol, operands))

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if options or len(operands) != 3 or function not in (np.where, np.clip):
            return NotImplemented
        if function is np.where:
            return self.apply("where", *operands)
        x, low, high = operands
        x = x if low is None else self.apply("maximum", x, low)
        return x if high is None else self.apply("minimum", x, high)

    def apply(self, name: str, *operands: Any) -> "Symbol":
        """Return the symbol for one of the operations that the kernel in machine.py runs."""
        symbols = [self._symbol(x) for x in operands]
        count = 1 + sum(x._operations for x in symbols)
        if count > _MOST_OPERATIONS:
            raise TypeError("the formula is too long")
        result = Symbol((name, *(x.formula for x in symbols)), self._inputs, operations=count)
        result.is_truth = name in ("less", "less_equal", "equal") or (
            name == "where" and symbols[1].is_truth and symbols[2].is_truth
        )
        return result

    def _symbol(self, x: Any) -> "Symbol":
        if isinstance(x, Symbol):
            return x
        if np.asarray(x).dtype.kind not in "biuf" or np.ma.isMaskedArray(x):
            raise TypeError("a formula takes real numbers")
        if np.ndim(x) == 0:
            symbol = Symbol(float(x), self._inputs)
        else:
            self._inputs.append(np.broadcast_to(x, self._inputs[1].shape))
            symbol = Symbol(("input", len(self._inputs) - 1), self._inputs)
        symbol.is_truth = np.asarray(x).dtype == bool
        return symbol


def _power(x: Any, exponent: Any) -> Any:
    power = exponent.formula
    if power in (1.0, 2.0, 3.0, 4.0):
        return x if power == 1 else x * _power(x, Symbol(power - 1, x._inputs))
    if power in (-1.0, -2.0, -0.5):
        return 1 / _power(x, Symbol(-power, x._inputs))
    return np.sqrt(x) if power == 0.5 else x.apply("power", x, exponent)


def _sinh(x: Any) -> Any:
    return (np.expm1(x) - np.expm1(-x)) / 2


def _tanh(x: Any) -> Any:
    excess = np.expm1(2 * np.clip(x, -20.0, 20.0))  # beyond which tanh is ±1 in float64
    return excess / (excess + 2)


_OWN = frozenset(
    "add subtract multiply divide maximum minimum less less_equal equal "  # noqa: SIM905
    "absolute sign sqrt exp expm1 log log1p logaddexp sin cos arctan".split()
)
_LOGIC = frozenset(
    ["bitwise_and", "bitwise_or", "invert", "logical_and", "logical_or", "logical_not"]
)
_COMPOSED: dict[str, Callable[..., Any]] = {
    "bitwise_and": lambda a, b: np.where(a, b, False),
    "bitwise_or": lambda a, b: np.where(a, True, b),
    "cosh": lambda x: (np.exp(x) + 1 / np.exp(x)) / 2,
    "fabs": np.absolute,
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "invert": lambda a: np.where(a, False, True),
    "log10": lambda x: np.log(x) / math.log(10),
    "log2": lambda x: np.log(x) / math.log(2),
    "logical_and": lambda a, b: a & b,
    "logical_not": lambda a: ~a,
    "logical_or": lambda a, b: a | b,
    "negative": lambda x: -1 * x,
    "not_equal": lambda a, b: ~(a == b),
    "power": _power,
    "reciprocal": lambda x: 1 / x,
    "sinh": _sinh,
    "square": lambda x: x * x,
    "tanh": _tanh,
}


@dataclass(frozen=True)
class Recording:
    """A formula and its `inputs`: the known array, the variable, then any others that it uses."""

    formula: Formula
    inputs: list[Array]

    @classmethod
    def of(cls, function: Callable[[Any, Any], Any], known: Array, x: Array) -> "Recording | None":
        """Record ``function(known, x)``, or return None if it does what symbols cannot."""
        inputs = [known, x]
        try:
            result = function(Symbol(("input", 0), inputs), Symbol(("input", 1), inputs))
        except Exception:  # if the fault is the function's own, it comes again on real arrays
            return None
        usable = isinstance(result, Symbol) and known.shape == x.shape
        return cls(result.formula, inputs) if usable else None
