"""HALS: minimise over one component at a time."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from mfkit.compiled import lanes
from mfkit.core import (
    Array,
    Block,
    Model,
    Problem,
    QuadraticModel,
    TwoSidedModel,
    Update,
    check_count,
    check_number,
    inner,
    map_shards,
    random_generator,
    split,
)
from mfkit_standard.kernels import _column_kernels, _sweep

# The time that Python itself takes in an update, counted in multiply-adds of BLAS.
_OVERHEAD = 10**6
# For each item size, the floor on a curvature: a share of the largest one, plus a constant.
_FLOORS = {
    kind.bits // 8: (float(kind.eps) ** 2, float(kind.tiny) ** 0.9)
    for kind in (np.finfo(np.float32), np.finfo(np.float64))
}


@dataclass(frozen=True, kw_only=True, repr=False)
class HALS(Update):
    """An update that minimises exactly over one component at a time.

    This is hierarchical alternating least squares. It takes any regularizer that has a prox and
    treats each component by itself.

    Parameters
    ----------
    sweeps : int or "auto", default=1
        The most sweeps over the components. A sweep costs far less than the product with the data
        that built the block model, so repeating it pays. "auto" allows as many sweeps as cost the
        same as that product (Gillis and Glineur), but from 5 to 30.
    enough : float, default=0.1
        Stop once a sweep moves less than this fraction of the first sweep's distance.
    shuffle : bool, default=False
        Whether each sweep visits the components in a different order. The orders are fixed, and do
        not depend on the seed. Nonnegative components are all positively correlated, which is the
        case in which a cyclic order is slowest.
    relaxation : float, default=1.0
        Under a convex regularizer, each step goes this many times as far as the minimum. Any value
        below 2 still descends. Values above 1 help only together with `shuffle`.

    References
    ----------
    - A. Cichocki and A.-H. Phan, "Fast local algorithms for large scale nonnegative matrix and
      tensor factorizations", IEICE Transactions on Fundamentals of Electronics, Communications and
      Computer Sciences 92(3), 2009.
    - N. Gillis and F. Glineur, "Accelerated multiplicative updates and hierarchical ALS algorithms
      for nonnegative matrix factorization", Neural Computation 24(4), 2012.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_standard import HALS
    >>> random = np.random.default_rng(0)
    >>> data = random.random((8, 2)) @ random.random((2, 6))
    >>> problem = mfkit.Factorization(data, 2, left="nonnegative", right="nonnegative")
    >>> solver = mfkit.Alternating(HALS(sweeps=5, shuffle=True))
    >>> result = mfkit.solve(problem, solver, seed=0, max_iter=30)
    >>> result.relative_error < 0.01
    True
    """

    sweeps: int | Literal["auto"] = 1
    enough: float = 0.1
    shuffle: bool = False
    relaxation: float = 1.0

    name = "hals"

    def __post_init__(self) -> None:
        if self.sweeps != "auto":
            check_count("sweeps", self.sweeps)
        check_number("enough", self.enough, 0, 1)
        check_number("relaxation", self.relaxation, 0, 2, "()")

    def accepts(self, problem: Problem, block: Block) -> bool:
        return block.regularizer.has_prox and (
            block.regularizer.separates("component") or bool(block.by_component)
        )

    def init(self, problem: Problem, block: Block) -> "Sweeps":
        (rank, length), affordable = block.shape, 5
        if self.sweeps == "auto":
            cost = problem.model_cost(problem.index_of(block))
            affordable = min(max(int(cost + _OVERHEAD) // (rank**2 * length), 5), 30)
        return self._sweeps(rank, affordable)

    def _sweeps(self, rank: int, affordable: int) -> "Sweeps":
        count = affordable if self.sweeps == "auto" else self.sweeps
        orders = np.tile(np.arange(rank, dtype=np.uintp), (count, 1))
        if self.shuffle:
            orders = random_generator().permuted(orders, axis=1)
        return Sweeps(orders, self.enough, self.relaxation)

    def fused(self, state: Any) -> Any:
        return state

    def apply(self, model: Model, block: Block, x: Array, state: Any) -> Array:
        suits = isinstance(state, Sweeps) and state.orders.shape[1] == len(x)
        return (state if suits else self._sweeps(len(x), 5)).run(model, block, x)


class Sweeps(NamedTuple):
    """The options of `HALS` on one block, with the number of sweeps settled."""

    #: The components in the order of each sweep, a row for each.
    orders: Array
    enough: float
    relaxation: float

    def run(self, model: Model, block: Block, x: Array) -> Array:
        """Return `x` after the sweeps."""
        if (form := block.entrywise_form) and isinstance(model, TwoSidedModel):
            out = x.copy()
            arrays = model.left, model.right, curvatures(model.left), curvatures(model.right)
            entrywise = form._replace(keep=x.size)
            _column_kernels.sweep_entries(
                *arrays, model.proximal_weight, model.gradient(x), out, entrywise, len(self.orders)
            )
            return out
        if form:
            return model.by_columns(x, lambda strip, at: self._compiled(strip, block, x[:, at]))
        quadratic = model.quadratic(x)
        if block.closed_form and quadratic.shared:
            return self._compiled(quadratic, block, x)
        return self._through_prox(quadratic, block, x)

    def _compiled(self, model: QuadraticModel, block: Block, x: Array) -> Array:
        """Run the sweeps in the kernel that suits the Gram matrices and the regularizer."""
        length = x.shape[1]
        out, width = np.empty(x.shape, x.dtype), lanes(_sweep.TILE_BYTES // x.itemsize)
        gram, diagonal, form, orders, enough = rule_of(self, model.gram, block)
        cross, x = np.ascontiguousarray(model.cross), np.ascontiguousarray(x)
        arguments = gram, cross, diagonal, x, out, form, orders, enough
        if not model.shared:
            _column_kernels.sweep_columns(*arguments)
        elif form.keep is not None and form.keep < length:  # the limit ties all columns together
            _sweep.sweep_keeping(*arguments, width)
        else:
            edges = split(length, (2 * self.orders.size + 64) * x.size)
            scratch = partial(_sweep.scratch_tiles, 2 * len(x) + 2, x.dtype)
            map_shards(lambda a, b: _sweep.sweep_tiles(*arguments, width, scratch(), a, b), edges)
        return out

    def _through_prox(self, model: QuadraticModel, block: Block, x: Array) -> Array:
        """Run the sweeps in Python, with one call of a component's prox for each step."""
        x, first, parts = x.copy(), 0.0, block.by_component or [block] * len(x)
        each = np.atleast_2d(_relaxed_curvatures(self, model.gram, block)).T
        # A general prox takes one step length for all columns, so it gets the largest curvature.
        diagonal = each.max(axis=1).tolist()
        for sweep, order in enumerate(self.orders.tolist()):
            moved = 0.0
            for k in order:
                row, gram = slice(k, k + 1), model.gram[..., k, :]
                slope = (
                    gram @ x if model.shared else np.einsum("jk,kj->j", gram, x)
                ) - model.cross[row]
                if form := parts[k].entry_form:
                    steps: Any = 1 / each[k]
                    new = form.shrink(x[row] - steps * slope, steps).astype(x.dtype, copy=False)
                else:
                    new = parts[k].descend(x[row], slope, diagonal[k])
                moved += diagonal[k] * inner(move := new - x[row], move)
                x[row] = new
            first = first if sweep else moved
            if moved <= self.enough**2 * first:
                break
        return x


