"""The block model, which is what an update sees; its usual form, a quadratic; and two combinators.

Every model that builds on others is `Mapped` or `Summed`, and those two forward each shortcut. They
are in this module because `Model`'s own defaults return them.
"""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from mfkit.core.models.counts import Counts, summed_counts
from mfkit.core.models.listed import Listed, weighted_plus_quadratic
from mfkit.core.models.maps import LinearMap, Mixing, Transposition
from mfkit.support.arrays import Array, add_multiple, column_inner, inner, multiply, norm
from mfkit.support.deprecation import renamed_members
from mfkit.support.errors import UnsupportedError

MatrixNorm: TypeAlias = Literal["spectral", "frobenius"]
"""Which norm of the Gram matrix gives a Lipschitz constant."""
#: Takes the quadratic of a range of columns, and that range, and returns their new values.
Improve: TypeAlias = Callable[["QuadraticModel", slice], Array]
#: Takes a range of columns, and returns their quadratic.
Strips: TypeAlias = Callable[[slice], "QuadraticModel"]


@renamed_members(pulled="with_proximal_term", pull="proximal_weight")
class Model(ABC):
    """A block model: the smooth part of the objective as a function of one block.

    A subclass defines `value`, `gradient`, `hessian_product` and `lipschitz`. The other methods
    have defaults, which it may replace with faster ones. If `Problem.majorizes` is false,
    `lipschitz` and `quadratic` hold only near the block's current value, and a line search guards
    each step.

    Attributes
    ----------
    proximal_weight : float
        The total weight of the terms that `with_proximal_term` has added.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.ones((4, 3)), 1)
    >>> point = problem.as_point([np.ones((4, 1)), np.zeros((1, 3))])
    >>> problem.model(point, 1).gradient(point[1])
    array([[-4., -4., -4.]])
    """

    proximal_weight: float = 0.0

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return the function's value, up to a constant.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            A value of the block.
        """

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """Return the gradient, as a new array of the shape of `x`.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            A value of the block.
        """

    @abstractmethod
    def hessian_product(self, x: Array, direction: Array) -> Array:
        """Return the Hessian at `x` times `direction`, as a new array of their shape.

        Parameters
        ----------
        x, direction : ndarray of shape (rank, length)
            A value of the block, and a change of it.
        """

    @abstractmethod
    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        """Return a Lipschitz constant of the gradient.

        Parameters
        ----------
        kind : {"spectral", "frobenius"}, default='spectral'
            The norm of the Gram matrix to use. The spectral norm gives the smaller constant.
        """

    def quadratic(self, x: Array) -> "QuadraticModel":
        """Return a majorizer: a quadratic that equals this function at `x`, and lies above it.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            Where the two agree, up to a constant.
        """
        gram = self.lipschitz() * np.eye(len(x), dtype=x.dtype)
        return QuadraticModel.touching(gram, x, self.gradient(x))

    def simplified(self, x: Array) -> "Model":
        """Return a majorizer that is cheaper to evaluate, or this model if there is none.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            Where the two agree, up to a constant.
        """
        return self

    def by_columns(self, x: Array, improve: Improve) -> Array:
        """Return the block that `improve` makes from `quadratic`, a strip of columns at a time.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            Where the quadratic is formed. Strips save holding each column's Gram matrix at once.
        improve : callable
            ``improve(quadratic, columns)`` returns new values for a slice of the columns.
        """
        return improve(self.quadratic(x), slice(None))

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        """Split the gradient into ``rising - falling``, and return those two nonnegative arrays.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            A nonnegative value of the block.
        """
        return self.quadratic(x).gradient_parts(x)

    def column_values(self, x: Array) -> Array:
        """Return each column's summand of `value`, if the function is a sum over the columns.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            A value of the block.
        """
        raise UnsupportedError(f"{type(self).__name__} is not a sum over the block's columns.")

    def approximated(self, x: Array) -> "QuadraticModel | None":
        """Return a close quadratic whose columns share one Gram matrix, or None if there is none.

        It need not be a majorizer. But if `Problem.majorizes` is true, moving from `x` to its
        minimiser over a convex set does not raise this function.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            Where the quadratic has this function's gradient.
        """
        return None

    def up_to_column_scales(self) -> "Model":
        """Return a simpler model in which each column's summand may be scaled by any number > 0.

        Under a constraint on each column, and no penalty, the two have the same minimiser.
        """
        return self

    def listed(self, x: Array) -> Listed | None:
        """Return this function as a `Listed`, or None if it does not have that form.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            The block's current value.
        """
        return None

    def counts(self, x: Array) -> Counts | None:
        """Return this function written out over the counts that are not zero, if it is such a loss.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            The block's value.

        Returns
        -------
        named tuple or None
            What the update "coordinate-newton" reads.
        """
        return None

    def for_newton(self) -> "Model":
        """Return this function with a `quadratic` that uses its Hessian, and may not majorize."""
        return self

    def change(self, start: Array, end: Array) -> float:
        """Return ``value(end) - value(start)``, without cancellation where that is possible.

        Parameters
        ----------
        start, end : ndarray of shape (rank, length)
            Two values of the block.
        """
        return self.value(end) - self.value(start)

    def with_proximal_term(self, weight: float, anchor: Array) -> "Model":
        """Return this function plus ``weight/2 · ‖x − anchor‖²``.

        Parameters
        ----------
        weight : float
            The proximal weight.
        anchor : ndarray of shape (rank, length)
            The value that the block is kept near.
        """
        return Summed([(1.0, self), (1.0, _Proximal(weight, anchor))]) if weight else self

    def transposed(self) -> "Model":
        """Return the model of the transposed block, whose value at ``x.T`` is this one's at x."""
        return Mapped(self, Transposition())

    def restricted(self, whole: Array, free: Array) -> "Model":
        """Return the model of some components, with the others held fixed.

        Parameters
        ----------
        whole : ndarray of shape (rank, length)
            A value of the block, which supplies the fixed components.
        free : ndarray of int
            The indices of the components that may move.
        """
        others = whole.copy()
        others[free] = 0
        return mapped(self, Mixing(np.eye(len(whole), dtype=whole.dtype)[:, free]), others)

    def _strips(self, x: Array) -> Strips:
        """Return `quadratic` for any range of columns, without all Gram matrices if it can."""
        return self.quadratic(x)._of_columns

    def _through(self, mixing: Mixing, offset: Array | None) -> "Model":
        """Return ``x → self(mixing(x) + offset)``. A subclass may know a cheaper form of it."""
        return Mapped(self, mixing, offset)


