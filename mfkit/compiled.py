"""What compiled kernels share: how they are compiled, and a register-sized vector.

A `Lanes` value is a run of consecutive entries that LLVM keeps in vector registers. Numba's own
loops accumulate in memory, which costs a load and a store for every multiply-add. A kernel takes
its width as a tuple of that length (see `lanes`), because a tuple's length is part of its type.
Nothing here checks bounds.

Numba's cache watches only a kernel's own file. After a change here, delete the `*.nbi` files.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

__all__ = [
    "Width",
    "add_scaled",
    "dot",
    "inline",
    "kernel",
    "lanes",
    "load",
    "prefetch",
    "store",
    "zeros",
]

_Function = TypeVar("_Function", bound=Callable[..., Any])
Width = tuple[int, ...]

# Sums may be reordered, but NaN and infinity keep their meaning: bounds are often infinite.
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, without the GIL, and cache it where a folder is writable."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # numba found nowhere to keep its cache
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def inline(function: _Function) -> _Function:
    """Mark `function` as a piece of kernels, compiled into each one that calls it."""
    return cast(
        _Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    )


def lanes(count: int) -> Width:
    """Return the argument that tells a kernel to work on `count` entries at a time."""
    return (0,) * count


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        entry = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(entry, kind.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    """Return the address of ``array[row, column]``, the first three arguments, as a vector's."""
    kinds = signature.args
    array = context.make_array(kinds[0])(context, builder, arguments[0])
    index = [context.cast(builder, arguments[i], kinds[i], types.intp) for i in (1, 2)]
    entry = cgutils.get_item_pointer(context, builder, kinds[0], array, index)
    return builder.bitcast(entry, vector.as_pointer())


@intrinsic
def zeros(_: Any, array: Any, width: Any) -> Any:
    """``zeros(array, width)``: lanes of zeros with the dtype of `array`."""
    kind = _Lanes(array.dtype, width.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(kind), None)

    return kind(array, width), generate


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any, width: Any) -> Any:
    """``load(array, row, column, width)``: the entries from ``array[row, column]`` onwards."""
    kind = _Lanes(array.dtype, width.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(kind)
        return builder.load(_address(context, builder, signature, arguments, vector), align=4)

    return kind(array, row, column, width), generate


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """``store(array, row, column, value)``: write lanes from ``array[row, column]`` onwards."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, arguments[3].type)
        builder.store(arguments[3], address, align=4)

    return types.none(array, row, column, value), generate


@intrinsic
def add_scaled(_: Any, total: Any, scale: Any, value: Any) -> Any:
    """``add_scaled(total, scale, value)``: ``total + scale * value`` for a scalar `scale`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, index = arguments[0].type, ir.IntType(32)
        scalar = context.cast(builder, arguments[1], scale, total.dtype)
        first = builder.insert_element(ir.Constant(vector, None), scalar, index(0))
        everywhere = ir.Constant(ir.VectorType(index, total.count), None)
        spread = builder.shuffle_vector(first, first, everywhere)
        product = builder.fmul(spread, arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return total(total, scale, value), generate


@intrinsic
def dot(_: Any, a: Any, b: Any) -> Any:
    """``dot(a, b)``: the sum of the products of two runs of lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags, vector = ["contract", "reassoc", "nsz"], arguments[0].type
        name = f"llvm.vector.reduce.fadd.v{a.count}f{a.dtype.bitwidth}"
        kind = ir.FunctionType(vector.element, [vector.element, vector])
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        products = builder.fmul(*arguments, flags=flags)
        return builder.call(reduce, [ir.Constant(vector.element, 0), products], fastmath=flags)

    return a.dtype(a, b), generate


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any, width: Any) -> Any:
    """``prefetch(array, row, column, width)``: start fetching what `load` will soon need."""
    size = width.count * array.dtype.bitwidth // 8

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, number = (
            _address(context, builder, signature, arguments, ir.IntType(8)),
            ir.IntType(32),
        )
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, size, 64):  # for reading, into every level of the data cache
            builder.call(fetch, [builder.gep(address, [number(line)]), *map(number, (0, 3, 1))])

    return types.none(array, row, column, width), generate
