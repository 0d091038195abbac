"""The errors and the warning that mfkit adds to Python's."""

import inspect
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from mfkit.support.interrupts import came_from_ctrl_c

_T = TypeVar("_T")


class UnsupportedError(TypeError):
    """Two parts do not work together. Raised before the first iteration."""


class ConflictError(UnsupportedError, ValueError):
    """Two things that were asked of one problem cannot hold together."""


class PartError(RuntimeError):
    """A part (a regularizer, an update, a plugin) raised, or returned something unusable."""


class InfeasibleError(ValueError):
    """No point was found that meets all constraints of a block."""


class FitWarning(UserWarning):
    """The factors are valid, but probably not what was wanted."""


def call_part(part: object, method: Callable[..., _T], *arguments: Any) -> _T:
    """Call a method of `part`, and name the part if it raises."""
    try:
        return method(*arguments)
    except (PartError, InfeasibleError, UnsupportedError, MemoryError, Warning):
        raise
    except Exception as error:
        if came_from_ctrl_c(error):
            raise KeyboardInterrupt from None
        raise PartError(f"{part!r} raised {type(error).__name__}: {error}") from error


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("mfkit"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


@contextmanager
def ignoring(message: str, category: type[Warning] = FitWarning) -> Iterator[None]:
    """Hide the warnings whose text contains the pattern `message`.

    `warnings.catch_warnings` restores a copy of all filters, so two threads that overlap in it
    leave one's filter in place for good. This takes away only the filter that it added.
    """
    filters: Any = warnings.filters
    filters.insert(0, own := ("ignore", re.compile(f".*(?:{message})"), category, None, 0))
    try:
        yield
    finally:
        with suppress(ValueError):  # someone has reset the filters
            filters.remove(own)
