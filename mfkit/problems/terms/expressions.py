"""Models as users write them: factors, known arrays, and their sums and products."""

import keyword
import math
import numbers
import unicodedata
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np

from mfkit.core import Regularizer, check_choice, check_count, check_number
from mfkit.core.block import as_regularizer
from mfkit.core.point import Point
from mfkit.data.intake.convert import as_complete
from mfkit.data.intake.tables import Table, as_broadcast_table
from mfkit.problems.terms.layout import Layout
from mfkit.problems.terms.operands import Bracket, Diagonal, Known, Operand, Product, Unknown
from mfkit.support.arrays import Array
from mfkit.support.memory import check_memory
from mfkit.support.options import Part

# How tightly a formula binds, which decides where it is printed in brackets.
_SUM, _PRODUCT, _ATOM = range(3)
# A product of sums is multiplied out into at most this many summands.
_MOST_SUMMANDS = 32
_LONGEST_FORMULA = 200_000


class Expression:
    """A sum of matrix products. It prints as its formula.

    Attributes
    ----------
    shape : (int, int)
    """

    __pandas_priority__ = 5000

    def __init__(self, summands: Iterable[Product], formula: str, binding: int = _ATOM) -> None:
        self.summands, self._formula, self._binding = tuple(summands), formula, binding
        self.shape = self.summands[0].shape
        if len(formula) > _LONGEST_FORMULA:
            raise ValueError(
                f"this model's formula has over {_LONGEST_FORMULA:,} characters. A part that is "
                "used twice counts twice, so give a repeated part a Factor and a Term of its own."
            )

    @property
    def T(self) -> "Expression":
        """The transpose."""
        return Expression((each.T for each in self.summands), f"{self._text(_ATOM)}.T")

    def _text(self, binding: int) -> str:
        return self._formula if self._binding >= binding else f"({self._formula})"

    def __repr__(self) -> str:
        return self._formula

    def _predict(self, result: Any, at: Any) -> Array:
        """Do `Result.predict` for this expression."""
        factors = list(dict.fromkeys(key for each in self.summands for key in each.unknowns()))

        def bound(operand: Operand) -> Operand:
            if isinstance(operand, Unknown):
                return Unknown(factors.index(operand.key), operand.shape, operand.transposed)
            return operand

        point = Point(factor._fitted(result) for factor in factors)
        layout = Layout.of([summand.mapped(bound) for summand in self.summands])
        return layout.entries(point, at).astype(point[0].dtype, copy=False)

    def __matmul__(self, other: Any) -> "Expression":
        return _product(self, _as_expression(other))

    def __rmatmul__(self, other: Any) -> "Expression":
        return _product(_as_expression(other), self)

    def __add__(self, other: Any) -> "Expression":
        return self if _is_zero(other) else _sum(self, "+", _as_summand(other))

    def __radd__(self, other: Any) -> "Expression":
        return self if _is_zero(other) else _sum(_as_summand(other), "+", self)

    def __sub__(self, other: Any) -> "Expression":
        return _sum(self, "-", _as_summand(other))

    def __rsub__(self, other: Any) -> "Expression":
        return _sum(_as_summand(other), "-", self)

    def __neg__(self) -> "Expression":
        return Expression(_times(-1.0, self.summands), f"-{self._text(_PRODUCT)}", _PRODUCT)

    def __mul__(self, other: Any) -> "Expression":
        if isinstance(other, Expression):
            meant = (
                f"For their matrix product, write {self._text(_PRODUCT)} @ {other._text(_PRODUCT)}."
            )
            _refuse(
                f"the entrywise product of {self} and {other}",
                meant * (self.shape[1] == other.shape[0]),
            )
        if np.ndim(other) == 0:
            number = check_number(
                f"the multiplier of {self}", np.asarray(other).item(), -np.inf, ends="()"
            )
            return Expression(
                _times(number, self.summands), f"{number:g} * {self._text(_ATOM)}", _PRODUCT
            )
        return _scaled(_known(other, vectors=True), self)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Expression":
        if isinstance(other, Expression):
            _refuse(f"the quotient of {self} and {other}")
        with np.errstate(divide="ignore"):  # the product refuses infinity
            if np.ndim(other) == 0:
                return self.__mul__(1 / np.asarray(other, float))
            values, labels = as_broadcast_table(f"the divisor of {self}", other)
            inverse = Table(1 / np.asarray(values, float), labels)
        return _scaled(_known(inverse, vectors=True), self)

    def __rtruediv__(self, other: Any) -> NoReturn:
        _refuse(f"division by {self}")

    def __pow__(self, other: Any) -> NoReturn:
        _refuse(f"a power of {self}")

    def __abs__(self) -> NoReturn:
        _refuse(f"the absolute value of {self}")

    def __getitem__(self, key: Any) -> NoReturn:
        _refuse(
            f"a slice of {self}",
            "Make each part a Factor of its own, or multiply by a known matrix that selects it, "
            "such as np.eye(n)[:, :2].",
        )

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        """Keep NumPy's functions from taking an expression for a single number."""
        if function in (np.shape, np.ndim):
            return self.shape if function is np.shape else 2
        name = function.__name__
        if name in ("dot", "multi_dot", "matmul", "inner", "outer", "tensordot", "einsum"):
            raise TypeError(f"NumPy's {name} does not take {self}. Write matrix products with @.")
        if name in ("transpose", "matrix_transpose"):
            raise TypeError(f"NumPy's {name} does not take {self}. Write {self.T}.")
        _refuse(f"the function {name} of {self}")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """Take over where a NumPy array is on the left of an operator."""
        names = {
            "matmul": "matmul",
            "add": "add",
            "subtract": "sub",
            "multiply": "mul",
            "divide": "truediv",
        }
        if method != "__call__" or options or (name := names.get(ufunc.__name__)) is None:
            _refuse(f"the function {ufunc.__name__} of {self}")
        if inputs[0] is self:
            return getattr(self, f"__{name}__")(inputs[1])
        return getattr(self, f"__r{name}__")(inputs[0])


