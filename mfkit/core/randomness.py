"""The random numbers of a solver's parts, which follow the seed of the running solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

_source: ContextVar[np.random.Generator | None] = ContextVar("random source", default=None)


def random_generator() -> np.random.Generator:
    """Return a new generator for a randomized part. Call it in the part's `init`.

    Returns
    -------
    numpy.random.Generator
        It follows the `seed` of the running solve. Without a seed it always gives the same numbers,
        so that the start then decides the whole run.

    Examples
    --------
    >>> from mfkit.core import random_generator
    >>> random_generator().random() == random_generator().random()
    True
    """
    source = _source.get()
    return np.random.default_rng(0 if source is None else source.integers(2**63))


@contextmanager
def seeded(source: np.random.Generator | None) -> Iterator[None]:
    """Within the ``with`` statement, and on this thread, seed the parts from `source`."""
    token = _source.set(source)
    try:
        yield
    finally:
        _source.reset(token)
