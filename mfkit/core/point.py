"""A point: the values of all blocks, with what has been computed from them."""

import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from mfkit.support.arrays import Array, inner
from mfkit.support.threads import map_shards, split

_T = TypeVar("_T")


class Point:
    """A value for every block. ``point[index]`` is one of them, and must not be written to.

    A point caches what has been computed from each value, and `replace` keeps the results that
    still hold. So the objective reuses the last update's product with the data, although no solver
    passes that product along.

    Parameters
    ----------
    values : iterable of ndarray
        The value of each block, of shape (rank, length), in the order of `Problem.blocks`.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.core import Point
    >>> point = Point([np.ones((1, 3)), np.ones((1, 2))])
    >>> point.gram(0)
    array([[3.]])
    >>> point.replace(1, np.zeros((1, 2))).gram(0) is point.gram(0)
    True
    """

    def __init__(self, values: Iterable[Array]) -> None:
        self.values = tuple(values)
        self._memos: dict[int | None, dict[Hashable, Any]] = {
            index: {} for index in (None, *range(len(self.values)))
        }

    def __getitem__(self, index: int) -> Array:
        return self.values[index]

    __array_ufunc__ = None  # so that a NumPy number times a point is a point

    def __add__(self, other: "Point") -> "Point":
        return self._combined(np.add, other)

    def __sub__(self, other: "Point") -> "Point":
        return self._combined(np.subtract, other)

    def _combined(self, operation: Any, other: "Point") -> "Point":
        """Keep this point's precision, since a gradient may come in float64."""
        pairs = zip(self.values, other.values, strict=True)
        return Point(operation(a, b).astype(a.dtype, copy=False) for a, b in pairs)

    def __mul__(self, number: float) -> "Point":
        return Point(float(number) * x for x in self.values)

    __rmul__ = __mul__

    def __truediv__(self, number: float) -> "Point":
        return self * (1 / number)

    def __neg__(self) -> "Point":
        return self * -1

    def inner(self, other: "Point") -> float:
        """Return the inner product over all blocks. Points also add, subtract and scale.

        Parameters
        ----------
        other : Point
            Of the same shapes.

        Returns
        -------
        float
        """
        return sum(inner(a, b) for a, b in zip(self.values, other.values, strict=True))

    def replace(self, index: int, value: Array) -> "Point":
        """Return a point that has another value in one block, and keeps the other blocks' caches.

        Parameters
        ----------
        index : int
            The block's position.
        value : ndarray of shape (rank, length)
            Its new value, which is not copied.
        """
        return self.replace_many({index: value})

    def replace_many(self, values: Mapping[int, Array]) -> "Point":
        """Return a point that has other values in several blocks, as `replace` does for one.

        Parameters
        ----------
        values : mapping of int to ndarray
            The new values, by position. If there are none, this point itself is returned.
        """
        if not values:
            return self
        point, merged, memos = Point.__new__(Point), list(self.values), {**self._memos, None: {}}
        for index, value in values.items():
            merged[index], memos[index] = value, {}
        point.values, point._memos = tuple(merged), memos
        return point

    def pick(self, *indices: int) -> "Point":
        """Return the point made of some of this one's blocks, with their caches.

        Parameters
        ----------
        *indices : int
            The positions of the blocks, in their new order. One may occur twice.
        """
        return Point.joined([(self, index) for index in indices])

    @classmethod
    def joined(cls, places: Sequence[tuple["Point", int]]) -> Self:
        """Return the point made of blocks of several points, with their caches.

        Parameters
        ----------
        places : sequence of (Point, int)
            For each block of the new point, the point that it comes from and its position there.
        """
        point = cls(source[index] for source, index in places)
        point._memos.update({i: source._memos[index] for i, (source, index) in enumerate(places)})
        return point

    def remember(self, index: int | None, key: Hashable, compute: Callable[[], _T]) -> _T:
        """Return ``compute()``, and cache it for as long as one block keeps its value.

        Parameters
        ----------
        index : int or None
            The block on which the result depends. None means that it depends on all of them.
        key : hashable
            What the result is. It must identify everything else that the result depends on.
        compute : callable
            Computes the result, with no argument.
        """
        memo = self._memos[index]
        if key not in memo:
            memo[key] = compute()
        answer: _T = memo[key]
        return answer

    def remember_for(self, indices: Sequence[int], key: Hashable, compute: Callable[[], _T]) -> _T:
        """Return ``compute()``, and cache it for as long as several blocks keep their values.

        For each `key` and value of the first block, only the latest result is kept.

        Parameters
        ----------
        indices : sequence of int
            The blocks on which the result depends.
        key : hashable
            What the result is, as for `remember`.
        compute : callable
            Computes the result, with no argument.
        """
        memo, inputs = self._memos[indices[0]], [self.values[index] for index in indices[1:]]
        if key not in memo or not all(map(operator.is_, memo[key][0], inputs)):
            memo[key] = inputs, compute()
        answer: _T = memo[key][1]
        return answer

    def remembers(self, index: int | None, key: Hashable) -> bool:
        """Say whether `remember` has a result cached.

        Parameters
        ----------
        index : int or None
            The block, as for `remember`.
        key : hashable
            What the result is.
        """
        return key in self._memos[index]

    def _forget(self) -> None:
        """Let go of the caches. Other points that share them keep theirs."""
        self._memos = {index: {} for index in self._memos}

    def gram(self, index: int) -> Array:
        """Return the Gram matrix ``x @ x.T`` of one block's value x, of shape (rank, rank).

        Parameters
        ----------
        index : int
            The block's position.
        """
        return self.remember(index, "gram", lambda: _gram(self[index]))


def _gram(x: Array) -> Array:
    rank, length = x.shape
    if len(edges := split(length, 2 * rank * rank * length)) == 2:
        return np.asarray(x.dot(x.T))
    return np.asarray(sum(map_shards(lambda a, b: _shard_gram(x[:, a:b]), edges)))


def _shard_gram(x: Array) -> Array:
    # NumPy releases the GIL only if the result has over 500 entries. So at a low rank, cut the
    # columns into `count` parts, compute a stack of their Gram matrices, and add those up.
    rank, count = len(x), 500 // len(x) ** 2 + 1
    whole = x.shape[1] // count * count
    stack, rest = x[:, :whole].reshape(rank, count, -1).swapaxes(0, 1), x[:, whole:]
    return np.asarray((stack @ stack.swapaxes(1, 2)).sum(axis=0) + rest @ rest.T)
