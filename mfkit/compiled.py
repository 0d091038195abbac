"""What a plugin needs to write compiled kernels. Importing this module loads numba."""

from mfkit.support.arrays import aligned
from mfkit.support.jit.elementary import exp, log, log1p
from mfkit.support.jit.kernels import inline, kernel
from mfkit.support.jit.lanes import (
    Width,
    add_product,
    add_scaled,
    clip,
    dot,
    lanes,
    load,
    prefetch,
    store,
    sum_lanes,
    transpose,
    zeros,
)
from mfkit.support.jit.sparse_rows import multiply_row

__all__ = [
    "Width",
    "add_product",
    "add_scaled",
    "aligned",
    "clip",
    "dot",
    "exp",
    "inline",
    "kernel",
    "lanes",
    "load",
    "log",
    "log1p",
    "multiply_row",
    "prefetch",
    "store",
    "sum_lanes",
    "transpose",
    "zeros",
]
