"""A block: one matrix of unknowns, with checked calls of its regularizer."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np

from mfkit.core.closed_form import ClosedForm
from mfkit.core.discovery import registry
from mfkit.core.regularizer import Free, Regularizer, add
from mfkit.support.arrays import Array, inner, is_number
from mfkit.support.errors import InfeasibleError, PartError, call_part
from mfkit.support.locks import cached_property


@dataclass(frozen=True, eq=False)
class Block:
    """One matrix of unknowns, held as ``(rank, length)``.

    Updates call the regularizer through the methods here, which check its output, and name it in a
    `PartError` if it is at fault.

    Parameters
    ----------
    name : str
        The factor's name, such as "left".
    shape : tuple of int
        ``(rank, length)``: the number of components, and of embeddings.
    regularizer : Regularizer, default=Free()
        The block's regularizer. Any terms that have no prox are moved from here to `smooth`.
    smooth : Regularizer, default=None
        The smooth terms that have no prox. They become part of the block model.
    pinned : mapping of int to ndarray of shape (length,), default={}
        The components that are known, by index. Regularizers and updates see only the others, which
        are called free.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import NonNegative
    >>> from mfkit.core import Block
    >>> block = Block("right", (1, 2), NonNegative())
    >>> block.descend(np.ones((1, 2)), np.array([[4.0, -4.0]]), curvature=2.0)
    array([[0., 3.]])
    """

    name: str
    shape: tuple[int, int]
    regularizer: Regularizer = field(default_factory=Free)
    _: KW_ONLY
    smooth: Regularizer | None = None
    pinned: Mapping[int, Array] = field(default_factory=dict)
    #: Where arrays were turned or cut for this block: the user's regularizer and known entries.
    _origin: ClassVar[Any] = None

    def __post_init__(self) -> None:
        terms = self.regularizer.terms
        for term in terms:
            term.check_shape((self.shape[0] - len(self.pinned), self.shape[1]))
        if any(term.linearized for term in terms):
            object.__setattr__(self, "smooth", add(t for t in terms if t.linearized))
            object.__setattr__(self, "regularizer", add(t for t in terms if not t.linearized))

    @property
    def whole_regularizer(self) -> Regularizer:
        """The regularizer as it was given: `regularizer` plus `smooth`."""
        return self.regularizer + self.smooth if self.smooth else self.regularizer

    @cached_property
    def fixed(self) -> bool:
        """Whether every component is known."""
        return len(self.pinned) == self.shape[0]

    @cached_property
    def free(self) -> Array:
        """The indices of the components that are not pinned."""
        return np.setdiff1d(np.arange(self.shape[0]), list(self.pinned))

    @cached_property
    def _unpinned(self) -> "Block":
        return dataclasses.replace(self, shape=(len(self.free), self.shape[1]), pinned={})

    @property
    def movable(self) -> "Block":
        """The block that consists of the free components alone."""
        return self._unpinned if self.pinned else self

    @property
    def transposable(self) -> bool:
        """Whether the block can be transposed, since its regularizer treats all entries alike."""
        return self.entrywise_form is not None and not (self.pinned or self.smooth)

    @property
    def relaxes(self) -> bool:
        """Whether the regularizer has looser versions, through which a solver may approach it."""
        own = self.regularizer
        return not self.fixed and own.relaxed(0, self.movable.shape) is not own

    @cached_property
    def transposed(self) -> "Block":
        """The block of the transposed matrix, if this one is `transposable`."""
        return dataclasses.replace(self, shape=self.shape[::-1])

    def take(self, whole: Array) -> Array:
        """Return the free components of a value of this block.

        Parameters
        ----------
        whole : ndarray of shape (rank, length)
            A value of the block, with its pinned components.
        """
        return whole[self.free] if self.pinned else whole

    def fill(self, x: Array) -> Array:
        """Return the ``(rank, length)`` value that has the pinned components and the given ones.

        Parameters
        ----------
        x : ndarray of shape (free components, length)
            The free components.
        """
        if not self.pinned:
            return x
        if self.fixed and self._all_pinned.dtype == x.dtype:
            return self._all_pinned
        whole = np.empty(self.shape, x.dtype)
        whole[self.free], whole[list(self.pinned)] = x, list(self.pinned.values())
        return whole

    @cached_property
    def _all_pinned(self) -> Array:
        """The one value of a fixed block, which all points share."""
        return np.array([self.pinned[index] for index in range(self.shape[0])])

    @cached_property
    def closed_form(self) -> ClosedForm | None:
        """The regularizer as a `ClosedForm`, which compiled kernels can apply, or else None."""
        return self.regularizer.closed_form(self.shape[1])

    @cached_property
    def entrywise_form(self) -> ClosedForm | None:
        """`closed_form` if it treats each entry by itself, as all but `TopK` do. Otherwise None."""
        return self.closed_form if self.closed_form and self.closed_form.keep is None else None

    @cached_property
    def by_component(self) -> "list[Block] | None":
        """A block for each free component alone, or None if the regularizer ties them together."""
        rank, length = self.movable.shape
        parts = [self.regularizer.restricted(0, np.array([k])) for k in range(rank)]
        blocks = {
            id(part): Block(self.name, (1, length), part) for part in parts if part is not None
        }
        return None if any(part is None for part in parts) else [blocks[id(part)] for part in parts]

    @cached_property
    def entry_form(self) -> ClosedForm | None:
        """Like `entrywise_form`, but its fields may be arrays, which no compiled kernel takes."""
        return self.regularizer._entry_form()

    @cached_property
    def nonnegative(self) -> bool:
        """Whether the regularizer and the pinned components rule out negative entries."""
        if any(component.min() < 0 for component in self.pinned.values()):
            return False
        if self.fixed or (form := self.closed_form):
            return self.fixed or bool(form and form.low >= 0)
        if self.regularizer.nonnegative is True:
            return True
        probe = -np.random.default_rng(0).uniform(1, 2, self.movable.shape)
        pieces = (Block(self.name, self.movable.shape, each) for each in self.regularizer.pieces)
        return any(piece.project(probe.copy()).min() >= 0 for piece in pieces)

    def penalty(self, x: Array) -> float:
        """Return the value of `regularizer`, without `smooth`.

        Parameters
        ----------
        x : ndarray of shape (free components, length)
            The free components.
        """
        return self._value(self.regularizer, x)

    def total_penalty(self, whole: Array) -> float:
        """Return the value of `regularizer` plus that of `smooth`.

        Parameters
        ----------
        whole : ndarray of shape (rank, length)
            A value of the block, with its pinned components.
        """
        if self.fixed:
            return 0.0
        x = self.take(whole)
        return self.penalty(x) + (self._value(self.smooth, x) if self.smooth else 0.0)

    def _value(self, regularizer: Regularizer, x: Array) -> float:
        value = call_part(regularizer, regularizer.value, x)
        if not is_number(value) or (math.isnan(value) and _finite(x)):
            raise PartError(
                f"the value of {regularizer!r} on block {self.name!r} is {value!r}, not one number."
            )
        return float(value)

    def prox(self, x: Array, step: float) -> Array:
        """Return the regularizer's prox at `x`.

        Parameters
        ----------
        x : ndarray of shape (free components, length)
            The argument. It may be overwritten or returned, so pass a copy if you still need it.
        step : float
            The multiplier of the regularizer.
        """
        return self._guarded(self.regularizer.prox, x, step)

    def descend(self, x: Array, gradient: Array, curvature: float) -> Array:
        """Return the proximal gradient step ``prox(x - gradient / curvature, 1 / curvature)``.

        Parameters
        ----------
        x, gradient : ndarray of shape (free components, length)
            The current value, and the block model's gradient there.
        curvature : float
            The inverse of the step length, such as `Model.lipschitz`.
        """
        # If the other factor is zero, so are the curvature and the gradient. Avoid 0 / 0.
        step = 1 / max(curvature, float(np.finfo(x.dtype).tiny) * 1e4)
        return self.prox(x - step * gradient, step)

    def project(self, x: Array) -> Array:
        """Return the feasible point nearest to `x`.

        Parameters
        ----------
        x : ndarray of shape (free components, length)
            The argument. It may be overwritten or returned, so pass a copy if you still need it.
        """
        return self._guarded(self.regularizer.project, x)

    def _guarded(self, method: Any, x: Array, *arguments: float) -> Array:
        if not _finite(x):  # the run has diverged, through no fault of the regularizer
            return x
        try:
            output = call_part(self.regularizer, method, x, *arguments)
        except InfeasibleError as error:
            raise InfeasibleError(f"for {self.name!r}, {error}") from None
        return self.checked(self.regularizer, output, x)

    def checked(self, part: object, output: Any, like: Array) -> Array:
        """Return a part's output in C order, or raise `PartError` if it is misshapen or not finite.

        Parameters
        ----------
        part : object
            The update or regularizer to name in the error.
        output : array-like
            What it computed.
        like : ndarray
            An array with the shape that is expected, and the dtype to convert to.
        """
        if np.shape(output) != like.shape:
            raise PartError(
                f"{part!r} returned shape {np.shape(output)} on block {self.name!r}, "
                f"where {like.shape} was expected."
            )
        array = np.ascontiguousarray(output, dtype=like.dtype)
        if not _finite(array):
            raise PartError(f"{part!r} returned NaN or infinity on block {self.name!r}.")
        return array


def _finite(x: Array) -> bool:
    return math.isfinite(inner(x, x))


def as_regularizer(name: str, given: Regularizer | str | None) -> Regularizer:
    """Return the regularizer that the argument `name` stands for."""
    return Free() if given is None else registry.resolve("regularizers", given, Regularizer, name)
