"""Short vectors that compiled kernels keep in registers.

A vector of lanes is a run of consecutive entries that LLVM keeps in vector registers. numba's own
loops accumulate in memory, which costs a load and a store for every multiply-add. A kernel takes
the number of lanes as a tuple of that length (see `lanes`), because a tuple's length is part of its
type, and so is known when the kernel is compiled. Nothing here checks bounds.
"""

import functools
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, register_model

from mfkit.support.jit.kernels import intrinsic

Width = tuple[int, ...]
"""The type of the argument that `lanes` returns: a tuple with one item for each lane."""
_NUMBER = ir.IntType(32)
_ANY_ORDER = ["contract", "reassoc", "nsz"]


def lanes(count: int) -> Width:
    """Return the argument that tells a kernel to work on `count` entries at a time.

    The kernel is compiled once for each count, and passes the argument on to `load` and `zeros`.

    Parameters
    ----------
    count : int
        The number of lanes. A multiple of 4 or 8 is fastest.

    Returns
    -------
    Width
        A tuple of that length.

    Examples
    --------
    >>> from mfkit.compiled import lanes
    >>> len(lanes(8))
    8
    """
    return (0,) * count


class Lanes(types.Type):
    """numba's type of `count` lanes, which are held as `pieces` vectors of the length `piece`.

    That length is a power of two. LLVM would take a vector of any other length apart into scalars
    at each turn of a loop.
    """

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count, self.piece = dtype, count, count & -count
        self.pieces = count // self.piece
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        vector = ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.piece)
        super().__init__(manager, kind, ir.ArrayType(vector, kind.pieces))


def _addresses(
    context: Any, builder: Any, signature: Any, arguments: Any, pieces: Any
) -> list[Any]:
    """Return where each of the `pieces` lies, from ``array[row, column]``, the first arguments."""
    kinds = signature.args
    array = context.make_array(kinds[0])(context, builder, arguments[0])
    index = [context.cast(builder, arguments[i], kinds[i], types.intp) for i in (1, 2)]
    entry = cgutils.get_item_pointer(context, builder, kinds[0], array, index)
    first = builder.bitcast(entry, pieces.element.as_pointer())
    return [builder.gep(first, [_NUMBER(i)]) for i in range(pieces.count)]


@intrinsic
def zeros(_: Any, array: Any, width: Any) -> Any:
    """Inside a kernel, return a vector of zeros.

    Parameters
    ----------
    array : ndarray
        An array whose dtype the vector gets.
    width : Width
        The number of lanes.
    """
    kind = Lanes(array.dtype, width.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(kind), None)

    return kind(array, width), generate


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any, width: Any) -> Any:
    """Inside a kernel, return the vector of the entries from ``array[row, column]`` onwards.

    Parameters
    ----------
    array : ndarray
        A matrix whose rows are contiguous. Bounds are not checked.
    row, column : int
        The first entry.
    width : Width
        The number of lanes.
    """
    kind = Lanes(array.dtype, width.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments, context.get_value_type(kind))
        return cgutils.pack_array(builder, [builder.load(at, align=4) for at in addresses])

    return kind(array, row, column, width), generate


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """Inside a kernel, write a vector to the entries from ``array[row, column]`` onwards.

    Parameters
    ----------
    array : ndarray
        A matrix whose rows are contiguous. Bounds are not checked.
    row, column : int
        The first entry.
    value : vector
        What to write, in the dtype of `array`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments, arguments[3].type)
        for piece, at in zip(cgutils.unpack_tuple(builder, arguments[3]), addresses, strict=True):
            builder.store(piece, at, align=4)

    return types.none(array, row, column, value), generate


def _pairs(builder: Any, a: Any, b: Any) -> Any:
    return zip(cgutils.unpack_tuple(builder, a), cgutils.unpack_tuple(builder, b), strict=True)


def spread(context: Any, builder: Any, scalar: Any, kind: Any, like: Lanes) -> Any:
    """Return a piece of `like` with a scalar of the type `kind` in every place."""
    vector = context.get_value_type(like).element
    scalar = context.cast(builder, scalar, kind, like.dtype)
    first = builder.insert_element(ir.Constant(vector, None), scalar, _NUMBER(0))
    everywhere = ir.Constant(ir.VectorType(_NUMBER, like.piece), None)
    return builder.shuffle_vector(first, first, everywhere)


def multiply_add(builder: Any, total: Any, a: Any, b: Any) -> Any:
    return builder.fadd(total, builder.fmul(a, b, flags=["contract"]), flags=["contract"])


@intrinsic
def add_scaled(_: Any, total: Any, scale: Any, value: Any) -> Any:
    """Inside a kernel, return the vector ``total + scale * value``.

    Parameters
    ----------
    total, value : vector
        Two vectors of one width and dtype.
    scale : float
        The multiplier.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scales = spread(context, builder, arguments[1], scale, total)
        pairs = _pairs(builder, arguments[0], arguments[2])
        sums = [multiply_add(builder, old, scales, new) for old, new in pairs]
        return cgutils.pack_array(builder, sums)

    return total(total, scale, value), generate


