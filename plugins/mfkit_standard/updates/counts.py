"""Coordinate Newton steps, for the losses of counts."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core import (
    Array,
    Block,
    Model,
    Problem,
    Trait,
    Update,
    check_count,
    check_number,
    map_shards,
    split,
)
from mfkit_standard.kernels import _count_kernels
from mfkit_standard.updates.multiplicative import Multiplicative
from mfkit_standard.updates.newton import ColumnNewton


@dataclass
class _State:
    #: What stands in where the kernel does not apply, and in the first iterations, with its state.
    general: tuple[Update, Any]
    gentle: tuple[Update, Any] | None
    count: int = 0


@dataclass(frozen=True, kw_only=True, repr=False)
class CoordinateNewton(Update):
    """An update that takes Newton steps on single entries, under a loss of nonnegative predictions.

    Unlike a multiplicative step, it can set an entry to zero, and lift it again. The
    Kullback-Leibler and negative binomial losses run in a kernel that visits only the counts that
    are not zero. Any other such loss gets a Newton step on each embedding as a whole, with a line
    search.

    Parameters
    ----------
    sweeps : int, default=6
        The most passes over an embedding's entries.
    enough : float, default=0.03
        An embedding is left once a pass gains less than this share of its first one.
    warm_up : int, default=5
        This many iterations are multiplicative, where those apply. From a rough start, exact steps
        would set many entries to zero, and end in a poorer minimum.

    References
    ----------
    C.-J. Hsieh and I. S. Dhillon. Fast coordinate descent methods with variable selection for
    non-negative matrix factorization. KDD, 2011.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> sides = {"left": "nonnegative", "right": "nonnegative"}
    >>> counts = np.outer([1, 2], [3, 0, 1])
    >>> problem = mfkit.Factorization(counts, 1, loss="kullback-leibler", **sides)
    >>> mfkit.solve(problem, mfkit.Alternating("coordinate-newton"), seed=0).objective < 1e-9
    True
    """

    sweeps: int = 6
    enough: float = 0.03
    warm_up: int = 5

    name = "coordinate-newton"
    requires = (Trait.POSITIVE_LOSS,)

    def __post_init__(self) -> None:
        check_count("sweeps", self.sweeps)
        check_count("warm_up", self.warm_up, 0)
        check_number("enough", self.enough, 0, 1)

    def accepts(self, problem: Problem, block: Block) -> bool:
        form, traits = block.entrywise_form, problem.block_traits(problem.index_of(block))
        by_columns = Trait.COLUMN_GRAMS in traits and not block.smooth
        plain = form is not None and form.low >= 0 and not form.l0
        return plain and (by_columns or self._multiplies(problem, block))

    def _multiplies(self, problem: Problem, block: Block) -> bool:
        return Multiplicative().accepts(problem, block)

    def is_safe(self, problem: Problem) -> bool:
        return True

    def init(self, problem: Problem, block: Block) -> _State:
        gentle = (
            (Multiplicative(), Multiplicative().init(problem, block))
            if self._multiplies(problem, block)
            else None
        )
        by_columns = Trait.COLUMN_GRAMS in problem.block_traits(problem.index_of(block))
        return _State(
            (ColumnNewton(), ColumnNewton().init(problem, block))
            if by_columns or not gentle
            else gentle,
            gentle,
        )

    def apply(self, model: Model, block: Block, x: Array, state: _State) -> Array:
        state.count += 1
        if state.gentle and state.count <= self.warm_up:
            return state.gentle[0].apply(model, block, x, state.gentle[1])
        if (counts := model.counts(x)) is None:
            return state.general[0].apply(model, block, x, state.general[1])
        values, (rank, length), form = counts.values, x.shape, block.entrywise_form
        assert form is not None
        gram, cross = counts.quadratic or (np.empty((0, rank, rank)), 0)
        extras = counts.weights, counts.dispersions, counts.offsets, counts.scales
        peaks = counts.other.max(axis=1).astype(float) + 1e-300
        embeddings = np.ascontiguousarray(counts.other.T / peaks, np.float32)
        embeddings *= embeddings > 1e-15  # smaller ones would underflow, which is slow
        arrays: Any = (
            (values.indptr, values.indices, values.data),
            tuple(np.ascontiguousarray(() if each is None else each, x.dtype) for each in extras),
            embeddings,
            np.array((counts.rising - cross).T, x.dtype, order="C"),
            np.array(gram.reshape(-1, rank, rank), x.dtype, order="C"),
            out := np.array(x.T, order="C"),
        )
        options: Any = form._replace(keep=length), self.sweeps, float(self.enough), peaks
        # Lines differ in cost, so each thread takes the next of many pieces.
        threads = len(split(length, 25.0 * rank * values.nnz)) - 1
        cuts = [0, length]
        if threads > 1:
            cost = values.indptr + 20 * np.arange(length + 1)
            cuts = np.searchsorted(cost, np.linspace(0, cost[-1], 8 * threads)).tolist()
        pieces: Any = itertools.pairwise(cuts)
        arguments: Any = *arrays, *options
        map_shards(
            lambda *_: [_count_kernels.descend(*arguments, *x) for x in pieces],
            range(threads + 1),
        )
        return np.ascontiguousarray(out.T)
