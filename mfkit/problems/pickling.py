"""Problems are pickled as their constructors' arguments, so that their insides may change."""

from typing import Any

from mfkit.legacy.migrations import Migrated
from mfkit.support.errors import Topic, expecting

_KEY = "constructor arguments"


class PickledByArguments(Migrated):
    """For a problem whose own class defines `_arguments`. A subclass is pickled as it is."""

    def _arguments(self) -> dict[str, Any] | None:
        """Return the keywords that build this problem again, or None if none do."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        arguments = self._arguments() if "_arguments" in vars(type(self)) else None
        return vars(self) if arguments is None else {_KEY: arguments}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if _KEY not in state:
            super().__setstate__({name: x for name, x in state.items() if name != "_traits"})
            return
        with expecting(Topic.ANY):  # its warnings were given when it was first built
            type(self).__init__(self, **state[_KEY])