@intrinsic
def add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """Inside a kernel, return the vector ``total + a * b``, lane by lane.

    Parameters
    ----------
    total, a, b : vector
        Three vectors of one width and dtype.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pieces = zip(*(cgutils.unpack_tuple(builder, each) for each in arguments), strict=True)
        return cgutils.pack_array(builder, [multiply_add(builder, *each) for each in pieces])

    return total(total, a, b), generate


@intrinsic
def clip(_: Any, value: Any, low: Any, high: Any) -> Any:
    """Inside a kernel, return a vector with each lane limited to an interval. NaN stays NaN.

    Parameters
    ----------
    value : vector
        The vector.
    low, high : float
        The ends of the interval.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pieces = cgutils.unpack_tuple(builder, arguments[0])
        for beyond, scalar, kind in [("<", arguments[1], low), (">", arguments[2], high)]:
            bound = spread(context, builder, scalar, kind, value)
            pieces = [
                builder.select(builder.fcmp_ordered(beyond, x, bound), bound, x) for x in pieces
            ]
        return cgutils.pack_array(builder, pieces)

    return value(value, low, high), generate


@intrinsic
def sum_lanes(_: Any, value: Any) -> Any:
    """Inside a kernel, return the sum of a vector's lanes.

    Parameters
    ----------
    value : vector
        The vector.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = functools.reduce(builder.fadd, cgutils.unpack_tuple(builder, arguments[0]))
        return sum_of_piece(builder, total, value)

    return value.dtype(value), generate


def sum_of_piece(builder: Any, piece: Any, like: Lanes) -> Any:
    name = f"llvm.vector.reduce.fadd.v{like.piece}f{like.dtype.bitwidth}"
    number = piece.type.element
    kind = ir.FunctionType(number, [number, piece.type])
    reduce = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(reduce, [ir.Constant(number, 0), piece], fastmath=_ANY_ORDER)


@intrinsic
def dot(_: Any, a: Any, b: Any) -> Any:
    """Inside a kernel, return the inner product of two vectors.

    Parameters
    ----------
    a, b : vector
        Two vectors of one width and dtype.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = ir.Constant(arguments[0].type.element, None)
        for pair in _pairs(builder, *arguments):
            total = builder.fadd(total, builder.fmul(*pair, flags=_ANY_ORDER), flags=_ANY_ORDER)
        return sum_of_piece(builder, total, a)

    return a.dtype(a, b), generate


@intrinsic
def transpose(_: Any, source: Any, row: Any, column: Any, out: Any, top: Any, left: Any) -> Any:
    """Inside a kernel, copy a square of 4 × 4 entries, transposed.

    Parameters
    ----------
    source : ndarray
        A matrix whose rows are contiguous.
    row, column : int
        The first entry of the square in `source`.
    out : ndarray
        Another such matrix, of the same dtype.
    top, left : int
        The first entry of the copy in `out`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        run = context.get_value_type(Lanes(source.dtype, 4))

        def rows(first: int) -> list[Any]:
            kinds, (array, i, j) = signature.args[first:], arguments[first : first + 3]
            places = [(array, builder.add(i, i.type(step)), j) for step in range(4)]
            own = types.none(*kinds)
            return [_addresses(context, builder, own, place, run)[0] for place in places]

        def mixed(a: Any, b: Any, *picks: int) -> Any:
            return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_NUMBER, 4), list(picks)))

        a, b, c, d = (builder.load(at, align=4) for at in rows(0))
        even = mixed(a, b, 0, 4, 2, 6), mixed(c, d, 0, 4, 2, 6)
        odd = mixed(a, b, 1, 5, 3, 7), mixed(c, d, 1, 5, 3, 7)
        low, high = (0, 1, 4, 5), (2, 3, 6, 7)
        columns = mixed(*even, *low), mixed(*odd, *low), mixed(*even, *high), mixed(*odd, *high)
        for values, at in zip(columns, rows(3), strict=True):
            builder.store(values, at, align=4)

    return types.none(source, types.intp, types.intp, out, types.intp, types.intp), generate


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any, width: Any) -> Any:
    """Inside a kernel, start fetching into the cache what `load` will soon need.

    Parameters
    ----------
    array : ndarray
        A matrix whose rows are contiguous.
    row, column : int
        The first entry.
    width : Width
        The number of entries.
    """
    size = width.count * array.dtype.bitwidth // 8

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        every_byte = ir.ArrayType(ir.IntType(8), size)
        for line in _addresses(context, builder, signature, arguments, every_byte)[::64]:
            fetch(builder, line)

    return types.none(array, row, column, width), generate


def fetch(builder: Any, address: Any) -> None:
    """Write the instruction that fetches a line for reading, into every level of the data cache."""
    address = builder.bitcast(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _NUMBER, _NUMBER, _NUMBER])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, *map(_NUMBER, (0, 3, 1))])
