"""The factors of a heterogeneous problem as users see them, and their way to and from blocks.

The blocks are the shared components, and then the scores and the unique components of each source
that has data. Users get factors for every source, with zeros for one that has none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mfkit.core import Array, Point
from mfkit.data import Data, as_dense
from mfkit.data.sources import column_labels


class HeterogeneousFactors(NamedTuple):
    """``sources[i] ≈ shared_scores[i] @ shared + unique_scores[i] @ unique[i]``."""

    shared: Array
    unique: list[Array]
    shared_scores: list[Array]
    unique_scores: list[Array]


@dataclass(frozen=True)
class Packing:
    """The shape and the unique rank of every source, and by position the data of those with any."""

    shapes: Sequence[tuple[int, int]]
    shared_rank: int
    unique_ranks: Sequence[int]
    datas: Mapping[int, Data]
    dtype: np.dtype[Any]

    def pack(self, point: Point) -> HeterogeneousFactors:
        """Return a copy of the blocks as factors."""
        rank, places = self.shared_rank, {i: 1 + 2 * k for k, i in enumerate(self.datas)}
        factors = HeterogeneousFactors(point[0].copy(), [], [], [])
        for i, ((m, n), own) in enumerate(zip(self.shapes, self.unique_ranks, strict=True)):
            if i in places:
                scores, unique = point[places[i]], point[places[i] + 1]
            else:
                scores, unique = (np.zeros(x, self.dtype) for x in [(rank + own, m), (own, n)])
            factors.unique.append(unique.copy())
            factors.shared_scores.append(scores[:rank].T.copy())
            factors.unique_scores.append(scores[rank:].T.copy())
        return factors

    def unpack(self, factors: Any) -> list[Array]:
        """Check a user's factors, and return a copy of them as blocks."""
        count, rank, n = len(self.shapes), self.shared_rank, self.shapes[0][1]
        if not isinstance(factors, tuple | list) or [len(f) for f in factors[1:]] != [count] * 3:
            raise TypeError(
                "init must be a name, an earlier result, or (shared, unique, shared_scores, "
                f"unique_scores), where the last three are lists of {count} matrices."
            )
        values = [as_factor("shared of init", factors[0], (rank, n), self.dtype)]
        for i in self.datas:
            m, own = self.shapes[i][0], self.unique_ranks[i]
            shapes = {"unique": (own, n), "shared_scores": (m, rank), "unique_scores": (m, own)}
            unique, *scores = (
                as_factor(f"{name}[{i}] of init", given[i], shape, self.dtype)
                for (name, shape), given in zip(shapes.items(), factors[1:], strict=True)
            )
            values += [np.hstack(scores).T.copy(), unique]
        return values

    def labels(self) -> dict[str, Any] | None:
        """Return the labels of each factor's rows and columns, or None if no source has any."""
        datas, columns = self.datas, column_labels(list(self.datas.values()))
        rows = [datas[i].labels.rows if i in datas else None for i in range(len(self.shapes))]
        if columns is None and all(each is None for each in rows):
            return None
        scores = [(each, None) for each in rows]
        labels = (None, columns), [(None, columns)] * len(rows), scores, scores
        return dict(zip(HeterogeneousFactors._fields, labels, strict=True))


def as_factor(name: str, given: Any, shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    """Return a checked copy of a factor that the user calls `name`. A rank of 0 is allowed."""
    if np.shape(given) != shape:
        raise ValueError(f"{name} must have shape {shape}, not {np.shape(given)}.")
    if not all(shape):
        return np.zeros(shape, dtype)
    return np.ascontiguousarray(as_dense(name, given, dtype))
