"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numba
import numba.extending

from mfkit.support.interrupts import postponing_ctrl_c
from mfkit.support.jit.kernel_cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning: bounds are often infinite.
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}


def kernel(function: _Function) -> _Function:
    """Decorate a function so that numba compiles it on first use, and it runs without the GIL.

    The machine code is kept in the user's cache folder. Sums may be reordered, but NaN and infinity
    keep their meaning.

    Parameters
    ----------
    function : callable
        A function that numba can compile in nopython mode.

    Returns
    -------
    callable
        The kernel.

    Examples
    --------
    >>> from mfkit.compiled import add_scaled, kernel, lanes, load, store
    >>> @kernel
    ... def add_first_row(x, scale, width):
    ...     first = load(x, 0, 0, width)
    ...     for row in range(1, len(x)):
    ...         store(x, row, 0, add_scaled(load(x, row, 0, width), scale, first))

    For a matrix x of 8 columns, ``add_first_row(x, 2.0, lanes(8))`` then compiles and runs it.
    """
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = KernelCache(dispatcher)
        # LLVM calls back into Python, where a KeyboardInterrupt is dropped or changes its type.
        dispatcher._compile_for_args = postponing_ctrl_c()(dispatcher._compile_for_args)
    return cast(_Function, dispatcher)


def inline(function: _Function) -> _Function:
    """Decorate a helper of kernels, so that it is compiled into each kernel that calls it.

    Parameters
    ----------
    function : callable
        A function that numba can compile in nopython mode.

    Returns
    -------
    callable
        The helper. Call it only from a kernel or from another such helper.

    Examples
    --------
    >>> from mfkit.compiled import inline, kernel
    >>> @inline
    ... def relu(x):
    ...     return max(x, 0.0)
    >>> @kernel
    ... def rectify(x):
    ...     for i in range(len(x)):
    ...         x[i] = relu(x[i])
    """
    return cast(
        _Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    )


def intrinsic(definition: Callable[..., Any]) -> Any:
    """Mark `definition` as one that writes LLVM's instructions, and so has no Python version."""
    return _needs_compiler if numba.config.DISABLE_JIT else numba.extending.intrinsic(definition)


def _needs_compiler(*arguments: Any) -> NoReturn:
    raise RuntimeError("mfkit's vector kernels run only compiled. Unset NUMBA_DISABLE_JIT.")
