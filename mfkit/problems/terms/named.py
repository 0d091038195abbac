"""Problems whose blocks users see as named factors, and what follows if there are just two."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from mfkit.core.discovery.matching import Trait
from mfkit.core.discovery.roles import Role
from mfkit.core.point import Point
from mfkit.core.run.result import named_factors
from mfkit.data.batches import cut_lines, row_batches
from mfkit.data.intake.checks import check_label_order
from mfkit.data.intake.convert import as_dense
from mfkit.data.intake.tables import as_table
from mfkit.data.labels import NO_LABELS, Labels
from mfkit.fits import fit_for
from mfkit.fits.least_squares import LeastSquares
from mfkit.fits.slack import SlackFit
from mfkit.losses.rectified import Rectified
from mfkit.problems.terms.problem import TermsProblem
from mfkit.problems.terms.rows import block_of_lines
from mfkit.support.arrays import Array
from mfkit.support.options import check_choice, quote


class NamedFactors(TermsProblem):
    """A sum of terms in which each block is a factor of the result, under the block's name."""

    #: For each block, whether its factor has the components in its columns, and so is its
    #: transpose.
    _in_columns: Sequence[bool]

    def _turned(self, index: int, x: Array) -> Array:
        return x.T if self._in_columns[index] else x

    def _labels_of(self, index: int) -> Labels:
        """Return the labels that the data gives to a factor's rows and columns."""
        found = [self._labels.get(self.axes.group((index, axis))) for axis in (0, 1)]
        return Labels(*(found[::-1] if self._in_columns[index] else found))

    def _choose_start(self) -> None:
        """With a sparsity penalty on a manifold, a run rarely leaves a random start's support."""
        sparse = any(b.regularizer.is_manifold and b.regularizer.terms[1:] for b in self.blocks)
        if sparse and Trait.PRODUCTS in self.traits and not any(b.pinned for b in self.blocks):
            self.default_start = Role.SINGULAR_START

    def pack(self, point: Point) -> tuple[Array, ...]:
        values = (self._turned(index, x).copy() for index, x in enumerate(point.values))
        return named_factors((block.name for block in self.blocks), values)

    def factor_labels(self) -> dict[str, Any] | None:
        labels = {block.name: tuple(self._labels_of(at)) for at, block in enumerate(self.blocks)}
        return labels if self._labels else None

    def unpack(self, factors: Any) -> Sequence[Array]:
        names = [block.name for block in self.blocks]
        if set(getattr(factors, "_fields", ())) == set(names):
            factors = factors._asdict()
        elif isinstance(factors, tuple | list) and len(factors) == len(names):
            factors = dict(zip(names, factors, strict=True))
        if not isinstance(factors, Mapping):
            shapes = (f"{name} {self._shape_of(index)}" for index, name in enumerate(names))
            raise TypeError(
                f"init must be a name, an earlier result, a dict by name, or {len(names)} matrices "
                f"in the order {', '.join(shapes)}."
            )
        for name in set(factors) - set(names):
            check_choice("factor", name, names)
        if missing := [name for name in names if name not in factors]:
            raise ValueError(f"the factors lack {quote(missing)}.")
        return [self._unpacked(index, factors[name]) for index, name in enumerate(names)]

    def _shape_of(self, index: int) -> tuple[int, ...]:
        return self.blocks[index].shape[:: -1 if self._in_columns[index] else 1]

    def _unpacked(self, index: int, given: Any) -> Array:
        table = as_table(title := f"the factor {self.blocks[index].name} of init", given)
        if table.labels != NO_LABELS:
            check_label_order(title, table.labels, self._labels_of(index), (0, 1))
        if (x := as_dense(title, table, self.terms[0].fit.data.dtype)).shape != self._shape_of(
            index
        ):
            raise ValueError(f"{title} must have shape {self._shape_of(index)}, not {x.shape}.")
        return np.ascontiguousarray(self._turned(index, x))

    def completed(self, factors: Any, random: np.random.Generator) -> Any:
        if isinstance(factors, Mapping) and any(b.name not in factors for b in self.blocks):
            return self.random_factors(random)._asdict() | dict(factors)
        return factors

    def _find_traits(self) -> Iterable[Trait]:
        yield from super()._find_traits()
        term, *others = self.terms
        if others or len(self.blocks) != 2 or term.weight != 1 or not term.layout.is_pair:
            return
        yield Trait.TWO_FACTORS
        if isinstance(term.fit, LeastSquares | SlackFit):
            yield Trait.LEAST_SQUARES
        if isinstance(term.fit.loss, Rectified):
            yield Trait.RECTIFIED
        if self._follows_terms and term.fit.follows_loss and term.fit.data.local:
            yield Trait.ROW_BATCHES

    def row_batches(self, size: int) -> list[tuple[slice, Self]]:
        """Cut this problem into problems on consecutive rows, for a solver that works in batches.

        It needs `Trait.ROW_BATCHES`.

        Parameters
        ----------
        size : int
            The rows in each batch. The last may have fewer.

        Returns
        -------
        list of (slice, Problem)
            The rows of each batch, and this problem on those rows alone.
        """
        (term,), (left, right), batches = self.terms, self.blocks, []
        if size >= left.shape[1]:
            return [(slice(0, left.shape[1]), self)]
        for rows, data in row_batches(term.fit.data, size):
            own = block_of_lines(left, 1, np.arange(rows.start, rows.stop))
            batch = self.with_blocks([own, right])
            fit = fit_for(data, term.fit.loss.cut(partial(cut_lines, 0, rows)))
            batch._set_terms([dataclasses.replace(term, fit=fit)])
            batches.append((rows, batch))
        return batches
