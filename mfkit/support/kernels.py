"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numba
import numba.extending

from mfkit.support.interrupts import postponing_ctrl_c
from mfkit.support.kernel_cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning: bounds are often infinite.
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, without the GIL, and keep it in the user's cache folder."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = KernelCache(dispatcher)
        # LLVM calls back into Python, where a KeyboardInterrupt is dropped or changes its type.
        dispatcher._compile_for_args = postponing_ctrl_c()(dispatcher._compile_for_args)
    return cast(_Function, dispatcher)


def inline(function: _Function) -> _Function:
    """Mark `function` as a piece of kernels, compiled into each one that calls it."""
    return cast(
        _Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    )


def intrinsic(definition: Callable[..., Any]) -> Any:
    """Mark `definition` as one that writes LLVM's instructions, and so has no Python version."""
    return _needs_compiler if numba.config.DISABLE_JIT else numba.extending.intrinsic(definition)


def _needs_compiler(*arguments: Any) -> NoReturn:
    raise RuntimeError("mfkit's vector kernels run only compiled. Unset NUMBA_DISABLE_JIT.")
