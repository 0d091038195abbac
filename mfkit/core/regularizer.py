"""The regularizer interface, with the empty regularizer and the sum of several."""

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from mfkit.core.closed_form import ClosedForm
from mfkit.core.discovery.registry import for_role
from mfkit.core.discovery.roles import Role
from mfkit.support import derivatives
from mfkit.support.arrays import Array, epsilon, norm
from mfkit.support.errors import UnsupportedError, call_part
from mfkit.support.options import Part

Per: TypeAlias = Literal["component", "embedding", "factor"]
Separable: TypeAlias = Literal["entry", "component", "embedding", "factor"]
Prox: TypeAlias = Callable[[Array, float], Array]


class SumRule(NamedTuple):
    """How a sum of regularizers is handled.

    `prox` is None if there is none. `pieces` is empty if `prox` is a formula, and otherwise groups
    the terms into sums that have one. `project` finds a feasible point near its argument.
    """

    prox: Prox | None
    pieces: tuple["Regularizer", ...] = ()
    project: Callable[[Array], Array] | None = None


class Regularizer(Part, ABC):
    """A penalty or a constraint on one block.

    A subclass defines `value` and `prox`. Both see the block as a ``(rank, length)`` array on
    either side of the product: a row is a component, a column is an embedding. The traits and the
    other methods are optional, and open faster paths. Regularizers add with ``+``.

    A smooth penalty sets ``smooth = True`` and needs only `value`, written with autograd.numpy.

    Attributes
    ----------
    separable : {"entry", "component", "embedding", "factor"}
        The regularizer is the sum of one function over these pieces, so it may be called on any
        subset of them. "factor" promises nothing.
    convex : bool
    homogeneous : bool
        ``value(c * x) == c * value(x)`` for every c > 0, as for a norm or a cone.
    smooth : bool
        `gradient` and `hessian_product` hold everywhere.
    lipschitz : float, optional
        For a smooth penalty without a prox, an upper bound on the eigenvalues of its Hessian.
        Without one, a line search guards each step.
    even : bool
        Signs do not matter, and setting an entry to zero never raises the value.
    is_manifold : bool
        The feasible set is `active_manifold`. Unless `has_prox` says otherwise, `prox` then finds
        only a nearby point of it, and only Riemannian updates may move on it.
    """

    separable: Separable = "factor"
    convex: bool = False
    homogeneous: bool = False
    smooth: bool = False
    lipschitz: float | None = None
    even: bool = False
    is_manifold: bool = False

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return the penalty of `x`, which is infinite outside a constraint."""

    def prox(self, x: Array, step: float) -> Array:
        """Return the minimiser over z of ``step * value(z) + ½‖z − x‖²``, leaving `x` as it is."""
        rule: SumRule = for_role(Role.PROX_OF_SUM)((self,))
        assert rule.prox is not None
        return rule.prox(x, step)

    @property
    def has_prox(self) -> bool:
        """Whether `prox` returns the minimiser, by a formula or by an iteration."""
        return not self.is_manifold

    @property
    def has_exact_prox(self) -> bool:
        """Whether `prox` returns the minimiser by a formula."""
        return self.has_prox

    @property
    def pieces(self) -> tuple["Regularizer", ...]:
        """Few regularizers, each with its own prox, whose sum this one is. Splitting uses them."""
        return (self,)

    @property
    def linearized(self) -> bool:
        """Whether solvers reach this through its gradient, since it has no prox of its own."""
        return type(self).prox is Regularizer.prox

    def check_shape(self, shape: tuple[int, int]) -> None:
        """Refuse a block that this regularizer does not fit."""
        if self.linearized and not self.smooth:
            raise TypeError(f"{self!r} must define prox(x, step), or set smooth = True.")

    def project(self, x: Array) -> Array:
        """Return the nearest point with a finite value: the prox of a vanishing step."""
        return self.prox(x, epsilon(np.float64) ** 4)

    def draw(self, shape: tuple[int, int], random: np.random.Generator) -> Array:
        """Return a random value for a start; it is projected afterwards."""
        return random.random(shape)

    def prox_with(self, rest: "Regularizer") -> Prox | None:
        """Return the exact prox of ``self + rest``, where this regularizer knows it."""
        return None

    def closed_form(self, length: int) -> ClosedForm | None:
        """Describe this regularizer, on components of `length` entries, to compiled kernels."""
        return None

    def relaxed(self, tightness: float, shape: tuple[int, int]) -> "Regularizer":
        """Return a looser version, for continuation: no limit at `tightness` 0, all of it at 1."""
        return self

    def active_manifold(self, x: Array) -> Any:
        """Return a pymanopt manifold through `x` on which `value` is smooth, or None."""
        return for_role(Role.FLAT_MANIFOLD)(x) if self.smooth else None

    def gradient(self, x: Array) -> Array:
        """Return the gradient of `value` along the active manifold; a constraint has none."""
        return derivatives.gradient(self.value, x) if self.smooth else np.zeros_like(x)

    def hessian_product(self, x: Array, direction: Array) -> Array:
        """Return the derivative of `gradient` at `x` in `direction`."""
        if self.smooth:
            return derivatives.hessian(self.value, x)(direction)
        return np.zeros_like(direction)

    @property
    def terms(self) -> tuple["Regularizer", ...]:
        """The regularizers whose sum this one is."""
        return (self,)

    def separates(self, per: Separable) -> bool:
        """Say whether each piece of the kind `per` can be handled on its own."""
        return per == "factor" or self.separable in ("entry", per)

    def __add__(self, other: object) -> "Regularizer":
        return add([self, other]) if isinstance(other, Regularizer) else NotImplemented

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        # An inherited shortcut describes the parent's prox, and would bypass the subclass's own.
        if "prox" in vars(cls):
            for shortcut in {"closed_form", "prox_with", "project"} - vars(cls).keys():
                setattr(cls, shortcut, vars(Regularizer)[shortcut])


@dataclass(frozen=True)
class Free(Regularizer):
    """No penalty and no constraint."""

    separable = "entry"
    convex = homogeneous = smooth = even = True

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, x: Array, step: float) -> Array:
        return x

    def closed_form(self, length: int) -> ClosedForm:
        return ClosedForm()

    def gradient(self, x: Array) -> Array:
        return np.zeros_like(x)

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return np.zeros_like(direction)

    @property
    def terms(self) -> tuple[Regularizer, ...]:
        return ()


def add(regularizers: Iterable[Regularizer]) -> Regularizer:
    """Return the sum of any number of regularizers."""
    terms = tuple(term for regularizer in regularizers for term in regularizer.terms)
    if len(terms) > 1:
        return Sum(terms)
    return terms[0] if terms else Free()


class Sum(Regularizer):
    """What ``a + b`` returns. `exact` says whether its prox is a formula."""

    def __init__(self, terms: tuple[Regularizer, ...]) -> None:
        self._terms = terms
        self.convex = all(term.convex for term in terms)
        self.homogeneous = all(term.homogeneous for term in terms)
        self.smooth = all(term.smooth for term in terms)
        kinds: list[Separable] = ["entry", "component", "embedding", "factor"]
        self.separable = next(per for per in kinds if all(term.separates(per) for term in terms))
        self.is_manifold = any(term.is_manifold for term in terms)
        bounds = [term.lipschitz for term in terms if term.lipschitz is not None]
        self.lipschitz = sum(bounds) if len(bounds) == len(terms) else None
        self.even = all(term.even for term in terms)
        self._rule: SumRule = for_role(Role.PROX_OF_SUM)(terms)
        self.exact = not self._rule.pieces

    @property
    def has_prox(self) -> bool:
        lacking = (not term.has_prox for term in self.terms)
        return self._rule.prox is not None and not any(lacking)

    @property
    def has_exact_prox(self) -> bool:
        return self.exact and self.has_prox

    @property
    def pieces(self) -> tuple[Regularizer, ...]:
        return self._rule.pieces or (self,)

    def project(self, x: Array) -> Array:
        return (self._rule.project or super().project)(x)

    @property
    def terms(self) -> tuple[Regularizer, ...]:
        return self._terms

    def value(self, x: Array) -> float:
        return sum(self._value_of(term, x) for term in self.terms)

    def _value_of(self, term: Regularizer, x: Array) -> float:
        value = float(call_part(term, term.value, x))
        if (
            value == math.inf
            and not self.exact
            and term.convex
            and not (term.is_manifold or term.closed_form(1))
        ):
            # An iterated prox meets all but one of its constraints only to a tolerance.
            nearest = term.project(x)
            if norm(nearest - x) <= math.sqrt(epsilon(x.dtype)) * norm(x):
                return term.value(nearest)
        return value

    def prox(self, x: Array, step: float) -> Array:
        if self._rule.prox is None:
            raise UnsupportedError(
                f"{self!r} has no prox. The update 'admm' needs only those of its terms, and the "
                "solver 'auto' uses it. A term can also supply the sum's prox, with prox_with."
            )
        return self._rule.prox(x, step)

    def closed_form(self, length: int) -> ClosedForm | None:
        forms = [form for term in self.terms if (form := term.closed_form(length))]
        return functools.reduce(ClosedForm.plus, forms) if len(forms) == len(self.terms) else None

    def draw(self, shape: tuple[int, int], random: np.random.Generator) -> Array:
        own = (term for term in self.terms if type(term).draw is not Regularizer.draw)
        return next(own, Free()).draw(shape, random)

    def relaxed(self, tightness: float, shape: tuple[int, int]) -> Regularizer:
        terms = tuple(term.relaxed(tightness, shape) for term in self.terms)
        return self if all(map(operator.is_, terms, self.terms)) else add(terms)

    def active_manifold(self, x: Array) -> Any:
        manifolds = [term.active_manifold(x) for term in self.terms if not term.smooth]
        if any(manifold is None for manifold in manifolds):
            return None
        if len(manifolds) > 1 and not all(hasattr(each, "__and__") for each in manifolds):
            return None
        return functools.reduce(operator.and_, manifolds or [Free().active_manifold(x)])

    def gradient(self, x: Array) -> Array:
        return functools.reduce(np.add, (term.gradient(x) for term in self.terms))

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return functools.reduce(np.add, (term.hessian_product(x, direction) for term in self.terms))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sum) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(self.terms)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sum, (self.terms,)
