"""Heterogeneous factorization: components that all sources share, and some that each has alone."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

from mfkit.core import (
    Array,
    Block,
    Evaluation,
    Free,
    Loss,
    Model,
    Point,
    Regularizer,
    Role,
    Trait,
    check_count,
    check_number,
    inner,
)
from mfkit.core.block import as_regularizer
from mfkit.core.loss import as_loss
from mfkit.data import Observed, check_memory
from mfkit.data.build import as_arguments
from mfkit.data.intake.pins import check_fixed_labels
from mfkit.data.sources import (
    as_sources,
    column_labels,
    source_names,
    typical_size,
    warn_of_empty_source_lines,
)
from mfkit.problems.blocks import factor_block
from mfkit.problems.sources.batch import Batch
from mfkit.problems.sources.factors import HeterogeneousFactors, Packing, as_factor
from mfkit.problems.sources.orthogonality import Orthogonality
from mfkit.problems.sources.sites import Sites, WorkerSites
from mfkit.problems.sources.source import source_terms
from mfkit.problems.terms.axes import Components, Place
from mfkit.problems.terms.balance import ridge_of
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.layout import Layout, Side, block
from mfkit.problems.terms.operands import Known, Product
from mfkit.problems.terms.problem import TermsProblem
from mfkit.regularizers import L2
from mfkit.support.locks import cached_property

# Pickles of earlier releases look for the factors' class here.
__all__ = ["HeterogeneousFactorization", "HeterogeneousFactors"]

_REGULARIZERS = "shared_regularizer", "unique_regularizer", "scores_regularizer"


class HeterogeneousFactorization(TermsProblem):
    """Shared plus unique factors of several matrices that have the same columns.

    Minimise the sum over the sources of ``loss(source, shared_scores @ shared + unique_scores @
    unique)``, plus the regularizers, where each source's `unique` is orthogonal to `shared`. A
    result's factors are `shared`, of shape (shared_rank, n), and the lists `unique`,
    `shared_scores` and `unique_scores`, which have a matrix for each source.

    Parameters
    ----------
    sources : list or dict of matrices
        Each has shape (m_i, n), and is anything that `Factorization` takes as data. NaN marks a
        missing entry.
    shared_rank : int
        The number of shared components.
    unique_rank : int, list of int, dict of int or None, default=None
        The number of unique components, for all sources or for each. It may be 0. None means
        `shared_rank`.
    loss : str, Loss or callable, default="squared"
        As for `Factorization`.
    l2 : float, default=0.0
        The penalty ``l2/2`` on the squares of all factors.
    balance : bool, default=False
        Weigh each source's loss inversely to its sum of squares, so that all count equally,
        whatever their units and sizes.
    shared : array-like of shape (shared_rank, n) or None, default=None
        Known shared components, which then stay as they are.
    shared_regularizer, unique_regularizer, scores_regularizer : Regularizer or str, default=None
        For the shared components, for each source's unique ones, and for each source's scores,
        shared and unique together.
    orthogonal : bool, default=True
        Keep the orthogonality. It is restored by changing the unique components and the scores,
        so it allows no regularizer on those but `L2`.

    Attributes
    ----------
    sources : dict of int to Source
        Those that have data, by position.
    sites : Sites
        Runs a solver's functions where the sources are, in memory or on Dask's workers.
        ``visit(work, point, *message)`` lists ``work(source, shared, local, *message)`` for each
        `Source` and its `Local`. ``update(work, point, shared, *message)`` makes the next point of
        `shared` and those answers. `visit_batches` and `update_batches` do the same with
        ``work(batch, stack, *message)``, for each `Batch` and its `Stack`.

    References
    ----------
    N. Shi, S. Fattahi and R. Al Kontar, "Heterogeneous Matrix Factorization: When Features Differ
    by Datasets", arXiv:2305.17744v2, 2024.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> random = np.random.default_rng(0)
    >>> sources = [random.normal(size=(rows, 8)) for rows in (10, 12)]
    >>> problem = mfkit.HeterogeneousFactorization(sources, 2, unique_rank=1)
    >>> factors = mfkit.solve(problem, seed=0, max_iter=5).factors
    >>> factors.shared.shape, factors.unique[1].shape, factors.unique_scores[1].shape
    ((2, 8), (1, 8), (12, 1))
    >>> np.allclose(factors.unique[1] @ factors.shared.T, 0)
    True
    """

    default_start: Role | str = Role.SOURCES_START
    _is_multilinear = True

    def __init__(
        self,
        sources: Any,
        shared_rank: int,
        *,
        unique_rank: int | Sequence[int] | None = None,
        loss: Loss | str | Callable[[Any, Any], Any] = "squared",
        l2: float = 0.0,
        balance: bool = False,
        shared: Any = None,
        shared_regularizer: Regularizer | str | None = None,
        unique_regularizer: Regularizer | str | None = None,
        scores_regularizer: Regularizer | str | None = None,
        orthogonal: bool = True,
    ) -> None:
        self.shared_rank, self.l2 = check_count("shared_rank", shared_rank), check_number("l2", l2)
        self.loss, self.balance, self.orthogonal = as_loss(loss), balance, bool(orthogonal)
        given: Any = self.shared_rank if unique_rank is None else unique_rank
        ranks = _listed_ranks(given, sources)
        sources = as_sources(sources, self.shared_rank + max(ranks, default=0))
        checked, self.shapes, self.names = sources
        self.unique_ranks = ranks if isinstance(given, Iterable) else ranks * len(checked)
        if len(self.unique_ranks) != len(checked):
            raise ValueError(f"unique_rank has {len(ranks)} entries for {len(checked)} sources.")
        self.sources = source_terms(sources, self.loss, self.unique_ranks, self.l2, balance)
        warn_of_empty_source_lines(sources)
        local = all(source.fit.data.local for source in self.sources.values())
        self.sites = (Sites if local else WorkerSites)(list(self.sources.values()))
        self.dtype = next(iter(self.sources.values())).fit.data.dtype
        shape = self.shared_rank, self.shapes[0][1]
        check_fixed_labels("shared", shared, column_labels(checked), 1)
        known = () if shared is None else as_factor("shared", shared, shape, self.dtype)
        self._regularizers = {
            name: as_regularizer(name, given)
            for name, given in zip(
                _REGULARIZERS,
                [shared_regularizer, unique_regularizer, scores_regularizer],
                strict=True,
            )
        }
        self.blocks = self._made = tuple(self._blocks(shape, dict(enumerate(known))))
        count = sum(math.prod(block.shape) for block in self.blocks)
        check_memory(f"the factors of {len(checked)} sources", count, self.dtype)
        self._orthogonality.check(self.loss)
        self._check_signs()
        self._check_regularizer_labels()
        if not all(each.smooth for each in self._regularizers.values()):
            self.default_start = Role.RANDOM_START  # few constraints admit singular vectors

    def _blocks(self, shape: tuple[int, int], known: dict[int, Array]) -> Iterator[Block]:
        ridge = L2(self.l2) if self.l2 else Free()
        shared, unique, scores = (self._regularizers[name] + ridge for name in _REGULARIZERS)
        yield factor_block("shared", shape, False, shared, known, self.dtype)
        for i, source in self.sources.items():
            rank, rows = source.unique_rank, self.shapes[i][0]
            yield factor_block(
                f"scores {i}", (shape[0] + rank, rows), True, scores, None, self.dtype
            )
            own = unique if rank else Free()
            yield factor_block(f"unique {i}", (rank, shape[1]), False, own, None, self.dtype)

    @cached_property
    def _terms(self) -> Sequence[FittedTerm]:  # type: ignore[override]
        return [
            FittedTerm(source.fit, self._layout(1 + 2 * k), source.weight, name=self.names[i])
            for k, (i, source) in enumerate(self.sources.items())
        ]

    def _layout(self, at: int) -> Layout:
        """Return the model, as the terms' language has it, whose scores are the block `at`."""
        scores, shared, unique = (block(i, self.blocks[i].shape) for i in (at, 0, at + 1))
        stacked = Side([shared, unique] if unique.shape[0] else [shared])
        picks = np.eye(stacked.shape[0], dtype=self.dtype)
        monomials = (
            Product(1.0, (*scores.T.operands, Known(picks[:, rows]), *piece.operands))
            for rows, piece in zip(stacked.rows, stacked.pieces, strict=True)
        )
        return Layout(Side([scores]), stacked, None, tuple(monomials))

    def _with_terms(
        self, terms: Sequence[FittedTerm], blocks: Sequence[Block] | None = None
    ) -> Self:
        problem = super()._with_terms(terms, blocks)
        pairs = zip(self.sources.items(), terms, strict=True)
        problem.sources = {i: dataclasses.replace(x, fit=term.fit) for (i, x), term in pairs}
        problem.sites = type(self.sites)(list(problem.sources.values()))
        del problem._terms
        return problem

    @property
    def _orthogonality(self) -> Orthogonality:
        return Orthogonality(self.blocks, self.orthogonal)

    def with_blocks(self, blocks: Iterable[Block]) -> Self:
        problem = super().with_blocks(blocks)
        problem._orthogonality.check(self.loss)
        return problem

    def _find_traits(self) -> Iterable[Trait]:
        constrained = self._orthogonality.constrained
        yield from (t for t in super()._find_traits() if t != Trait.SLACK or not constrained)
        yield Trait.SOURCES
        if self.orthogonal and all(b.fixed or ridge_of(b) == self.l2 for b in self.blocks):
            yield Trait.ORTHOGONAL_SOURCES

    def loss_model(self, point: Point, index: int) -> Model:
        """Return a block's model, with the Lagrangian term of the orthogonality."""
        point = self.sites.gathered(point)
        return self._orthogonality.with_lagrangian(super().loss_model(point, index), point, index)

    def gathered(self, point: Point) -> Point:
        return self.sites.gathered(point)

    def restored(self, point: Point) -> Point:
        return self._orthogonality.restored(point) if self.sites.holds(point) else point

    def measure(self, point: Point) -> Evaluation:
        return super().measure(self.sites.gathered(point))

    def evaluate(self, point: Point) -> Evaluation:
        if Trait.ORTHOGONAL_SOURCES not in self.traits:
            return super().evaluate(self.sites.gathered(point))
        return point.remember(None, self.sites, lambda: self._evaluate_at_sites(point))

    def _evaluate_at_sites(self, point: Point) -> Evaluation:
        parts = self.sites.visit_batches(Batch.measure, point)
        objective, error, resolution = map(sum, zip(*parts, strict=True))
        total = sum(source.fit.data.squared_norm for source in self.sources.values())
        penalty = self.l2 / 2 * inner(point[0], point[0])
        return Evaluation(objective + penalty, math.sqrt(error / (total or 1.0)), resolution)

    def start(self, values: Iterable[Array], random: np.random.Generator) -> Point:
        return self.restored(super().start(values, random))

    @cached_property
    def components(self) -> list[Components]:
        """The shared components, and then the unique ones of each source that has any."""
        scores, rank = range(1, len(self.blocks), 2), self.shared_rank
        shared = Components([[Place(i, 0, slice(rank)) for i in scores], [Place(0)]])
        unique = (
            Components([[Place(i, 0, slice(rank, None))], [Place(i + 1)]])
            for i in scores
            if self.blocks[i + 1].shape[0]
        )
        return [shared, *unique]

    def _cure_for_evasion(self, index: int) -> str:
        if not self._orthogonality.constrained:
            return super()._cure_for_evasion(index)
        return (
            "The orthogonality allows no bound on the scores or the unique components, so "
            "penalize all factors with l2=, or pass orthogonal=False and add UnitBall() to "
            f"{self.blocks[index].name!r} and its like."
        )

    def finish(self, result: Any, start: Point, best: Point) -> Any:
        if Trait.ORTHOGONAL_SOURCES in self.traits:  # l2 is meant to drop unneeded components
            return result
        return super().finish(result, start, best)

    def random_factors(self, random: np.random.Generator) -> Any:
        """Small Gaussian factors as in the paper or, under regularizers, factors that suit them."""
        if Trait.ORTHOGONAL_SOURCES not in self.traits:
            return super().random_factors(random)
        values = [random.standard_normal(each.shape) for each in self.blocks]
        for i, source in enumerate(self.sources.values()):
            values[1 + 2 * i] *= typical_size(source.fit.data)
        return self.pack(Point(0.3 * x / math.sqrt(self.shapes[0][1]) for x in values))

    @property
    def _packing(self) -> Packing:
        datas = {i: source.fit.data for i, source in self.sources.items()}
        return Packing(self.shapes, self.shared_rank, self.unique_ranks, datas, self.dtype)

    def pack(self, point: Point) -> HeterogeneousFactors:
        return self._packing.pack(self.sites.gathered(point))

    def unpack(self, factors: Any) -> Sequence[Array]:
        return self._packing.unpack(factors)

    def factor_labels(self) -> dict[str, Any] | None:
        return self._packing.labels()

    def _arguments(self) -> dict[str, Any] | None:
        if self.blocks != self._made:
            return None
        datas = {i: as_arguments(source.fit.data)[0] for i, source in self.sources.items()}
        empty = (Observed(scipy.sparse.coo_array(shape)) for shape in self.shapes)
        known = list(self.blocks[0].pinned.values())
        return self._regularizers | {
            "sources": {
                name: datas.get(i, blank)
                for i, (name, blank) in enumerate(zip(self.names, empty, strict=True))
            },
            "shared_rank": self.shared_rank,
            "unique_rank": self.unique_ranks,
            "loss": self.loss,
            "l2": self.l2,
            "balance": self.balance,
            "shared": np.array(known) if known else None,
            "orthogonal": self.orthogonal,
        }

    def __repr__(self) -> str:
        return f"HeterogeneousFactorization(<{len(self.shapes)} sources>, {self.shared_rank})"


def _listed_ranks(given: Any, sources: Any) -> list[int]:
    """Return the unique ranks that were given for each source, or the one rank for all."""
    if isinstance(given, Mapping):
        names = source_names(sources)
        if absent := [name for name in names if name not in given]:
            raise ValueError(f"unique_rank has no entry for the source {absent[0]!r}.")
        given = [given[name] for name in names]
    listed = given if isinstance(given, Iterable) else [given]
    return [check_count("unique_rank", rank, 0) for rank in listed]
