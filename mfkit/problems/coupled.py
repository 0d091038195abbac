"""Any sum of losses on sums of matrix products."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mfkit.core import Array, Block, Point, check_choice
from mfkit.core.run.result import named_factors
from mfkit.data import as_dense, check_memory
from mfkit.data.build import in_precision
from mfkit.data.intake.checks import check_label_order
from mfkit.data.intake.pins import as_pinned, check_fixed_labels
from mfkit.data.intake.tables import as_table
from mfkit.data.labels import Labels
from mfkit.fits import SlackFit, fit_for
from mfkit.problems.terms.axes import axis_labels, ends, monomials
from mfkit.problems.terms.expressions import Factor
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.layout import Layout
from mfkit.problems.terms.operands import Diagonal, Known, Operand, Unknown
from mfkit.problems.terms.problem import TermsProblem
from mfkit.problems.terms.term import Term
from mfkit.support.errors import Topic, warn
from mfkit.support.options import quote


class CoupledFactorization(TermsProblem):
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
        single = all(term.data.dtype == np.float32 for term in given if term.has_data)
        self.dtype = np.dtype(np.float32 if single and any(t.has_data for t in given) else float)
        sizes = (math.prod(factor.shape) for factor in self._factors)
        check_memory(f"the {len(self._factors)} factors", sum(sizes), self.dtype)
        self._in_columns = _components_in_columns(given, self._factors)
        self._labels = axis_labels(given)
        self.blocks = self._made = tuple(map(self._block, self._factors))
        if all(block.fixed for block in self.blocks):
            raise ValueError("every factor is wholly fixed, so there is nothing to solve.")
        self._index = {factor: index for index, factor in enumerate(self._factors)}
        self._terms = [self._fitted(term) for term in given]
        self._check_signs()
        self._warn_of_empty_lines()

    def _block(self, factor: Factor) -> Block:
        in_columns = self._in_columns[factor]
        shape = factor.shape[::-1] if in_columns else factor.shape
        fixed, side = {} if factor.fixed is None else factor.fixed, int(not in_columns)
        pinned = as_pinned(factor.name, fixed, shape, self.dtype, in_columns)
        check_fixed_labels(factor.name, fixed, self._labels.get((factor, side)), side)
        return Block(factor.name, shape, factor.regularizer, pinned=pinned)

    def _fitted(self, term: Term) -> FittedTerm:
        layout = Layout.of([summand.mapped(self._bound) for summand in term.model.summands])
        data = in_precision(term.data, self.dtype)
        if layout.full and layout.full.indices:
            # An unknown summand has the data's shape, so Dask data fits in memory if that does.
            data = data.gathered()
        return FittedTerm(fit_for(data, term.loss), layout, term.weight, term.has_data)

    def _bound(self, operand: Operand) -> Operand:
        """Return `operand` in terms of this problem's blocks, and in its precision."""
        if isinstance(operand, Unknown):
            turned = operand.transposed != self._in_columns[operand.key]
            return Unknown(self._index[operand.key], operand.shape, turned)
        if isinstance(operand, Known):
            return Known(
                operand.matrix.astype(self.dtype, copy=False), broadcasts=operand.broadcasts
            )
        assert isinstance(operand, Diagonal)
        return (
            operand
            if operand.entries.dtype == self.dtype
            else Diagonal(operand.entries.astype(self.dtype))
        )

    def _warn_of_empty_lines(self) -> None:
        """Warn of a factor's rows or columns on which no term has data."""
        counts: dict[tuple[Factor, int], Any] = {}
        for term in self._given:
            for side, operand in ends(term) if term.has_data else ():
                if isinstance(operand, Unknown):
                    key = operand.key, side ^ operand.transposed
                    counts[key] = counts.get(key, 0) + term.data.known_counts(side)
        for (factor, axis), count in counts.items():
            if (
                len(empty := np.flatnonzero(count == 0))
                and not self.blocks[self._index[factor]].fixed
            ):
                first = Labels(*[self._labels.get((factor, axis))] * 2).of(axis, empty[0])
                warn(
                    f"{len(empty)} of the {('rows', 'columns')[axis]} of {factor.name!r} have no "
                    f"data (the first is {first!r}), so their values mean nothing.",
                    Topic.EMPTY_LINES,
                )

    def pack(self, point: Point) -> tuple[Array, ...]:
        pairs = zip(self._factors, point.values, strict=True)
        values = (x.T.copy() if self._in_columns[factor] else x.copy() for factor, x in pairs)
        return named_factors((factor.name for factor in self._factors), values)

    def factor_labels(self) -> dict[str, Any] | None:
        labels = {
            factor.name: tuple(self._axis_labels(factor, axis) for axis in (0, 1))
            for factor in self._factors
        }
        return labels if self._labels else None

    def _axis_labels(self, factor: Factor, axis: int) -> Sequence[Any] | None:
        labels = self._labels.get((factor, axis))
        return labels if labels is not None and len(labels) == factor.shape[axis] else None

    def unpack(self, factors: Any) -> Sequence[Array]:
        names = [factor.name for factor in self._factors]
        if set(getattr(factors, "_fields", ())) == set(names):
            factors = factors._asdict()
        elif isinstance(factors, tuple | list) and len(factors) == len(names):
            factors = dict(zip(names, factors, strict=True))
        if not isinstance(factors, Mapping):
            raise TypeError(
                f"init must be a name, an earlier result, a dict by name, or {len(names)} matrices "
                f"in the order {', '.join(names)}."
            )
        for name in set(factors) - set(names):
            check_choice("factor", name, names)
        if missing := [name for name in names if name not in factors]:
            raise ValueError(f"the factors lack {quote(missing)}.")
        return [self._unpacked(factor, factors[factor.name]) for factor in self._factors]

    def completed(self, factors: Any, random: np.random.Generator) -> Any:
        if isinstance(factors, Mapping) and any(f.name not in factors for f in self._factors):
            return self.random_factors(random)._asdict() | dict(factors)
        return factors

    def _unpacked(self, factor: Factor, given: Any) -> Array:
        table = as_table(title := f"{factor.name} of init", given)
        labels = Labels(*(self._labels.get((factor, axis)) for axis in (0, 1)))
        check_label_order(title, table.labels, labels, (0, 1))
        if (x := as_dense(title, table, self.dtype)).shape != factor.shape:
            raise ValueError(f"{title} must have shape {factor.shape}, not {x.shape}.")
        return np.ascontiguousarray(x.T if self._in_columns[factor] else x)

    def _arguments(self) -> dict[str, Any] | None:
        changed = self.blocks != self._made or isinstance(self.terms[0].fit, SlackFit)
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
                f"{factor.shape}. "
                "To share a factor between terms, use the same Factor object."
            )
    return list(named.values())


def _components_in_columns(terms: Sequence[Term], factors: Sequence[Factor]) -> dict[Factor, bool]:
    """Say of each factor whether its columns are its components, and not its rows."""
    summed: dict[Factor, set[int]] = {factor: set() for factor in factors}
    for monomial in (each for term in terms for each in monomials(term)):
        chain = [
            x
            for x in monomial.operands
            if isinstance(x, Unknown) or (isinstance(x, Known) and not x.broadcasts)
        ]
        for at, operand in enumerate(chain):
            if isinstance(operand, Unknown):
                sides = [0] * (at > 0) + [1] * (at < len(chain) - 1)
                summed[operand.key] |= {side ^ operand.transposed for side in sides}
    return {f: f.components == "columns" if f.components else summed[f] != {0} for f in factors}
