"""The means and covariances of a model's two sides, under a Gaussian posterior of each factor.

The embeddings of a factor are independent. Their covariances share their axes, which are the
columns of a `basis`, and each has its own `spreads` along those. That is exact for complete data,
and it costs no more than the means do.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfkit.core.point import Point
from mfkit.problems.terms.layout import Layout, Side, narrowest_cut
from mfkit.problems.terms.operands import (
    Bracket,
    Diagonal,
    Known,
    Operand,
    Product,
    Unknown,
    chain_product,
    sandwich,
)
from mfkit.support.arrays import Array
from mfkit.support.errors import UnsupportedError


class Use(NamedTuple):
    """A factor x adds ``mixing @ x @ after`` to a side. `squares` is `after` squared by entry."""

    mixing: Array
    after: Sequence[Any]
    squares: Sequence[Any]

    def forward(self, x: Array) -> Array:
        return np.asarray(self.mixing @ sandwich((), x, self.after))

    def backward(self, y: Array) -> Array:
        return sandwich((), self.mixing.T @ y, [each.T for each in self.after[::-1]])


class Moments(NamedTuple):
    """A side's `mean`.

    Its column j has the covariance ``basis @ diag(spreads[:, j]) @ basis.T``.
    """

    mean: Array
    basis: Array
    spreads: Array


def cut_between_factors(summands: Sequence[Product], formula: str) -> Layout:
    """Return the layout in which each side is linear in the factors, or say why there is none."""
    lefts, rights = [], []
    by_first = [x.T for x in _bracketed([x.T for x in summands])]
    summands = [_as_offset(x) for x in _bracketed(by_first)]
    for each in summands:
        degrees = [Product(1.0, (operand,)).degree(None) for operand in each.operands]
        at = max(np.flatnonzero(degrees)) if sum(degrees) == 2 else narrowest_cut(each)
        if sum(degrees) > 2 or max(degrees) > 1:
            raise UnsupportedError(
                f"Bayesian takes products of at most two factors, but {formula} has more."
            )
        if not at:
            raise UnsupportedError(
                f"{formula} has a summand that is as large as its data. Bayesian takes products of "
                "low rank, offsets and up to 300 covariates. Subtract a known table from the data."
            )
        lefts.append(Product(each.coefficient, each.operands[:at]).T)
        rights.append(Product(1.0, each.operands[at:]))
    return Layout(Side(lefts), Side(rights), None, tuple(summands))


def _bracketed(summands: Sequence[Product]) -> list[Product]:
    """Take out a common last factor, as in ``(U + Z @ G) @ V``, so that it stands once."""
    groups: dict[Any, list[Product]] = {}
    for at, each in enumerate(summands):
        last = each.operands[-1]
        if isinstance(last, Unknown) and len(each.operands) > 1:
            groups.setdefault((last.key, last.transposed), []).append(each)
        else:
            groups[at] = [each]

    def joined(group: list[Product]) -> Product:
        heads = tuple(Product(x.coefficient, x.operands[:-1]) for x in group)
        return Product(1.0, (Bracket(heads), group[0].operands[-1]))

    return [joined(group) if len(group) > 1 else group[0] for group in groups.values()]


def _as_offset(summand: Product) -> Product:
    """In a table of one row or one column, an offset has lost the ones that would repeat it."""
    if summand.operands[1:] or 1 not in summand.shape:
        return summand
    pair = Known(np.ones((1, 1)), broadcasts=True), *summand.operands
    return Product(summand.coefficient, pair if summand.shape[0] == 1 else pair[::-1])


def orientations(layouts: Sequence[Layout], names: Sequence[str], formula: str) -> dict[int, bool]:
    """Say of each block whether it enters its sides transposed. It must do so in all or in none."""
    found: dict[int, bool] = {}
    for layout in layouts:
        for index, numbers in layout.sides_of.items():
            places = [
                each for at in numbers for _, each in layout.sides[at].dependence(index).places
            ]
            if places[1:] or found.setdefault(index, places[0].transposed) != places[0].transposed:
                raise UnsupportedError(
                    f"Bayesian takes a factor once in each term, and always along the same axis, "
                    f"which {names[index]!r} is not in {formula}. Give each use a Factor of its "
                    "own."
                )
    return found


def turned(summands: Sequence[Product], which: Mapping[Any, bool]) -> list[Product]:
    """Return the summands in terms of the transposes of some blocks."""

    def change(x: Operand) -> Operand:
        if not isinstance(x, Unknown):
            return x
        return Unknown(x.key, x.shape, x.transposed != which[x.key])

    return [summand.mapped(change) for summand in summands]


def _squared(operand: Any) -> Any:
    if isinstance(operand, Diagonal):
        return Diagonal(operand.entries**2)
    return Known(operand.matrix**2)


def uses(side: Side) -> dict[int, Use]:
    """Return how each factor enters a side. Each must be there once, and not transposed."""
    found = {}
    for index in side.indices:
        ((rows, each),) = side.dependence(index).places
        own: Any = chain_product(each.before) if each.before else np.eye(rows.stop - rows.start)  # type: ignore[arg-type]
        mixing = np.zeros((side.shape[0], own.shape[1]))
        mixing[rows] = each.coefficient * own
        after: Any = each.after
        if sum(isinstance(x, Known) for x in after) > 1:
            after = [Known(chain_product(after))]
        found[index] = Use(mixing, after, [_squared(x) for x in after])
    return found


def moments(side: Side, own: Mapping[int, Use], means: Point, posterior: Any) -> Moments:
    """Return the moments of a side. ``posterior(index)`` gives a factor's basis and spreads."""
    bases, spreads = [np.empty((side.shape[0], 0))], [np.empty((0, side.shape[1]))]
    for index, use in own.items():
        basis, along = posterior(index)
        bases.append(use.mixing @ basis)
        spreads.append(sandwich((), along, use.squares))
    return Moments(side.value(means), np.hstack(bases), np.vstack(spreads))


def variance_factors(left: Moments, right: Moments) -> tuple[Array, Array]:
    """Return p and q, for which ``p.T @ q`` is the variance of each prediction."""
    both = (left.basis.T @ right.basis) ** 2 @ right.spreads
    return (
        np.vstack([left.spreads, (right.basis.T @ left.mean) ** 2]),
        np.vstack([(left.basis.T @ right.mean) ** 2 + both, right.spreads]),
    )
