"""Any sum of losses on sums of matrix products."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mfkit.core import Block
from mfkit.core.point import Point
from mfkit.data import check_memory
from mfkit.data.build import in_precision
from mfkit.data.intake.checks import NoDataError
from mfkit.data.intake.pins import check_fixed_labels
from mfkit.fits import fit_for
from mfkit.fits.base import Fit
from mfkit.problems.blocks import factor_block
from mfkit.problems.terms.centring import centred
from mfkit.problems.terms.cp import CP
from mfkit.problems.terms.diagnoses import warn_of_single_precision
from mfkit.problems.terms.expressions import Factor
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.layout import Layout
from mfkit.problems.terms.named import NamedFactors
from mfkit.problems.terms.operands import Diagonal, KhatriRao, Known, Operand, Product, Unknown
from mfkit.problems.terms.tensor_term import TensorTerm
from mfkit.problems.terms.term import Term
from mfkit.support.arrays import Array
from mfkit.support.errors import Topic, warn
from mfkit.support.options import quote


class CoupledFactorization(NamedFactors):
    """A model of your own: minimise a sum of terms, plus the regularizer of each factor, once.

    Terms share a factor by using the same `Factor` object. ``result.factors`` has each factor under
    its name, with its declared shape, in order of first appearance. `solve` also takes as `init` a
    dict of some or all factors by name. The relative error is over the terms that have data. The
    problem prints as its formula.

    Parameters
    ----------
    terms : list of Term
        The losses to add up. The problem is solved in float32 if all of their data is float32.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import CoupledFactorization, Factor, Term, solve
    >>> U, V, G = Factor("U", (6, 2)), Factor("V", (2, 5)), Factor("G", (2, 3))
    >>> ratings, traits = np.ones((6, 5)), np.ones((6, 3))
    >>> problem = CoupledFactorization([Term(ratings, U @ V), Term(traits, U @ G, weights=0.3)])
    >>> problem
    minimise  ½‖<6×5> − (U @ V)‖²
            + 0.3 · ½‖<6×3> − (U @ G)‖²
    >>> solve(problem, seed=0).factors.G.shape
    (2, 3)
    """

    def __init__(self, terms: Iterable[Term]) -> None:
        given = list(terms) if isinstance(terms, Iterable) else [terms]
        if not given or not all(isinstance(term, Term) for term in given):
            raise TypeError("terms must be a list of Term, such as [Term(X, W @ H)].")
        self._given, self._factors = given, _factors(given)
        tables = [term.data for term in given if term.has_data]
        self._single = bool(tables) and all(data.dtype == np.float32 for data in tables)
        # An offset has the data's own size, whose square float32 cannot hold near its range's ends.
        extreme = any(x.squared_norm and not 1e-24 < x.squared_norm < 1e30 for x in tables)
        plain = all(x.degree(None, min) >= 2 for term in given for x in term.model.summands)
        self.dtype = np.dtype(np.float32 if self._single and (plain or not extreme) else float)
        if self._needs_data and tables and not any(data.known_share for data in tables):
            raise NoDataError("every entry of the terms' data is missing, or has a weight of zero.")
        sizes = (math.prod(factor.shape) for factor in self._factors)
        check_memory(f"the {len(self._factors)} factors", sum(sizes), self.dtype)
        self._in_columns = _components_in_columns(given, self._factors)
        self.blocks = self._made = tuple(map(self._block, self._factors, self._in_columns))
        if all(block.fixed for block in self.blocks):
            raise ValueError("every factor is wholly fixed, so there is nothing to solve.")
        self._index = {factor: index for index, factor in enumerate(self._factors)}
        self._uses = collections.Counter(
            key for term in given for x in term.model.summands for key in x.unknowns()
        )
        self._terms = self._written = [self._fitted(term) for term in given]
        if len(self._tables) < sum(term.has_data for term in given):
            raise ValueError(f"the terms' names must differ: {quote(x.name for x in given)}.")
        for index, factor in enumerate(self._factors):
            side = int(not self._in_columns[index])
            check_fixed_labels(factor.name, factor.fixed, self._labels_of(index)[side], side)
        self._check_signs()
        self._check_regularizer_labels()
        self._choose_start()
        self._warn_of_empty_lines()
        if self.dtype == np.float32:
            warn_of_single_precision(given)

    def _block(self, factor: Factor, in_columns: bool) -> Block:
        shape = factor.shape[::-1] if in_columns else factor.shape
        return factor_block(
            factor.name, shape, in_columns, factor.regularizer, factor.fixed, self.dtype
        )

    @property
    def fit(self) -> Fit:
        """The loss of the first term, which under `Trait.TWO_FACTORS` is the only one."""
        return self.terms[0].fit

    @property
    def data(self) -> Any:
        """The data of the first term."""
        return self.fit.data

    @property
    def rank(self) -> int:
        """The rank of the first factor."""
        return self.blocks[0].shape[0]

    coupling_weight, tied, _single, _needs_data = 0.0, False, False, True
    #: What each intercept has absorbed from the centring of known arrays.
    _shifts: tuple[tuple[int, Product], ...] = ()

    def _absorbs(self, factor: Factor) -> bool:
        is_free = factor.fixed is None and not factor.regularizer.terms
        return is_free and getattr(self, "_uses", {}).get(factor) == 1

    def _shifted(self, values: Sequence[Array], sign: int) -> list[Array]:
        point, values = Point(values), list(values)
        for index, shift in self._shifts:
            values[index] = values[index] + sign * self._turned(index, shift.value(point))
        return values

    def pack(self, point: Point) -> tuple[Array, ...]:
        values = self._shifted(point.values, -1)
        if self._single:
            values = [x.astype(np.float32, copy=False) for x in values]
        return super().pack(Point(values))

    def unpack(self, factors: Any) -> Sequence[Array]:
        return self._shifted(super().unpack(factors), 1)

    def _fitted(self, term: Term) -> FittedTerm:
        if term._tensor:
            first, others = term.model.summands[0].mapped(self._bound).operands
            product = Product(1.0, (first, KhatriRao(others.factors, *term._fibres)))  # type: ignore[union-attr, arg-type]
            fit = fit_for(in_precision(term.data, self.dtype), term.loss)
            return TensorTerm(
                fit,
                Layout.of([product]),
                term.weight,
                True,
                repr(term.model),
                term.name,
                term._labels[1:],
            )
        summands, shifts = centred(term.model.summands, self._absorbs)
        self._shifts += tuple((self._index[key], x.mapped(self._bound)) for key, x in shifts)
        layout = Layout.of([summand.mapped(self._bound) for summand in summands])
        data = in_precision(term.data, self.dtype)
        if layout.full and layout.full.indices:
            check_memory(f"the entries of {term.model}", math.prod(data.shape), self.dtype)
            # An unknown summand has the data's shape, so Dask data fits in memory if that does.
            data = data.gathered()
        return FittedTerm(
            fit_for(data, term.loss),
            layout,
            term.weight,
            term.has_data,
            repr(term.model),
            term.name,
        )

    def _bound(self, operand: Operand) -> Operand:
        """Return `operand` in terms of this problem's blocks, and in its precision."""
        if isinstance(operand, Unknown):
            turned = operand.transposed != self._in_columns[self._index[operand.key]]
            return Unknown(self._index[operand.key], operand.shape, turned)
        if isinstance(operand, Known):
            return dataclasses.replace(
                operand, matrix=operand.matrix.astype(self.dtype, copy=False)
            )
        assert isinstance(operand, Diagonal)
        return (
            operand
            if operand.entries.dtype == self.dtype
            else Diagonal(operand.entries.astype(self.dtype), operand.labels)
        )

    def _warn_of_empty_lines(self) -> None:
        """Warn of a factor's rows or columns on which no term has data."""
        counts: dict[tuple[int, int], Any] = {}
        for term in (term for term in self.terms if term.has_data):
            for side, index in enumerate(term.indices if isinstance(term, TensorTerm) else ()):
                counts[index, 0] = counts.get((index, 0), 0) + term.known_counts(side)
            for monomial in () if isinstance(term, TensorTerm) else term.layout.monomials:
                chain = [x for x in monomial.operands if not isinstance(x, Diagonal)]
                for side, end in enumerate([chain[0], chain[-1]]):
                    if isinstance(end, Unknown):
                        key = end.key, side ^ end.transposed ^ self._in_columns[end.key]
                        counts[key] = counts.get(key, 0) + term.fit.data.known_counts(side)
        for (index, axis), count in counts.items():
            if len(empty := np.flatnonzero(count == 0)) and not self.blocks[index].fixed:
                warn(
                    f"{len(empty)} of the {('rows', 'columns')[axis]} of "
                    f"{self.blocks[index].name!r} have no data (the first is "
                    f"{self._labels_of(index).of(axis, empty[0])!r}), so their values mean "
                    "nothing.",
                    Topic.EMPTY_LINES,
                )

    def _arguments(self) -> dict[str, Any] | None:
        changed = self.blocks != self._made or self._terms is not getattr(self, "_written", None)
        return None if changed else {"terms": self._given}

    def __repr__(self) -> str:
        penalties = [
            (b.whole_regularizer, b.name) for b in self.blocks if b.whole_regularizer.terms
        ]
        parts = [
            *map(repr, self._given),
            *(f"[{penalty!r}]({name})" for penalty, name in penalties),
        ]
        return "minimise  " + "\n        + ".join(parts)