@dataclass(frozen=True, eq=False)
class QuadraticModel(Model):
    """The block model ``½⟨x, gram @ x⟩ − ⟨cross, x⟩``.

    Parameters
    ----------
    gram : ndarray of shape (rank, rank) or (length, rank, rank)
        The Gram matrix that all columns share, or one for each column.
    cross : ndarray of shape (rank, length)
        The cross term.
    pull : float, default=0.0
        The `proximal_weight`, which `gram` already includes.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.core import QuadraticModel
    >>> model = QuadraticModel(2 * np.eye(2), np.ones((2, 3)))
    >>> model.with_proximal_term(1.0, np.zeros((2, 3))).lipschitz()
    3.0
    """

    gram: Array
    cross: Array
    pull: float = 0.0

    @classmethod
    def touching(cls, gram: Array, x: Array, gradient: Array) -> "QuadraticModel":
        """Return the quadratic that has a given Gram matrix, and a given gradient at `x`.

        Parameters
        ----------
        gram : ndarray of shape (rank, rank) or (length, rank, rank)
            Its Gram matrix.
        x, gradient : ndarray of shape (rank, length)
            A value of the block, and the gradient there.
        """
        cross = _product(gram, x)
        cross -= gradient
        return cls(gram, cross)

    @property
    def shared(self) -> bool:
        """Whether all columns have the same Gram matrix."""
        return self.gram.ndim == 2

    def value(self, x: Array) -> float:
        return inner(x, _product(self.gram, x)) / 2 - inner(x, self.cross)

    def column_values(self, x: Array) -> Array:
        return column_inner(x, _product(self.gram, x) / 2 - self.cross)

    def change(self, start: Array, end: Array) -> float:
        return inner(self.gradient((start + end) / 2), end - start)

    def gradient(self, x: Array) -> Array:
        gradient = _product(self.gram, x)
        gradient -= self.cross
        return gradient

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        rising, falling = _product(np.maximum(self.gram, 0), x), np.maximum(self.cross, 0)
        if self.gram.min() < 0 or self.cross.min() < 0:
            rising += np.maximum(-self.cross, 0)
            falling += _product(np.maximum(-self.gram, 0), x)
        return rising, falling

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return _product(self.gram, direction)

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        if not self.shared:  # the Frobenius norm bounds the spectral one, and is cheaper
            return float(np.einsum("jkl,jkl->j", self.gram, self.gram, dtype=float).max() ** 0.5)
        if kind == "frobenius":
            return norm(self.gram)
        return max(float(np.linalg.eigvalsh(self.gram.astype(np.float64))[-1]), 0.0)

    def quadratic(self, x: Array) -> "QuadraticModel":
        return self

    def approximated(self, x: Array) -> "QuadraticModel | None":
        return self if self.shared else None

    def shifted(self, weight: float, term: Array, scale: float = 1.0) -> "QuadraticModel":
        """Return the quadratic with ``gram + weight · I`` and ``cross + scale · term``.

        Parameters
        ----------
        weight : float
            What is added to the diagonal of `gram`, and to `proximal_weight`.
        term : ndarray of shape (rank, length)
            What is added to `cross`.
        scale : float, default=1.0
            The multiplier of `term`.
        """
        gram = self.gram + weight * np.eye(len(self.cross), dtype=self.gram.dtype)
        return QuadraticModel(
            gram, add_multiple(self.cross, scale, term), self.proximal_weight + weight
        )

    def with_proximal_term(self, weight: float, anchor: Array) -> "QuadraticModel":
        return self.shifted(weight, anchor, weight) if weight else self

    def _of_columns(self, at: slice) -> "QuadraticModel":
        gram = self.gram if self.shared else self.gram[at]
        return QuadraticModel(gram, self.cross[:, at], self.proximal_weight)

    def _through(self, mixing: Mixing, offset: Array | None) -> "QuadraticModel":
        cross = self.cross if offset is None else self.cross - _product(self.gram, offset)
        return QuadraticModel(mixing.gram(self.gram), mixing.backward(cross), self.proximal_weight)