class Factor(Expression, Part):
    """An unknown matrix, from which the model of a `Term` is written.

    It takes ``@``, ``+``, ``-``, ``.T``, and ``*`` or ``/`` by a number or by a known row or
    column. Known arrays, dense or sparse, may stand on either side. A side of length 1 broadcasts
    in a sum.

    Parameters
    ----------
    name : str
        The attribute of ``result.factors`` that will hold it.
    shape : (int, int)
        Its numbers of rows and columns.
    regularizer : Regularizer or str, default=None
        Its penalty or constraint, which sees it with a component in each row, as it sees a factor
        of `Factorization`. None leaves the factor free.
    fixed : array-like or dict, default=None
        Known components: the first ones as a matrix, or any as ``{index: vector}``.
    components : {"rows", "columns"}, default=None
        Which of the two are its components. With None they lie along the side that products sum
        over: the columns of W and the rows of H in ``W @ H``. Where that is both sides or neither,
        they are the columns.

    Examples
    --------
    >>> from mfkit import Factor, NonNegative
    >>> W, H = Factor("W", (100, 5), regularizer=NonNegative()), Factor("H", (5, 40))
    >>> model = W @ H + Factor("b", (1, 40))
    >>> model, model.shape
    (W @ H + b, (100, 40))
    """

    def __init__(
        self,
        name: str,
        shape: tuple[int, int],
        *,
        regularizer: Regularizer | str | None = None,
        fixed: Any = None,
        components: str | None = None,
    ) -> None:
        if (
            not isinstance(name, str)
            or not name.isidentifier()
            or name[0] == "_"
            or keyword.iskeyword(name)
        ):
            raise ValueError(
                f"the name {name!r} cannot be an attribute of result.factors. Use letters, digits "
                "and underscores, begin with a letter, and avoid Python's keywords."
            )
        if np.shape(shape) != (2,):
            raise ValueError(f"the shape of {name!r} must be two numbers, not {shape!r}.")
        rows, columns = (check_count(f"the shape of {name!r}", size) for size in shape)
        if components is not None:
            check_choice("components", components, ["rows", "columns"])
        name = unicodedata.normalize("NFKC", name)  # as Python does to an attribute's name
        self.name, self.fixed, self.components = name, fixed, components
        self.regularizer = as_regularizer(f"the regularizer of {name!r}", regularizer)
        super().__init__([Product(1.0, (Unknown(self, (rows, columns)),))], name)

    def _fitted(self, result: Any) -> Array:
        """Return this factor's value in a result."""
        check_choice("factor", self.name, result.factors._fields)
        value: Array = getattr(result.factors, self.name)
        if np.shape(value) != self.shape:
            raise ValueError(
                f"result belongs to another problem: its {self.name!r} has shape "
                f"{np.shape(value)}, not {self.shape}."
            )
        return value


def _refuse(what: str, advice: str = "") -> NoReturn:
    otherwise = f"{advice} Otherwise, write" if advice else "Write"
    raise TypeError(
        f"{what} is outside the model language, which has sums of matrix products. "
        f"{otherwise} such a model as a CustomProblem."
    )


def _is_zero(given: Any) -> bool:
    """Say whether `given` is the 0 with which Python's `sum` begins."""
    return isinstance(given, numbers.Real) and given == 0


