"""Heterogeneous factorization: components that all sources share, and some that each has alone."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfkit.core import (
    Array,
    Block,
    Evaluation,
    Loss,
    Point,
    Problem,
    Role,
    check_count,
    check_number,
    inner,
)
from mfkit.core.loss import as_loss
from mfkit.data import Data, as_dense, check_domain, check_memory
from mfkit.data.intake.pins import check_fixed_labels
from mfkit.data.sources import as_sources, column_labels, typical_size, warn_of_empty_source_lines
from mfkit.fits import fit_for
from mfkit.problems.sites import Sites, WorkerSites
from mfkit.problems.source import Local, Source
from mfkit.support.errors import warn

# Entries that differ in size by more than this are taken to be in different units.
_UNITS_APART = 100.0


class HeterogeneousFactors(NamedTuple):
    """``sources[i] ≈ shared_scores[i] @ shared + unique_scores[i] @ unique[i]``."""

    shared: Array
    unique: list[Array]
    shared_scores: list[Array]
    unique_scores: list[Array]


class HeterogeneousFactorization(Problem):
    """Shared plus unique factors of several matrices (Shi, Fattahi and Al Kontar).

    Minimise the sum over sources of ``loss(source, shared_scores @ shared + unique_scores @
    unique)``, where each `unique` is orthogonal to `shared`.

    Parameters
    ----------
    sources : list of array-like, SciPy sparse, Observed or Dask arrays, each of shape (m_i, n)
        They share their columns. NaN marks a missing entry.
    shared_rank : int
    unique_rank : int or list of int, optional
        One for all sources or one for each; it may be 0. The default is `shared_rank`.
    loss : str, Loss or callable
        As for `Factorization`, but defined for predictions of either sign.
    l2 : float
        The penalty ``l2/2`` on the squares of all factors.
    balance : bool
        Weigh each source's loss so that all count equally, whatever their units and sizes.
    shared : array-like of shape (shared_rank, n), optional
        Known shared components, which then stay as they are.

    Attributes
    ----------
    sources : dict of int to Source
        Those that have data, by position.
    sites : Sites
        Runs a function beside each of them.
    """

    default_start = Role.SOURCES_START
    has_models = False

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
    ) -> None:
        self.shared_rank, self.l2 = check_count("shared_rank", shared_rank), check_number("l2", l2)
        self.loss = as_loss(loss)
        if self.loss.positive:
            raise ValueError(
                f"{self.loss!r} needs nonnegative factors, which cannot be orthogonal."
            )
        given: Any = self.shared_rank if unique_rank is None else unique_rank
        if isinstance(given, Mapping):
            given = [given.get(name) for name in getattr(sources, "names", sources)]
        listed = list(given) if isinstance(given, Iterable) else [given]
        ranks = [check_count("unique_rank", rank, 0) for rank in listed]
        sources = as_sources(sources, self.shared_rank + max(ranks, default=0))
        checked, self.shapes, self.names = sources
        self.unique_ranks = ranks if isinstance(given, Iterable) else ranks * len(checked)
        if len(self.unique_ranks) != len(checked):
            raise ValueError(f"unique_rank has {len(ranks)} entries for {len(checked)} sources.")
        self.sources = self._sources({i: data for i, data in enumerate(checked) if data}, balance)
        warn_of_empty_source_lines(sources)
        local = all(source.fit.data.local for source in self.sources.values())
        self.sites = (Sites if local else WorkerSites)(list(self.sources.values()))
        self.dtype = next(iter(self.sources.values())).fit.data.dtype
        shape = self.shared_rank, self.shapes[0][1]
        check_fixed_labels("shared", shared, column_labels(checked), 1)
        known = () if shared is None else _shaped("shared", shared, shape, self.dtype)
        blocks = [Block("shared", shape, pinned=dict(enumerate(known)))]
        for i, source in self.sources.items():
            blocks.append(Block(f"scores {i}", (shape[0] + source.unique_rank, self.shapes[i][0])))
            blocks.append(Block(f"unique {i}", (source.unique_rank, shape[1])))
        self.blocks = tuple(blocks)
        count = sum(math.prod(block.shape) for block in blocks)
        check_memory(f"the factors of {len(checked)} sources", count, self.dtype)

    def _sources(self, datas: dict[int, Data], balance: bool) -> dict[int, Source]:
        sizes = [size for data in datas.values() if (size := typical_size(data))]
        if not balance and sizes and max(sizes) > _UNITS_APART * min(sizes):
            warn(
                f"the sources' entries differ by a factor of {max(sizes) / min(sizes):.3g}, "
                "so the largest decide the shared factor. Pass balance=True to weigh them equally."
            )
        mean, sources = np.mean([data.squared_norm for data in datas.values()]), {}
        for i, data in datas.items():
            check_domain(data, self.loss, f"source {self.names[i]!r}")
            weight = float(mean / data.squared_norm) if balance and data.squared_norm else 1.0
            sources[i] = Source(fit_for(data, self.loss), self.unique_ranks[i], weight, self.l2)
        return sources

    def measure(self, point: Point) -> Evaluation:
        return point.remember(None, self, lambda: self._measure(point))

    def _measure(self, point: Point) -> Evaluation:
        objective, error, resolution = map(
            sum, zip(*self.sites.visit(Source.measure, point), strict=True)
        )
        total = sum(source.fit.data.squared_norm for source in self.sources.values())
        penalty = self.l2 / 2 * inner(point[0], point[0])
        return Evaluation(objective + penalty, math.sqrt(error / (total or 1.0)), resolution)

    def evaluate(self, point: Point) -> Evaluation:
        return self.measure(point)  # no block has a regularizer

    def start(self, values: Iterable[Array], random: np.random.Generator) -> Point:
        point = super().start(values, random)
        if not self.blocks[0].fixed:
            point = Point([_revived(point[0], random), *point.values[1:]])
        return self.sites.update(_orthogonal, point, point[0], int(random.integers(2**63)))

    def random_factors(self, random: np.random.Generator) -> HeterogeneousFactors:
        """Small Gaussian factors, as in the paper."""
        values = [random.standard_normal(block.shape) for block in self.blocks]
        for i, source in enumerate(self.sources.values()):
            values[1 + 2 * i] *= typical_size(source.fit.data)
        return self.pack(Point(0.3 * x / math.sqrt(self.shapes[0][1]) for x in values))

    def pack(self, point: Point) -> HeterogeneousFactors:
        point = self.sites.gathered(point)
        rank, places = self.shared_rank, {i: 1 + 2 * k for k, i in enumerate(self.sources)}
        factors = HeterogeneousFactors(point[0].copy(), [], [], [])
        for i, ((m, n), own) in enumerate(zip(self.shapes, self.unique_ranks, strict=True)):
            blank = np.zeros((rank + own, m), self.dtype), np.zeros((own, n), self.dtype)
            scores, unique = point.values[places[i] : places[i] + 2] if i in places else blank
            factors.unique.append(unique.copy())
            factors.shared_scores.append(scores[:rank].T.copy())
            factors.unique_scores.append(scores[rank:].T.copy())
        return factors

    def unpack(self, factors: Any) -> Sequence[Array]:
        count, rank, dtype = len(self.shapes), self.shared_rank, self.dtype
        if not isinstance(factors, tuple | list) or [len(f) for f in factors[1:]] != [count] * 3:
            raise TypeError(
                "init must be a name, an earlier result, or (shared, unique, shared_scores, "
                f"unique_scores), where the last three are lists of {count} matrices."
            )
        values = [_shaped("shared of init", factors[0], self.blocks[0].shape, dtype)]
        for i, source in self.sources.items():
            (m, n), own = self.shapes[i], source.unique_rank
            parts = zip(
                HeterogeneousFactors._fields[1:],
                factors[1:],
                [(own, n), (m, rank), (m, own)],
                strict=True,
            )
            unique, *scores = (
                _shaped(f"{name}[{i}] of init", f[i], shape, dtype) for name, f, shape in parts
            )
            values += [np.hstack(scores).T.copy(), unique]
        return values

    def __repr__(self) -> str:
        return f"HeterogeneousFactorization(<{len(self.shapes)} sources>, {self.shared_rank})"


def _shaped(name: str, given: Any, shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    if np.shape(given) != shape:
        raise ValueError(f"{name} must have shape {shape}, not {np.shape(given)}.")
    return (
        np.ascontiguousarray(as_dense(name, given, dtype)) if all(shape) else np.zeros(shape, dtype)
    )


def _revived(components: Array, random: np.random.Generator) -> Array:
    """Give each zero component a direction."""
    dead, revived = ~components.any(axis=1), components.copy()
    size = float(np.abs(components).max(initial=0)) or components.shape[1] ** -0.5
    revived[dead] = 0.3 * size * random.standard_normal(revived[dead].shape)
    return revived


def _orthogonal(source: Source, shared: Array, local: Local, seed: int) -> Local:
    unique = _revived(local.unique, np.random.default_rng(seed))
    return local._replace(unique=unique).corrected(shared)
