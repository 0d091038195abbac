"""Telling someone who is watching why they are waiting."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


def is_watched(*, any_thread: bool = False) -> bool:
    """Say whether this is a terminal session or a notebook, by default also its main thread."""
    if not any_thread and threading.current_thread() is not threading.main_thread():
        return False
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", bool)()


class Notice:
    """A message that is shown once, when the waits that it covers add up to `patience` seconds."""

    def __init__(self, message: str, patience: float) -> None:
        self._message, self._left = message, patience

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Count the time within the ``with`` statement."""
        if not (self._message and is_watched(any_thread=True)):
            yield
            return
        began, left = time.monotonic(), self._left
        timer = threading.Timer(max(left, 0), self._show)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            self._left = left - (time.monotonic() - began)

    def _show(self) -> None:
        message, self._message = self._message, ""
        if message:
            sys.stderr.write(message + "\n")
