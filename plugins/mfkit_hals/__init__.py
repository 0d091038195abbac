"""For programs and pickles of earlier releases only: this package is now `mfkit_standard`."""

import importlib
import sys

from mfkit.core import deprecated_names

__all__ = [
    "ANLS",
    "HALS",
    "AcceleratedGradient",
    "Continuation",
    "Extrapolated",
    "GreedyCoordinates",
    "Momentum",
    "Multiplicative",
    "anls",
    "fastest_sweep",
    "gcd",
    "hals",
    "mu",
]
__getattr__ = deprecated_names(__name__, {name: f"mfkit_standard.{name}" for name in __all__})

# Pickles name these modules. Importing them as submodules would hide the functions of one name.
for _name in (
    "accelerated",
    "anls",
    "continuation",
    "extrapolation",
    "greedy",
    "hals",
    "multiplicative",
):
    sys.modules[f"{__name__}.{_name}"] = importlib.import_module(f"mfkit_standard.{_name}")
