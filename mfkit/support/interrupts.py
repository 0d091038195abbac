"""Ctrl-C around code that would lose it, or turn it into another exception."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def postponing_ctrl_c() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends. A second one is not held back."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    pressed = []

    def note(*_: object) -> None:
        pressed.append(True)
        signal.signal(signal.SIGINT, handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(signal.SIGINT, None)


def came_from_ctrl_c(error: BaseException) -> bool:
    """Say whether `error` is what some library made of a `KeyboardInterrupt`."""
    cause = error.__cause__
    return cause is not None and (isinstance(cause, KeyboardInterrupt) or came_from_ctrl_c(cause))
