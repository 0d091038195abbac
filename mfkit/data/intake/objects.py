"""Reading numbers that are held as Python objects."""

import math
import re
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from mfkit.support.arrays import Array

_NUMERAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


class NotANumberError(TypeError):
    """A table holds something other than real numbers."""


def _not_a_number(name: str, held: str) -> NotANumberError:
    return NotANumberError(
        f"{name} must hold real numbers, but it holds {held}. If these are row labels, make "
        "them the index, with index_col=0 or set_index. Otherwise drop them, or convert numbers "
        "that are held as text with pandas.to_numeric."
    )


def from_objects(name: str, objects: Array) -> Array:
    """Return an array of Python objects as float64, with NaN for None and ``pd.NA``."""
    missing = getattr(sys.modules.get("pandas"), "NA", None)

    def number(entry: Any) -> float:
        if entry is None or entry is missing:
            return math.nan
        if not isinstance(entry, str | bytes | complex | np.complexfloating):
            with suppress(TypeError, ValueError):
                return float(entry)
        texts = (x for x in objects.flat if isinstance(x, str) and not _NUMERAL.fullmatch(x))
        raise _not_a_number(name, repr(next(texts, entry)))

    return np.fromiter(map(number, objects.flat), np.float64, objects.size).reshape(objects.shape)
