"""Locks and caches that a forked child can use, whatever the parent's other threads were doing."""

import functools
import os
import threading
from typing import TYPE_CHECKING, Any


def fork_safe_lock() -> Any:
    """Return a reentrant lock that is free in a forked child."""
    lock: Any = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lock._at_fork_reinit)
    return lock


class _CachedProperty(functools.cached_property):  # type: ignore[type-arg]
    """The standard one, without the lock for each class that it has on Python 3.11."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:
    cached_property = _CachedProperty