def _factors(terms: Sequence[Term]) -> list[Factor]:
    """Return the factors in order of first appearance."""
    named: dict[str, Factor] = {}
    for factor in (key for term in terms for x in term.model.summands for key in x.unknowns()):
        if (first := named.setdefault(factor.name, factor)) is not factor:
            raise ValueError(
                f"two factors are named {factor.name!r}, of shapes {first.shape} and "
                f"{factor.shape}. To share a factor between terms, use the same Factor object."
            )
    return list(named.values())


def _components_in_columns(terms: Sequence[Term], factors: Sequence[Factor]) -> list[bool]:
    """Say of each factor whether its columns are its components, and not its rows."""
    summed: dict[Factor, set[int]] = {factor: set() for factor in factors}
    for monomial in (each for term in terms for x in term.model.summands for each in x.monomials()):
        chain = [
            x
            for x in monomial.operands
            if isinstance(x, Unknown) or (isinstance(x, Known) and not x.broadcasts)
        ]
        for at, operand in enumerate(chain):
            if isinstance(operand, Unknown):
                sides = [0] * (at > 0) + [1] * (at < len(chain) - 1)
                summed[operand.key] |= {side ^ operand.transposed for side in sides}
    for factor in (x for term in terms if isinstance(term.model, CP) for x in term.model.factors):
        summed[factor] = {1}
    return [f.components == "columns" if f.components else summed[f] != {0} for f in factors]
