"""The errors and the warning that mfkit adds to Python's."""

import enum
import functools
import inspect
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from mfkit.support.interrupts import came_from_ctrl_c

_T = TypeVar("_T")


class UnsupportedError(TypeError):
    """A solver or one of its parts cannot handle the problem.

    It is a `TypeError`, and is raised before the first iteration. The message names the registered
    parts that would work.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> try:
    ...     mfkit.solve(mfkit.Factorization(np.eye(3), 2), "sym-hals")
    ... except mfkit.core.UnsupportedError as error:
    ...     "Solvers that take this problem: 'auto'" in str(error)
    True
    """


class ConflictError(UnsupportedError, ValueError):
    """Two options of one problem cannot hold together.

    It is both an `UnsupportedError` and a `ValueError`.

    Examples
    --------
    >>> from mfkit.core import ConflictError, UnsupportedError
    >>> issubclass(ConflictError, UnsupportedError) and issubclass(ConflictError, ValueError)
    True
    """


class PartError(RuntimeError):
    """A part, such as a regularizer or an update, raised an error or returned something unusable.

    It is a `RuntimeError`. The message names the part, and any original error is its cause.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> try:
    ...     mfkit.Factorization(np.eye(3), 2, loss=lambda observed, predicted: 1 / 0)
    ... except mfkit.core.PartError as error:
    ...     print(error)
    the loss '<lambda>' raised ZeroDivisionError: division by zero
    """


class InfeasibleError(ValueError):
    """No point was found that meets all constraints of a block. It is a `ValueError`.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> try:
    ...     (mfkit.UnitBall() + mfkit.Box(1, 2)).project(np.ones((1, 2)))
    ... except mfkit.core.InfeasibleError as error:
    ...     print(str(error)[:18])
    no point was found
    """


class FitWarning(UserWarning):
    """The factors are valid, but probably not what was wanted. It is a `UserWarning`.

    For example, a penalty is so strong that a factor is all zero.

    Examples
    --------
    >>> import warnings, numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.eye(3), 2, left=mfkit.L1(100), right=mfkit.L1(100))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = mfkit.solve(problem, "palm", seed=0)
    >>> caught[0].category is mfkit.FitWarning
    True
    """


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


class Topic(enum.Flag):
    """What a `FitWarning` is about, so that a caller who expects one can say so."""

    EMPTY_LINES = enum.auto()
    VANISHED_COMPONENTS = enum.auto()
    UNITS = enum.auto()
    SUSPECTS = enum.auto()
    OTHER = enum.auto()
    ANY = EMPTY_LINES | VANISHED_COMPONENTS | UNITS | SUSPECTS | OTHER


_expected: ContextVar[Topic | None] = ContextVar("expected topics", default=None)


@contextmanager
def expecting(topics: Topic) -> Iterator[None]:
    """Within the ``with`` statement, and on this thread alone, issue no warning on these topics."""
    token = _expected.set(topics | (_expected.get() or topics))
    try:
        yield
    finally:
        _expected.reset(token)


def is_expected(topic: Topic) -> bool:
    """Say whether a warning on this topic would be held back, so that its check can be skipped."""
    return topic in (_expected.get() or ())


def warn(message: str, topic: Topic = Topic.OTHER) -> None:
    """Issue a `FitWarning` that points at the user's line, unless its topic is expected."""
    if is_expected(topic):
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("mfkit"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


@contextmanager
def ignoring_warnings_of(module: str) -> Iterator[None]:
    """Hide the warnings that are attributed to `module`, around a library call that is noisy.

    `warnings.catch_warnings` restores a copy of all filters, so two threads that overlap in it
    leave one's filter in place for good, unless Python keeps the filters for each context.
    Otherwise this takes away only the filter that it added.
    """
    if getattr(sys.flags, "context_aware_warnings", False):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=module)
            yield
        return
    filters: Any = warnings.filters
    filters.insert(0, own := ("ignore", None, Warning, re.compile(module), 0))
    try:
        yield
    finally:
        with suppress(ValueError):  # someone has reset the filters
            filters.remove(own)


@functools.cache
def warn_of_no_cache(reason: str) -> None:
    """Say, once for each reason, that kernels must be compiled in every process."""
    warnings.warn(f"mfkit cannot keep its compiled kernels: {reason}.", stacklevel=1)
