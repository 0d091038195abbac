"""Which models `Bayesian` takes, and the part that each of their factors plays."""

from typing import Any

import numpy as np

from mfkit.core.discovery.matching import Trait
from mfkit.core.point import Point
from mfkit.problems.bayes.evidence import Evidence
from mfkit.problems.bayes.table import Table
from mfkit.problems.terms.balance import ridge_of
from mfkit.problems.terms.layout import Side
from mfkit.problems.terms.named import NamedFactors
from mfkit.support.arrays import Array
from mfkit.support.errors import UnsupportedError


def checked(problem: Any) -> NamedFactors:
    """Return the problem, or say why `Bayesian` cannot take it and what would work."""
    is_written = isinstance(problem, NamedFactors) and problem._follows_terms
    if not is_written or Trait.COUPLING in problem.traits:
        raise UnsupportedError(
            "Bayesian takes a Factorization or a CoupledFactorization, not a "
            f"{type(problem).__name__}. Write the model as terms."
        )
    written: NamedFactors = problem
    for term in written.terms:
        if not term.fit.loss.is_squared:
            raise UnsupportedError(
                f"Bayesian takes the squared loss, not {term.fit.loss!r}. Use select and bootstrap."
            )
        if len(term.shape) > 2 or not term.has_data:
            penalty = "a term without data, since it learns the penalties"
            raise UnsupportedError(
                f"Bayesian does not take {term.formula}, which is "
                f"{'a tensor' if term.has_data else penalty}. Use select and bootstrap."
            )
    for block in written.blocks:
        if block.pinned:
            raise UnsupportedError(
                f"Bayesian takes no fixed= on {block.name!r}. Write that part as a known array."
            )
        if ridge_of(block) is None:
            raise UnsupportedError(
                f"Bayesian takes factors that are free or under L2, not {block.whole_regularizer!r}"
                f" on {block.name!r}. Drop that, or use select and bootstrap."
            )
    return written


def evidence_of(
    problem: NamedFactors,
    tables: list[Table],
    shapes: list[tuple[int, int]],
    flipped: dict[int, bool],
    by_column: bool,
) -> tuple[Evidence, set[int]]:
    """Return the view, and the factors that start at random: the scores of each product."""
    units: dict[int, Array] = {}
    paired: set[int] = set()  # the factors that multiply another factor
    drawn: set[int] = set()
    offsets: set[int] = set()
    for table in tables:
        for side in (0, 1):
            other = table.layout.sides[1 - side]
            for index, use in table.uses[side].items():
                rows, is_new = np.asarray(use.mixing.any(axis=1)), index not in units
                along_columns = side and not use.after
                units.setdefault(index, table.units if along_columns else np.ones(shapes[index][1]))
                if other.unknown_rows[rows].any():
                    partners = {i for i, x in table.uses[1 - side].items() if x.mixing[rows].any()}
                    paired.add(index)
                    if is_new and not side and not partners & drawn:
                        drawn.add(index)
                elif _is_constant(other, rows):
                    offsets.add(index)

    def turn(index: int) -> tuple[Any, ...]:
        """Offsets and covariates come first, so that the products fit only what those leave."""
        return index not in offsets, index in paired, index in drawn, (units[index] == 1).all()

    groups = [
        [[place.index for place in side] for side in group.sides]
        for group in problem.components
        if group.free
        and len(group.sides) == 2
        and all(x.axis == flipped[x.index] for x in group.places)
    ]
    by_index = [units[index] for index in range(len(shapes))]
    order = sorted(units, key=turn)
    return Evidence(tables, by_index, order, offsets - paired, groups, by_column), drawn


def _is_constant(side: Side, rows: Array) -> bool:
    """Say whether some known rows of a side hold one number, as those beside an offset do."""
    pieces = [x for x, own in zip(side.pieces, side.rows, strict=True) if rows[own].any()]
    return bool(np.ptp(Side(pieces).value(Point([]))) == 0)
