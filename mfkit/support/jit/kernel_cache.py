"""Compiled kernels in the user's cache folder, under a digest of all that they are built from.

numba's own cache writes beside the package, where pip does not clean up. It watches only a kernel's
own file, and it lets errors of reading and writing through.
"""

import hashlib
import os
import pickle
import sys
import types
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import llvmlite
import numba
import numpy as np
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.typing.templates import builtin_registry
from numba.misc.appdirs import user_cache_dir

from mfkit.support.errors import warn_of_no_cache

# The digest holds the versions of these libraries in place of their code.
_LIBRARIES = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}
# numba's settings that change what it generates.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "ENABLE_AVX", "LOOP_VECTORIZE", "OPT")

_first_constants: WeakKeyDictionary[Any, list[str]] = WeakKeyDictionary()


class KernelCache(NullCache):
    """The cache of one kernel. Whatever goes wrong with it costs a compilation and no more.

    Each signature has files of its own, so processes that compile at once do not mix them up.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    @property
    def cache_path(self) -> str:
        """The folder: the one that ``NUMBA_CACHE_DIR`` names, or else the platform's own."""
        if numba.config.CACHE_DIR:
            return os.path.join(numba.config.CACHE_DIR, "mfkit")
        folder = str(user_cache_dir("mfkit", appauthor=False))
        # An empty or relative XDG_CACHE_HOME counts as not set.
        return folder if os.path.isabs(folder) else os.path.expanduser("~/.cache/mfkit")

    def _is_private(self) -> bool:
        """Say whether only this user can write to the folder. What is loaded from it is run."""
        found = os.stat(self.cache_path)
        if hasattr(os, "getuid") and (
            found.st_mode & 0o022 or found.st_uid not in (0, os.getuid())
        ):
            warn_of_no_cache(f"other users may write to {self.cache_path}")
            return False
        return True

    @property
    def _sources(self) -> list[str]:
        versions = [sys.version, numba.__version__, llvmlite.__version__, np.__version__]
        settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
        return [*versions, *settings, *_ingredients(self._dispatcher, set())]

    def _file(self, signature: Any, context: Any) -> tuple[Any, str]:
        built_from = repr([self._sources, signature, context.codegen().magic_tuple()])
        key = hashlib.sha256(built_from.encode()).hexdigest()
        name = f"{self._dispatcher.py_func.__name__}-{key[:24]}"
        return IndexDataCacheFile(self.cache_path, name, key), key

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            # numba would load all of its own implementations here, which only compiling needs.
            rtsys.initialize(target_context)
            if not self._is_private():
                return None
            file, key = self._file(sig, target_context)
            checksum, content = file.load(key)
            if checksum == _checksum(key, content):  # damaged machine code would crash
                return CompileResult._rebuild(target_context, *pickle.loads(content))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.lifted or cres.library.has_dynamic_globals:  # it holds addresses of this process
            return
        with suppress(Exception):
            file, key = self._file(sig, cres.target_context)
            content = dumps(cres._reduce())
            os.makedirs(self.cache_path, mode=0o700, exist_ok=True)
            if self._is_private():
                file.flush()  # the index may be damaged
                file.save(key, (_checksum(key, content), content))


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _ingredients(value: Any, seen: set[int]) -> Iterator[str]:
    """Describe `value` and all that it refers to, as it is in memory and not as it is on disk."""
    if isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, dict):
        yield from _ingredients(list(value.items()), seen)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple | list):
        yield f"{type(value).__name__} of {len(value)}"
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, types.CodeType):
        yield from _ingredients([value.co_code, value.co_names, value.co_consts], seen)
    elif hasattr(value, "py_func"):  # a kernel
        yield from _ingredients([value.targetoptions, value.py_func], seen)
    elif hasattr(value, "_dispatcher"):  # made by numba.vectorize
        yield from _ingredients(value._dispatcher, seen)
    elif hasattr(value, "_defn"):  # an intrinsic, whose types are laid out by the classes beside it
        beside = [each for each in value._defn.__globals__.values() if isinstance(each, type)]
        yield from _ingredients([value._defn, beside], seen)
    elif isinstance(value, types.FunctionType | type):
        yield f"{value.__module__}.{value.__qualname__}"
        if id(value) not in seen and not _is_library(value.__module__):
            seen.add(id(value))
            yield from _ingredients(_contents(value), seen)
    else:  # a constant; an address would make the digest differ from run to run
        yield repr(value).partition(" at 0x")[0]


def _contents(value: types.FunctionType | type) -> list[Any]:
    """Return the code of a function or a class, and the values that it reads."""
    if isinstance(value, type):
        methods = [each for each in vars(value).values() if isinstance(each, types.FunctionType)]
        return [getattr(value, "_fields", None), methods]
    names = sorted(_names(value.__code__))
    found, namespaces = [], [value.__globals__]
    for namespace in namespaces:  # the loop appends each module that the function refers to
        for each in (namespace[name] for name in names if name in namespace):
            if not isinstance(each, types.ModuleType):
                found.append(each)
            elif not _is_library(each.__name__) and all(vars(each) is not s for s in namespaces):
                namespaces.append(vars(each))
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    # A helper keeps the constants with which it was first compiled, and no digest could tell which.
    constants = [x for x in found + cells if isinstance(x, int | float | complex | np.ndarray)]
    described = list(_ingredients(constants, set()))
    if _first_constants.setdefault(value, described) != described:
        raise ValueError(f"a constant of {value.__name__} has changed")
    kinds = (kind for function, kind in builtin_registry.globals if function is value)
    overloads = [getattr(each, "_overload_func", None) for kind in kinds for each in kind.templates]
    return [value.__code__, value.__defaults__, cells, found, overloads]


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
