"""The one way to deprecate a name: it goes on working, and warns of what to use instead."""

import importlib
import warnings
from collections.abc import Callable, Mapping
from typing import Any


def deprecated_names(module: str, successors: Mapping[str, str]) -> Callable[[str], Any]:
    """Return the ``__getattr__`` of a module that has given up some names.

    Parameters
    ----------
    module : str
        The module's ``__name__``.
    successors : dict of str to str
        For each old name, the full dotted name that replaces it.
    """

    def look_up(name: str) -> Any:
        if name not in successors:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        message = f"{module}.{name} is deprecated. Use {successors[name]} instead."
        warnings.warn(message, DeprecationWarning, stacklevel=2)
        home, _, successor = successors[name].rpartition(".")
        return getattr(importlib.import_module(home), successor)

    return look_up