def _product(gram: Array, x: Array) -> Array:
    if gram.ndim == 3:
        return np.ascontiguousarray((gram @ x.T[:, :, None])[:, :, 0].T)
    return multiply(gram, x)


def mapped(base: Model, linear: LinearMap, offset: Array | None = None) -> Model:
    """Return ``x → base(linear(x) + offset)``, as a quadratic where it is one."""
    return (
        base._through(linear, offset)
        if isinstance(linear, Mixing)
        else Mapped(base, linear, offset)
    )


@dataclass(eq=False)
class Mapped(Model):
    """``x → base(linear(x) + offset)``. Shortcuts that work by columns need a `Mixing`."""

    base: Model
    linear: LinearMap
    offset: Array | None = None

    def __post_init__(self) -> None:
        self.proximal_weight = self.base.proximal_weight
        self._mixing = self.linear if isinstance(self.linear, Mixing) else None
        self._treats_columns_alike = self._mixing is not None and self._mixing.scales is None

    def _image(self, x: Array) -> Array:
        image = self.linear.forward(x)
        if self.offset is None:
            return image
        return (
            image + self.offset
            if np.may_share_memory(image, x)
            else np.add(image, self.offset, out=image)
        )

    def _pulled_back(self, strip: QuadraticModel, at: slice = slice(None)) -> QuadraticModel:
        """Return a quadratic of the columns `at` of `base` as one of this model's."""
        assert self._mixing is not None
        offset = None if self.offset is None else self.offset[:, at]
        return strip._through(self._mixing.of_columns(at), offset)

    def value(self, x: Array) -> float:
        return self.base.value(self._image(x))

    def change(self, start: Array, end: Array) -> float:
        return self.base.change(self._image(start), self._image(end))

    def gradient(self, x: Array) -> Array:
        return self.linear.backward(self.base.gradient(self._image(x)))

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        rising, falling = self.base.gradient_parts(self._image(x))
        return self.linear.backward(rising), self.linear.backward(falling)

    def hessian_product(self, x: Array, direction: Array) -> Array:
        product = self.base.hessian_product(self._image(x), self.linear.forward(direction))
        return self.linear.backward(product)

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return self.base.lipschitz(kind) * self.linear.norm**2

    def simplified(self, x: Array) -> Model:
        return mapped(self.base.simplified(self._image(x)), self.linear, self.offset)

    def for_newton(self) -> Model:
        return mapped(self.base.for_newton(), self.linear, self.offset)

    def transposed(self) -> Model:
        return self.base if isinstance(self.linear, Transposition) else super().transposed()

    def column_values(self, x: Array) -> Array:
        return self.base.column_values(self._image(x)) if self._mixing else super().column_values(x)

    def up_to_column_scales(self) -> Model:
        base = self.base.up_to_column_scales() if self._mixing else self.base
        return mapped(base, self.linear, self.offset)

    def quadratic(self, x: Array) -> QuadraticModel:
        return self._strips(x)(slice(None)) if self._mixing else super().quadratic(x)

    def _strips(self, x: Array) -> Strips:
        if not self._mixing:
            return super()._strips(x)
        strips = self.base._strips(self._image(x))
        return lambda at: self._pulled_back(strips(at), at)

    def by_columns(self, x: Array, improve: Improve) -> Array:
        if not self._mixing:
            return super().by_columns(x, improve)
        if isinstance(self.base, QuadraticModel):  # with scales, each column gets a Gram matrix
            width, strips = max(2**18 // len(x) ** 2, 1), self._strips(x)
            ranges = (slice(at, at + width) for at in range(0, x.shape[1], width))
            return np.concatenate([improve(strips(at), at) for at in ranges], axis=1)
        return self.base.by_columns(
            self._image(x), lambda strip, at: improve(self._pulled_back(strip, at), at)
        )

    def approximated(self, x: Array) -> QuadraticModel | None:
        base = self.base.approximated(self._image(x)) if self._treats_columns_alike else None
        return base and self._pulled_back(base)

    def listed(self, x: Array) -> Listed | None:
        base = self.base.listed(self._image(x)) if self._treats_columns_alike else None
        return self._mixing.listed(base, x) if base and self._mixing else None

    def counts(self, x: Array) -> Counts | None:
        base = self.base.counts(self._image(x)) if self._mixing else None
        if base is None or self._mixing is None or base.quadratic or base.scales is not None:
            return None
        offsets = base.offsets
        if self.offset is not None:
            offsets = base.means(self.offset) + (0 if offsets is None else offsets)
        other, scales = Mixing(self._mixing.matrix).backward(base.other), self._mixing.scales
        return base._replace(
            other=other, rising=self.linear.backward(base.rising), offsets=offsets, scales=scales
        )


def summed(parts: Sequence[tuple[float, Model]]) -> Model:
    """Return the sum of some models, each times its weight, as one quadratic where it is one."""
    if len(parts) == 1 and parts[0][0] == 1:
        return parts[0][1]
    if isinstance(first := parts[0][1], QuadraticModel) and all(
        isinstance(model, QuadraticModel | _Proximal) for _, model in parts
    ):
        return Summed(parts).quadratic(first.cross)  # it is the same wherever it is formed
    return Summed(parts)


@dataclass(eq=False)
class Summed(Model):
    """The sum of `parts`, which are pairs of a weight and a model."""

    parts: Sequence[tuple[float, Model]]

    def __post_init__(self) -> None:
        self.proximal_weight = sum(weight * model.proximal_weight for weight, model in self.parts)

    def _total(self, compute: Callable[[Model], Any]) -> Any:
        return _add((weight, compute(model)) for weight, model in self.parts)

    def _each(self, change: Callable[[Model], Model]) -> Model:
        return summed([(weight, change(model)) for weight, model in self.parts])

    def value(self, x: Array) -> float:
        return float(self._total(lambda model: model.value(x)))

    def change(self, start: Array, end: Array) -> float:
        return float(self._total(lambda model: model.change(start, end)))

    def gradient(self, x: Array) -> Array:
        return np.asarray(self._total(lambda model: model.gradient(x)))

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        rising, falling = self._total(lambda model: np.array(model.gradient_parts(x)))
        return rising, falling

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return np.asarray(self._total(lambda model: model.hessian_product(x, direction)))

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return float(self._total(lambda model: model.lipschitz(kind)))

    def column_values(self, x: Array) -> Array:
        return np.asarray(self._total(lambda model: model.column_values(x)))

    def simplified(self, x: Array) -> Model:
        return self._each(lambda model: model.simplified(x))

    def for_newton(self) -> Model:
        return self._each(lambda model: model.for_newton())

    def transposed(self) -> Model:
        return self._each(lambda model: model.transposed())

    def up_to_column_scales(self) -> Model:
        return self if self.parts[1:] else self.parts[0][1].up_to_column_scales()

    def quadratic(self, x: Array) -> QuadraticModel:
        return _add_quadratics((weight, model.quadratic(x)) for weight, model in self.parts)

    def _strips(self, x: Array) -> Strips:
        parts = [(weight, model._strips(x)) for weight, model in self.parts]
        return lambda at: _add_quadratics((weight, strips(at)) for weight, strips in parts)

    def by_columns(self, x: Array, improve: Improve) -> Array:
        (weight, first), *others = sorted(self.parts, key=lambda part: _is_quadratic(part[1]))
        rest = [(own, model._strips(x)) for own, model in others]

        def with_rest(strip: QuadraticModel, at: slice) -> Array:
            parts = [(weight, strip), *((own, strips(at)) for own, strips in rest)]
            return improve(_add_quadratics(parts), at)

        return first.by_columns(x, with_rest)

    def approximated(self, x: Array) -> QuadraticModel | None:
        parts = []
        for weight, model in self.parts:
            if (part := model.approximated(x)) is None:
                return None
            parts.append((weight, part))
        return _add_quadratics(parts)

    def listed(self, x: Array) -> Listed | None:
        (weight, first), *others = sorted(self.parts, key=lambda part: _is_quadratic(part[1]))
        if not all(_is_quadratic(model) for _, model in others) or not (listed := first.listed(x)):
            return None
        rest = Summed(others or [(1.0, _Proximal(0.0, x))]).approximated(x)
        return weighted_plus_quadratic(listed, weight, rest.gram, rest.cross) if rest else None

    def counts(self, x: Array) -> Counts | None:
        found = [(weight, model, model.counts(x)) for weight, model in self.parts]
        own = [(weight, each) for weight, _, each in found if each]
        rest = [(weight, model.quadratic(x)) for weight, model, each in found if not each]
        rest += [
            (weight, QuadraticModel(*each.quadratic)) for weight, each in own if each.quadratic
        ]
        if not own or not (total := summed_counts(own)):
            return None
        return (
            total._replace(quadratic=((q := _add_quadratics(rest)).gram, q.cross))
            if rest
            else total
        )


def _is_quadratic(model: Model) -> bool:
    base = model.base if isinstance(model, Mapped) and model._mixing else model
    return isinstance(base, QuadraticModel | _Proximal)


def _add(parts: Iterable[tuple[float, Any]]) -> Any:
    return functools.reduce(np.add, (x if weight == 1 else weight * x for weight, x in parts))


def _add_quadratics(parts: Iterable[tuple[float, QuadraticModel]]) -> QuadraticModel:
    """Add them one at a time, since each may hold a Gram matrix for every column."""
    fields = ([_add([(w, x)]) for x in (q.gram, q.cross, q.proximal_weight)] for w, q in parts)
    return QuadraticModel(*functools.reduce(lambda a, b: list(map(operator.add, a, b)), fields))


@dataclass(eq=False)
class _Proximal(Model):
    """``proximal_weight/2 · ‖x − anchor‖²``."""

    proximal_weight: float = field()
    anchor: Array

    def value(self, x: Array) -> float:
        return self.proximal_weight / 2 * inner(x - self.anchor, x - self.anchor)

    def column_values(self, x: Array) -> Array:
        return self.proximal_weight / 2 * column_inner(x - self.anchor, x - self.anchor)

    def gradient(self, x: Array) -> Array:
        return np.asarray(self.proximal_weight * (x - self.anchor))

    def gradient_parts(self, x: Array) -> tuple[Array, Array]:
        return self.proximal_weight * x, self.proximal_weight * self.anchor

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return self.proximal_weight * direction

    def lipschitz(self, kind: MatrixNorm = "spectral") -> float:
        return self.proximal_weight

    def quadratic(self, x: Array) -> QuadraticModel:
        weight = self.proximal_weight
        return QuadraticModel(weight * np.eye(len(x), dtype=x.dtype), weight * self.anchor, weight)

    approximated = quadratic

    def transposed(self) -> Model:
        return _Proximal(self.proximal_weight, self.anchor.T.copy())
