"""Products of one row of a CSR matrix with embeddings, at any rank in one compiled kernel.

These loops are fast only if their sums stay in vector registers, so the number of registers must be
a constant. Compiling a kernel for each rank would take seconds each time. So the intrinsics here
write a small loop for every number of registers, and choose among those as they run.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from mfkit.support.arrays import Array
from mfkit.support.jit.kernels import inline, intrinsic
from mfkit.support.jit.lanes import Lanes, fetch, multiply_add, spread, sum_of_piece

#: The `indptr`, `indices` and `data` of a CSR array.
Lines = tuple[Array, Array, Array]

# A *panel* is the components that are summed at once. It fills at most this many registers, of this
# many bytes.
_MOST_REGISTERS, _REGISTER_BYTES = 12, 32
# Embeddings are fetched this many entries before they are needed, unless all of them together take
# so few bytes that they stay in cache.
_AHEAD, _CACHE_BYTES = 10, 2**20


@inline
def multiply_row(lines: Lines, row: int, embeddings: Array, rank: int, out: Array, i: int) -> None:
    """Inside a kernel, write one row of a CSR matrix times `embeddings` to ``out[i]``.

    Parameters
    ----------
    lines : tuple of three ndarray
        The `indptr`, `indices` and `data` of the matrix.
    row : int
        The row of the matrix.
    embeddings : ndarray
        In C order, with a row for each column of the matrix. The rows must be padded to a multiple
        of 32 bytes.
    rank : int
        The length of the rows without their padding.
    out : ndarray
        In C order, and padded in the same way.
    i : int
        The row of `out`.
    """
    size, total, step = _panels(embeddings, rank)
    for first in range(0, total, step):
        span = lines[0][row], lines[0][row + 1], first * size, min(step, total - first), i
        _sum_panel(lines[1], lines[2], embeddings, out, span, embeddings.nbytes > _CACHE_BYTES)


@inline
def sample_row(lines: Lines, row: int, embeddings: Array, rank: int, own: Array) -> None:
    """Add ``own[row] @ embeddings.T`` to the stored entries of a row. Padding must be zero."""
    size, total, step = _panels(embeddings, rank)
    for first in range(0, total, step):
        span = lines[0][row], lines[0][row + 1], first * size, min(step, total - first), row
        _dot_panel(lines[1], lines[2], embeddings, own, span, embeddings.nbytes > _CACHE_BYTES)


@inline
def _panels(embeddings: Array, rank: int) -> tuple[int, int, int]:
    """Return the components in a register, and the registers in an embedding and in a panel."""
    size = _REGISTER_BYTES // embeddings.itemsize
    total = (rank + size - 1) // size
    if total <= _MOST_REGISTERS:  # which spares each row two divisions
        return size, total, _MOST_REGISTERS
    return size, total, -(-total // -(-total // _MOST_REGISTERS))


class _Writer:
    """Writes the instructions that both intrinsics share. It holds their arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.context, self.builder, kinds = context, builder, signature.args
        arrays = (context.make_array(kinds[i])(context, builder, arguments[i]) for i in range(4))
        self._indices, self._entries, self._embeddings, self._own = arrays
        span = zip(cgutils.unpack_tuple(builder, arguments[4]), kinds[4], strict=True)
        self.begin, self.end, self._column, self._registers, self._i = (
            context.cast(builder, value, kind, types.intp) for value, kind in span
        )
        self._prefetches, dtype = arguments[5], kinds[2].dtype
        self.register = Lanes(dtype, 8 * _REGISTER_BYTES // dtype.bitwidth)
        self.zero = ir.Constant(context.get_value_type(self.register).element, None)

    def each_count(self) -> Iterator[int]:
        """Yield each number of registers, while the builder is in the branch for that number."""
        builder, done = self.builder, self.builder.append_basic_block()
        switch = builder.switch(self._registers, done)
        for count in range(1, _MOST_REGISTERS + 1):
            switch.add_case(self._registers.type(count), branch := builder.append_basic_block())
            builder.position_at_end(branch)
            yield count
            builder.branch(done)
        builder.position_at_end(done)

    @contextmanager
    def loop(self, begin: Any, step: int) -> Iterator[list[Any]]:
        """Loop over the entries from `begin` on, for as long as `step` more of them are left."""
        builder, number = self.builder, begin.type
        stop = builder.sub(self.end, number(step - 1))
        with cgutils.for_range_slice(builder, begin, stop, number(step)) as (j, _):
            yield [builder.add(j, number(k)) for k in range(step)]

    def entry(self, j: Any) -> Any:
        return self.builder.gep(self._entries.data, [j])

    def own(self, count: int) -> list[Any]:
        """Return the addresses of the panel in the row that is written or multiplied."""
        return self._panel(self._own, self._i, count)

    def embedding(self, j: Any, count: int) -> list[Any]:
        """Load the panel of the embedding of entry `j`, and start fetching a later one."""
        builder, last = self.builder, self.builder.sub(self._indices.nitems, j.type(1))
        with builder.if_then(self._prefetches):
            later = builder.add(j, j.type(_AHEAD))
            later = builder.select(builder.icmp_signed("<", later, last), later, last)
            for address in self._panel(self._embeddings, self._index(later), count)[::2]:
                fetch(builder, address)
        addresses = self._panel(self._embeddings, self._index(j), count)
        return [builder.load(address, align=4) for address in addresses]

    def _index(self, j: Any) -> Any:
        return self.builder.zext(
            self.builder.load(self.builder.gep(self._indices.data, [j])), j.type
        )

    def _panel(self, array: Any, row: Any, count: int) -> list[Any]:
        builder, width = self.builder, self.builder.extract_value(array.shape, 1)
        first = builder.gep(array.data, [builder.add(builder.mul(row, width), self._column)])
        first = builder.bitcast(first, self.zero.type.as_pointer())
        return [builder.gep(first, [row.type(k)]) for k in range(count)]


def _write_sums(writer: _Writer) -> None:
    builder, register = writer.builder, writer.register

    def add(sums: list[Any], j: Any) -> None:
        entry = builder.load(writer.entry(j))
        scale = spread(writer.context, builder, entry, register.dtype, register)
        for total, x in zip(sums, writer.embedding(j, len(sums)), strict=True):
            builder.store(multiply_add(builder, builder.load(total), scale, x), total)

    for count in writer.each_count():
        # With two independent sums, each addition need not wait for the one before it.
        copies = range(2 if 2 * count <= _MOST_REGISTERS else 1)
        sums = [
            [cgutils.alloca_once_value(builder, writer.zero) for _ in range(count)] for _ in copies
        ]
        with writer.loop(writer.begin, len(sums)) as entries:
            for own, j in zip(sums, entries, strict=True):
                add(own, j)
        if sums[1:]:
            is_odd = builder.trunc(builder.sub(writer.end, writer.begin), ir.IntType(1))
            with builder.if_then(is_odd):
                add(sums[0], builder.sub(writer.end, writer.end.type(1)))
        for address, *parts in zip(writer.own(count), *sums, strict=True):
            values = [builder.load(part) for part in parts]
            builder.store(builder.fadd(*values) if parts[1:] else values[0], address, align=4)


def _write_dots(writer: _Writer) -> None:
    builder = writer.builder
    for count in writer.each_count():
        own = [builder.load(address, align=4) for address in writer.own(count)]
        with writer.loop(writer.begin, 1) as (j,):
            total = writer.zero
            for x, y in zip(own, writer.embedding(j, count), strict=True):
                total = multiply_add(builder, total, x, y)
            product = sum_of_piece(builder, total, writer.register)
            builder.store(builder.fadd(builder.load(writer.entry(j)), product), writer.entry(j))


def _panel_intrinsic(write: Callable[[_Writer], None]) -> Any:
    """Return an intrinsic. Its `span` is the entries' range, the panel, and the row of `own`."""

    def typed(
        _: Any, indices: Any, entries: Any, embeddings: Any, own: Any, span: Any, prefetches: Any
    ) -> Any:
        signature = types.none(indices, entries, embeddings, own, span, prefetches)
        return signature, lambda *arguments: write(_Writer(*arguments))

    return intrinsic(typed)


_sum_panel, _dot_panel = _panel_intrinsic(_write_sums), _panel_intrinsic(_write_dots)