def rule_of(update: Sweeps, gram: Array, block: Block) -> _sweep.Rule:
    """Return what the compiled sweeps need to know, for a block that has a closed form."""
    assert block.closed_form is not None
    form = block.closed_form._replace(keep=block.closed_form.keep or block.shape[1])
    diagonal = _relaxed_curvatures(update, gram, block)
    return _sweep.Rule(gram, diagonal, form, update.orders, update.enough**2)


def _relaxed_curvatures(update: Sweeps, gram: Array, block: Block) -> Array:
    """Return the curvatures divided by the relaxation, which lengthens the steps that much."""
    return curvatures(gram) / (update.relaxation if block.regularizer.convex else 1.0)


def curvatures(gram: Array) -> Array:
    """Return the diagonal of one or many Gram matrices in float64, with zeros raised slightly.

    A diagonal entry is zero where the component has vanished in the other factor. With a tiny
    curvature the step is still a descent. It leaves the component as it is in this factor, so that
    it can recover, unless a penalty removes it.
    """
    diagonal, (relative, absolute) = gram.diagonal(0, -2, -1).astype(float), _FLOORS[gram.itemsize]
    floor = relative * np.maximum.reduce(diagonal, -1, keepdims=True) + absolute
    return np.asarray(np.maximum(diagonal, floor, order="C"))
