"""Finding ids, and pointing out those that are one but for their type or spelling."""

import unicodedata
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mfkit.data.labels import as_ids
from mfkit.support.arrays import Array
from mfkit.support.errors import warn

#: The position of an id that is not among the labels.
UNSEEN = -1
_REPEATED = -2


class Index:
    """The labels along one axis, which may grow, with the position of each."""

    def __init__(self, labels: Iterable[Any]) -> None:
        self.labels: list[Any] = []
        self._places: dict[Hashable, int] = {}
        self.extend(list(labels))

    def extend(self, labels: Sequence[Any]) -> None:
        """Append some labels."""
        for at, key in enumerate(as_ids(labels), len(self.labels)):
            self._places[key] = _REPEATED if key in self._places else at
        self.labels += labels

    def find(
        self, name: str, ids: Any, *, may_be_new: bool = False, all_known: bool = False
    ) -> Array:
        """Return the position of each id, or `UNSEEN`. Warn if it looks as if the ids are amiss."""
        listed = listed_ids(name, ids, isinstance(next(iter(self._places), None), tuple))
        places = np.array([self._places.get(key, UNSEEN) for key in as_ids(listed)], np.int64)
        if (places == _REPEATED).any():
            label = listed[int(np.argmax(places == _REPEATED))]
            raise ValueError(f"{name} has {label!r}, which repeats in the fitted data.")
        if all_known and (places == UNSEEN).any():
            raise ValueError(f"{name} has {listed[int(places.argmin())]!r}, which was not fitted.")
        unseen = (listed[at] for at in np.flatnonzero(places == UNSEEN)[:1000])
        twins = ((x, twin) for x in unseen for twin in _spellings(x) if twin in self._places)
        if len(places) and places.max() == UNSEEN and not may_be_new:
            warn(
                f"none of {name} is known: they look like {listed[0]!r}, and the fitted ones like "
                f"{self.labels[0]!r}. So the answers are those for a newcomer."
            )
        elif pair := next(twins, None):
            warn("{} has {!r}, which is not known, although {!r} is.".format(name, *pair))
        return places


def listed_ids(name: str, ids: Any, of_tuples: bool = False) -> list[Any]:
    """Return ids as a list. One id alone stands for a list of it."""
    if getattr(ids, "ndim", 1) > 1 and not of_tuples:
        raise ValueError(f"{name} must be a sequence of ids, but it has shape {ids.shape}.")
    if isinstance(ids, np.ndarray | np.generic):  # its dates would become integers
        return list(np.atleast_1d(ids.astype("M8[us]") if ids.dtype.kind == "M" else ids).tolist())
    for method in ("to_pylist", "to_list"):
        if hasattr(ids, method):
            return list(getattr(ids, method)())
    is_one = of_tuples and isinstance(ids, tuple) and not all(isinstance(x, tuple) for x in ids)
    return (
        [ids]
        if is_one or isinstance(ids, str | bytes) or not isinstance(ids, Iterable)
        else list(ids)
    )


def _plain(label: Any) -> str:
    """Return an id as text, without what differs between two spellings of it."""
    text = f"{label:.0f}" if isinstance(label, float) and label.is_integer() else str(label)
    return unicodedata.normalize("NFKC", text).strip().casefold()


def _spellings(label: Any) -> Iterator[Any]:
    text = str(label).strip()
    yield from (text, _plain(label), text.upper(), text.title(), f"{text} ")
    yield from (unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text))
    with suppress(ValueError):
        yield int(text)


def warn_of_doubtful_ids(name: str, ids: Sequence[Any], single: bool) -> None:
    """Warn of distinct ids that are probably one, or of floats that may have merged several."""
    if set(map(type, ids)) == {int}:
        return
    firsts: dict[str, Any] = {}
    for label in ids:
        if isinstance(label, float) and abs(label) >= (2**24 if single else 2**53):
            return warn(
                f"{name} has ids such as {label:.0f}, which are too long for floats, so several "
                "may have become one. Read them as text or as integers."
            )
        if (first := firsts.setdefault(_plain(label), label)) is not label:
            return warn(
                f"{name} has both {first!r} and {label!r}, which count as two ids. If they are "
                "one, give them one type and spelling."
            )
    return None
