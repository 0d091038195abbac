"""What a plugin needs to write compiled kernels. Importing this module loads numba."""

from mfkit.support.kernels import inline, kernel
from mfkit.support.lanes import Width, add_scaled, dot, lanes, load, prefetch, store, zeros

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
