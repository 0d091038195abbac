"""The regularizer interface, with the empty regularizer and the sum of several."""

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from mfkit.core.closed_form import ClosedForm
from mfkit.core.discovery.registry import for_role
from mfkit.core.discovery.roles import Role
from mfkit.support import derivatives
from mfkit.support.arrays import Array, epsilon, norm
from mfkit.support.errors import UnsupportedError, call_part
from mfkit.support.options import Part, check_number, withdraw_shortcuts

Per: TypeAlias = Literal["component", "embedding", "factor"]
Separable: TypeAlias = Literal["entry", "component", "embedding", "factor"]
Prox: TypeAlias = Callable[[Array, float], Array]


class SumRule(NamedTuple):
    """How solvers handle a sum of regularizers.

    Attributes
    ----------
    prox : callable or None
        The prox of the sum, if it has one.
    pieces : tuple of Regularizer
        Empty if `prox` is a formula. Otherwise the terms, grouped into sums that each have one.
    project : callable or None
        Returns a feasible point near its argument. None means that `prox` serves for that.
    """

    prox: Prox | None
    pieces: tuple["Regularizer", ...] = ()
    project: Callable[[Array], Array] | None = None


class Regularizer(Part, ABC):
    """The base of regularizers: a penalty or a constraint on one factor.

    A subclass defines `value` and `prox`. Both get the factor as a ``(rank, length)`` array,
    whichever side of the product it is on: a row is a component, and a column is an embedding. A
    smooth penalty may instead set ``smooth = True``, and define only `value`, written with
    autograd.numpy.

    The attributes and the other methods are optional, and let solvers use faster methods.
    `mfkit.testing.check_regularizer` tests them. Regularizers add with ``+``.

    Attributes
    ----------
    separable : {"entry", "component", "embedding", "factor"}
        The regularizer applies one function to each such piece and adds the results, so it may be
        called on any subset of the pieces. "factor" promises nothing.
    convex : bool
        Whether `value` is convex.
    homogeneous : bool
        Whether ``value(c * x) == c * value(x)`` for every c > 0, as for a norm or a cone.
    smooth : bool
        Whether `gradient` and `hessian_product` hold everywhere.
    lipschitz : float or None
        For a smooth penalty without a prox, an upper bound on the eigenvalues of its Hessian.
        Without one, a line search guards each step.
    even : bool
        Whether the entries' signs do not matter, and zeroing an entry never raises the value.
    is_manifold : bool
        Whether the feasible set is `active_manifold`. Unless `has_prox` says otherwise, `prox` then
        finds only a nearby point of it, and only Riemannian updates may move on it.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> class AtMostOne(mfkit.Regularizer):
    ...     def value(self, x):
    ...         return 0.0 if x.max() <= 1 else np.inf
    ...
    ...     def prox(self, x, step):
    ...         return np.minimum(x, 1)
    >>> problem = mfkit.Factorization(np.outer([1.0, 2, 3], [4, 5]), 1, right=AtMostOne())
    >>> print(mfkit.solve(problem, "palm", seed=0).factors.right.max() <= 1)
    True
    """

    separable: Separable = "factor"
    convex: bool = False
    homogeneous: bool = False
    smooth: bool = False
    lipschitz: float | None = None
    even: bool = False
    is_manifold: bool = False
    #: Whether it rules out negative entries, so that adding `NonNegative` changes nothing.
    nonnegative: bool = False
    _is_constraint = False
    #: Whether this is the built-in `Simplex`, with its formula unchanged.
    is_plain_simplex: bool = False

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return the penalty, which is infinite where a constraint is not met.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            A value of the block.
        """

    def prox(self, x: Array, step: float) -> Array:
        """Return the z that minimises ``step · value(z) + ½‖z − x‖²``.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            The argument. It must not be changed.
        step : float
            The multiplier of the regularizer.
        """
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
        """The terms, grouped into a few regularizers that each have a prox. ADMM uses them."""
        return (self,)

    @property
    def linearized(self) -> bool:
        """Whether solvers use this regularizer's gradient, because its class defines no prox."""
        return type(self).prox is Regularizer.prox

    def check_shape(self, shape: tuple[int, int]) -> None:
        """Raise an error if this regularizer cannot apply to a block.

        Parameters
        ----------
        shape : tuple of int
            The block's ``(rank, length)``, without any pinned components.
        """
        if self.linearized and not self.smooth:
            raise TypeError(f"{self!r} must define prox(x, step), or set smooth = True.")

    def project(self, x: Array) -> Array:
        """Return the nearest point whose value is finite. By default it is the prox of a tiny step.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            The point to project.
        """
        return self.prox(x, epsilon(np.float64) ** 4)

    def draw(self, shape: tuple[int, int], random: np.random.Generator) -> Array:
        """Return a random value for a start. It need not be feasible.

        Parameters
        ----------
        shape : tuple of int
            The block's ``(rank, length)``.
        random : numpy.random.Generator
            The source of randomness.
        """
        return random.random(shape)

    def prox_with(self, rest: "Regularizer") -> Prox | None:
        """Return the exact prox of ``self + rest`` as a function of (x, step), or None if unknown.

        Parameters
        ----------
        rest : Regularizer
            The other terms of a sum.
        """
        return None

    def closed_form(self, length: int) -> ClosedForm | None:
        """Return this regularizer as a `ClosedForm` for compiled kernels, or None if it is not one.

        Parameters
        ----------
        length : int
            The number of entries in a component.
        """
        return None

    def relaxed(self, tightness: float, shape: tuple[int, int]) -> "Regularizer":
        """Return a looser version of this regularizer, for `Continuation`.

        Parameters
        ----------
        tightness : float
            From 0, which means no restriction, to 1, which means this regularizer.
        shape : tuple of int
            The block's ``(rank, length)``.
        """
        return self

    def active_manifold(self, x: Array) -> Any:
        """Return a pymanopt manifold through `x` on which `value` is smooth, or None.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            A feasible value of the block.
        """
        return for_role(Role.FLAT_MANIFOLD)(x) if self.smooth else None

    def gradient(self, x: Array) -> Array:
        """Return the gradient of `value` along the active manifold. For a constraint it is zero.

        Parameters
        ----------
        x : ndarray of shape (rank, length)
            A feasible value of the block.
        """
        return derivatives.gradient(self.value, x) if self.smooth else np.zeros_like(x)

    def hessian_product(self, x: Array, direction: Array) -> Array:
        """Return the derivative of `gradient` at `x` in `direction`.

        Parameters
        ----------
        x, direction : ndarray of shape (rank, length)
            A feasible value of the block, and a change of it.
        """
        if self.smooth:
            return derivatives.hessian(self.value, x)(direction)
        return np.zeros_like(direction)

    @property
    def terms(self) -> tuple["Regularizer", ...]:
        """The regularizers whose sum this one is."""
        return (self,)

    def separates(self, per: Separable) -> bool:
        """Say whether the regularizer can be applied to each piece of some kind on its own.

        Parameters
        ----------
        per : {"entry", "component", "embedding", "factor"}
            The kind of piece.
        """
        return per == "factor" or self.separable in ("entry", per)

    def placed(self, shape: tuple[int, int], turned: bool) -> "Regularizer":
        """Return this regularizer for a block, with its arrays checked and in its layout.

        Parameters
        ----------
        shape : tuple of int
            The block's ``(rank, length)``, with any known components.
        turned : bool
            Whether the factor in the result is the block's transpose.

        Returns
        -------
        Regularizer
            By default, this one.
        """
        return self

    def restricted(self, axis: int, positions: Array) -> "Regularizer | None":
        """Return the regularizer of some components or embeddings alone.

        Parameters
        ----------
        axis : int
            0 for components, and 1 for embeddings.
        positions : ndarray of int
            Which of them.

        Returns
        -------
        Regularizer or None
            None if it ties them to the others. By default this follows `separable`.
        """
        return self if self.separates("embedding" if axis else "component") else None

    def _entry_form(self) -> ClosedForm | None:
        """Return a `ClosedForm` of each entry alone, whose fields may be arrays, or else None."""
        return self.closed_form(1) if self.separable == "entry" else None

    def __mul__(self, factor: Any) -> "Regularizer":
        if isinstance(factor, Regularizer) or np.ndim(factor):
            return NotImplemented
        factor = check_number(f"the multiplier of {self!r}", factor)
        return add(x if x._is_constraint or factor == 1 else Scaled(x, factor) for x in self.terms)

    __rmul__ = __mul__
    __array_ufunc__ = None

    def __add__(self, other: object) -> "Regularizer":
        return add([self, other]) if isinstance(other, Regularizer) else NotImplemented

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        # These methods describe the parent's prox. If a subclass with a new prox inherited them,
        # solvers would use them and never call that prox.
        withdraw_shortcuts(cls, Regularizer, ["prox"], ["closed_form", "prox_with", "project"])
        withdraw_shortcuts(
            cls,
            Regularizer,
            ["value", "prox"],
            ["is_plain_simplex", "_is_constraint", "_entry_form"],
        )


