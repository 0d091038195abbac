"""The CP model of a tensor, as users write it."""

import functools
from typing import Any, NoReturn

import numpy as np

from mfkit.data.positions import checked_positions
from mfkit.problems.terms.expressions import Expression, Factor
from mfkit.problems.terms.operands import KhatriRao, Product
from mfkit.support.arrays import Array


class CP(Expression):
    """The sum, over the components, of the outer product of each factor's column.

    It is the model of a `Term` whose data has one axis for each factor: dense, with NaN or weights,
    a SciPy COO array of that many axes, which may be `Observed`, or an xarray. A factor may also
    stand in other terms.

    Parameters
    ----------
    *factors : Factor
        Three or more different ones, each of shape (size, rank).

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> model = mfkit.CP(*(mfkit.Factor(name, (size, 1)) for name, size in zip("ABC", (2, 3, 4))))
    >>> result = mfkit.solve(mfkit.CoupledFactorization([mfkit.Term(np.ones((2, 3, 4)), model)]))
    >>> result.predict(model, at=([0], [1], [2])).round(6)
    array([1.])
    """

    def __init__(self, *factors: Factor) -> None:
        for axis, factor in enumerate(factors):
            if not isinstance(factor, Factor):
                raise TypeError(
                    f"CP takes a Factor for each axis, but for axis {axis} it got "
                    f"{factor if isinstance(factor, Expression) else type(factor).__name__}. Write "
                    "a known one with fixed=."
                )
            if factor.shape[1] != factors[0].shape[1]:
                raise ValueError(
                    f"{factor.name!r} on axis {axis} has rank {factor.shape[1]}, but "
                    f"{factors[0].name!r} has {factors[0].shape[1]}. Each must be (size, rank)."
                )
            if (first := factors.index(factor)) < axis:
                raise ValueError(
                    f"{factor.name!r} stands twice in one CP, on the axes {first} and {axis}."
                )
            if factor.components == "rows":
                raise ValueError(
                    f"{factor.name!r} on axis {axis} must have its components in its columns."
                )
        if len(factors) < 3:
            raise ValueError(
                f"CP takes three or more factors, not {len(factors)}. Write two as A @ B.T."
            )
        unknowns: list[Any] = [factor.summands[0].operands[0] for factor in factors]
        formula = f"CP({', '.join(factor.name for factor in factors)})"
        super().__init__([Product(1.0, (unknowns[0], KhatriRao(tuple(unknowns[1:]))))], formula)
        self.factors = factors
        self.shape: Any = tuple(factor.shape[0] for factor in factors)

    def _text(self, binding: int) -> NoReturn:
        raise TypeError(
            f"{self} is a tensor, and must be the whole model of its term. It cannot stand in a "
            "matrix product or a sum. To couple it to a table, use one of its factors in another "
            "term."
        )

    @property
    def T(self) -> NoReturn:
        """A tensor has no transpose, so this raises a `TypeError`."""
        self._text(0)

    __matmul__ = __rmatmul__ = __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _text

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != len(self.factors):
            raise ValueError(
                f"{self} has {len(self.factors)} factors, but its data has {len(shape)} axes."
            )
        for axis, (factor, size) in enumerate(zip(self.factors, shape, strict=True)):
            if factor.shape[0] != size:
                raise ValueError(
                    f"{factor.name!r} has {factor.shape[0]} rows, but axis {axis} of its data has "
                    f"{size}."
                )

    def _predict(self, result: Any, at: Any) -> Array:
        return cp_entries([factor._fitted(result).T for factor in self.factors], at)


def cp_entries(blocks: list[Array], at: Any) -> Array:
    """Return the tensor of some blocks of shape (rank, size), or only its entries `at`."""
    shape = [block.shape[1] for block in blocks]
    if at is None:
        return np.asarray(blocks[0].T @ KhatriRao(()).of(blocks[1:])).reshape(shape)
    pairs = list(zip(blocks, checked_positions(at, shape), strict=True))
    parts = (
        functools.reduce(np.multiply, (block[k, x] for block, x in pairs))
        for k in range(len(blocks[0]))
    )
    return np.asarray(sum(parts))