def _known(given: Any, *, vectors: bool) -> Known:
    """Check a constant. With `vectors`, a 1-D array is a row, as NumPy broadcasts it."""
    name = "a known array in a model"
    return Known(*as_complete(name, as_broadcast_table(name, given) if vectors else given))


def _wrapped(known: Known) -> Expression:
    return Expression([Product(1.0, (known,))], "<{}×{}>".format(*known.shape))


def _matrix(expression: Expression) -> Expression:
    expression._text(_ATOM)  # a tensor refuses to be written into a formula
    return expression


def _as_expression(given: Any) -> Expression:
    return (
        _matrix(given) if isinstance(given, Expression) else _wrapped(_known(given, vectors=False))
    )


def _as_summand(given: Any) -> Expression:
    if isinstance(given, numbers.Real):
        return Expression([Product(1.0, (_known(given, vectors=True),))], f"{float(given):g}")
    return (
        _matrix(given) if isinstance(given, Expression) else _wrapped(_known(given, vectors=True))
    )


def _times(number: float, summands: Iterable[Product]) -> list[Product]:
    return [Product(number * each.coefficient, each.operands) for each in summands]


def _product(a: Expression, b: Expression) -> Expression:
    if a.shape[1] != b.shape[0]:
        raise ValueError(
            f"{a} of shape {a.shape} cannot be multiplied by {b} of shape {b.shape}: "
            f"{a.shape[1]} columns meet {b.shape[0]} rows."
        )
    lefts, rights = _as_operands(a), _as_operands(b)
    if lefts[1:] and rights[1:] and len(lefts) * len(rights) > _MOST_SUMMANDS:
        # Each further sum would multiply their number, so the smaller one is added up after all.
        if math.prod(a.shape) < math.prod(b.shape):
            lefts = (Product(1.0, (Bracket(lefts),)),)
        else:
            rights = (Product(1.0, (Bracket(rights),)),)
    summands = [
        Product(left.coefficient * right.coefficient, left.operands + right.operands)
        for left in lefts
        for right in rights
    ]
    return Expression(summands, f"{a._text(_PRODUCT)} @ {b._text(_PRODUCT)}", _PRODUCT)


def _as_operands(expression: Expression) -> tuple[Product, ...]:
    """Keep a sum in brackets, unless adding it up would form what is low-rank or sparse."""

    def is_compact(summand: Product) -> bool:
        sparse = all(x.sparse for x in summand.operands if isinstance(x, Known))
        low_rank = min(summand.joints().values(), default=np.inf) < min(summand.shape)
        return low_rank or (sparse and not summand.unknowns())

    summands = expression.summands
    if len(summands) == 1 or any(map(is_compact, summands)):
        return summands
    return (Product(1.0, (Bracket(summands),)),)


def _common_shape(a: Any, verb: str, b: Any) -> tuple[int, int]:
    try:
        rows, columns = np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        raise ValueError(
            f"{a} of shape {a.shape} cannot be {verb} {b} of shape {b.shape}."
        ) from None
    return rows, columns


def _broadcast(expression: Expression, shape: tuple[int, int]) -> list[Product]:
    """Return the summands broadcast to `shape`, by products with vectors of ones."""
    check_memory(f"the rows and columns of {expression}", sum(shape), np.dtype(float))
    before: list[Operand] = []
    after: list[Operand] = []
    if expression.shape[0] != shape[0]:
        before.append(Known(np.ones((shape[0], 1)), broadcasts=True))
    if expression.shape[1] != shape[1]:
        after.append(Known(np.ones((1, shape[1])), broadcasts=True))
    return [Product(x.coefficient, (*before, *x.operands, *after)) for x in expression.summands]


def _sum(a: Expression, sign: str, b: Expression) -> Expression:
    shape = _common_shape(a, "added to", b)
    summands = _broadcast(a, shape) + _times(-1.0 if sign == "-" else 1.0, _broadcast(b, shape))
    return Expression(summands, f"{a} {sign} {b._text(_PRODUCT)}", _SUM)


def _scaled(known: Known, expression: Expression) -> Expression:
    """Return `expression` with each row or each column multiplied by a known number."""
    multiplier = _wrapped(known)
    shape = _common_shape(expression, "scaled by", multiplier)
    if min(known.shape) > 1:
        _refuse(f"the entrywise product of {expression} and a whole matrix")
    entries = np.ravel(known.matrix.toarray() if known.sparse else known.matrix)
    if len(entries) == 1:
        return expression * float(entries[0])
    scale = (Diagonal(entries, known.labels[known.shape[1] > 1]),)
    summands = [
        Product(x.coefficient, scale + x.operands if known.shape[1] == 1 else x.operands + scale)
        for x in _broadcast(expression, shape)
    ]
    return Expression(summands, f"{multiplier} * {expression._text(_ATOM)}", _PRODUCT)
