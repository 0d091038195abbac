"""The methods that the five papers compare with, each a short recipe of mfkit's public parts."""

import mfkit

from . import co_hals, general, heterogeneous, symmetric


def register() -> None:
    """Make the baselines available by name, unless this package is installed and they already are.

    Calling it again does nothing.
    """
    for plugin in (co_hals, general, heterogeneous, symmetric):
        if not set(plugin.mfkit_solvers()) <= set(mfkit.available("solvers")):
            mfkit.register(plugin)