@dataclass(frozen=True)
class Free(Regularizer):
    """No penalty and no constraint: ``value(x) = 0``, and the prox returns x.

    Examples
    --------
    >>> from mfkit import L1
    >>> from mfkit.core import Free
    >>> Free() + L1(0.5)
    L1(strength=0.5)
    """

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
        self.nonnegative = any(term.nonnegative is True for term in terms)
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
            # An iterated prox meets this constraint only up to a tolerance, so allow for that.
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

    def relaxed(self, tightness: float, shape: tuple[int, int]) -> Any:
        return self._with([term.relaxed(tightness, shape) for term in self.terms])

    def _with(self, terms: Sequence[Any]) -> Any:
        if any(term is None for term in terms):
            return None
        return self if all(map(operator.is_, terms, self.terms)) else add(terms)

    def placed(self, shape: tuple[int, int], turned: bool) -> Any:
        return self._with([term.placed(shape, turned) for term in self.terms])

    def restricted(self, axis: int, positions: Array) -> Any:
        return self._with([term.restricted(axis, positions) for term in self.terms])

    def _entry_form(self) -> ClosedForm | None:
        forms = [form for term in self.terms if (form := term._entry_form())]
        return functools.reduce(ClosedForm.plus, forms) if len(forms) == len(self.terms) else None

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


