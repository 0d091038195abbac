"""How kernels are compiled."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, TypeVar, cast

import numba
import numba.extending

from mfkit.support.errors import warn_of_no_cache
from mfkit.support.interrupts import postponing_ctrl_c
from mfkit.support.notices import Notice

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning: bounds are often infinite.
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}


_NOTICE = Notice(
    "mfkit is compiling kernels for this kind of problem. It keeps them for later runs.", 2.0
)

with suppress(ImportError, AttributeError):  # a child must not inherit a compilation half done
    from numba.core.compiler_lock import global_compiler_lock as _lock

    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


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
    dispatcher: Any = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        try:  # these are numba's private names
            from mfkit.support.jit.kernel_cache import KernelCache

            dispatcher._cache = KernelCache(dispatcher)
            # LLVM calls back into Python, where a KeyboardInterrupt is dropped or changes its type.
            compiling = _NOTICE.waiting()(dispatcher._compile_for_args)
            dispatcher._compile_for_args = postponing_ctrl_c()(compiling)
        except (ImportError, AttributeError) as error:
            warn_of_no_cache(str(error))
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
        _Function,
        numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(
            function
        ),
    )


def inline_in_order(function: _Function) -> _Function:
    """Do what `inline` does, for a helper whose tricks rely on rounding: no sum is reordered."""
    options = _OPTIONS | {"fastmath": {"contract"}}
    return cast(
        _Function,
        numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(
            function
        ),
    )


def intrinsic(definition: Callable[..., Any]) -> Any:
    """Mark `definition` as one that writes LLVM's instructions, and so has no Python version."""
    return _needs_compiler if numba.config.DISABLE_JIT else numba.extending.intrinsic(definition)


def _needs_compiler(*arguments: Any) -> NoReturn:
    raise RuntimeError("mfkit's vector kernels run only compiled. Unset NUMBA_DISABLE_JIT.")
