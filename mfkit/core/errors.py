"""The errors and the warning that mfkit adds to Python's."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

_T = TypeVar("_T")


class UnsupportedError(TypeError):
    """Two parts do not work together. Raised before the first iteration."""


class PartError(RuntimeError):
    """A part (a regularizer, an update, a plugin) raised, or returned something unusable."""


class FitWarning(UserWarning):
    """The factors are valid, but probably not what was wanted."""


def call_part(part: object, method: Callable[..., _T], *arguments: Any) -> _T:
    """Call a method of `part`, and name the part if it raises."""
    try:
        return method(*arguments)
    except (PartError, UnsupportedError, MemoryError, Warning):
        raise
    except Exception as error:
        raise PartError(f"{part!r} raised {type(error).__name__}: {error}") from error


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("mfkit"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