class Scaled(Regularizer):
    """What ``factor * regularizer`` returns. A factor of 0 keeps only the constraints."""

    def __init__(self, base: Regularizer, factor: float) -> None:
        self.base, self.factor = base, factor
        traits = (
            "separable",
            "convex",
            "homogeneous",
            "smooth",
            "even",
            "is_manifold",
            "nonnegative",
        )
        vars(self).update({name: getattr(base, name) for name in traits})
        self.lipschitz = None if base.lipschitz is None else factor * base.lipschitz

    def __getattribute__(self, name: str) -> Any:
        unchanged = (
            "has_prox",
            "has_exact_prox",
            "linearized",
            "check_shape",
            "project",
            "draw",
            "active_manifold",
        )
        return (
            getattr(self.base, name) if name in unchanged else object.__getattribute__(self, name)
        )

    def value(self, x: Array) -> float:
        value = self.base.value(x)
        return value if value == math.inf else self.factor * value

    def prox(self, x: Array, step: float) -> Array:
        return self.base.prox(x, self.factor * step) if self.factor else self.base.project(x)

    def prox_with(self, rest: Regularizer) -> Prox | None:
        prox = self.base.prox_with(rest * (1 / self.factor)) if self.factor else None
        return None if prox is None else lambda x, step: prox(x, self.factor * step)

    def closed_form(self, length: int) -> ClosedForm | None:
        return self._scaled(self.base.closed_form(length))

    def _entry_form(self) -> ClosedForm | None:
        return self._scaled(self.base._entry_form())

    def _scaled(self, form: ClosedForm | None) -> ClosedForm | None:
        return form and form._replace(
            l1=self.factor * form.l1, l2=self.factor * form.l2, l0=self.factor * form.l0
        )

    def gradient(self, x: Array) -> Array:
        return self.factor * self.base.gradient(x)

    def hessian_product(self, x: Array, direction: Array) -> Array:
        return self.factor * self.base.hessian_product(x, direction)

    def _with(self, base: Regularizer | None) -> Any:
        return self if base is self.base else base and base * self.factor

    def relaxed(self, tightness: float, shape: tuple[int, int]) -> Any:
        return self._with(self.base.relaxed(tightness, shape))

    def placed(self, shape: tuple[int, int], turned: bool) -> Any:
        return self._with(self.base.placed(shape, turned))

    def restricted(self, axis: int, positions: Array) -> Any:
        return self._with(self.base.restricted(axis, positions))

    def __repr__(self) -> str:
        return f"{self.factor:g} * {self.base!r}"
