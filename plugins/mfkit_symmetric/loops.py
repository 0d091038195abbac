"""The outer loops that symmetric solvers add: interleaved components, and one shared factor."""

from dataclasses import dataclass
from typing import Any

from mfkit.core import (
    Alternating,
    Block,
    Budget,
    OuterLoop,
    Point,
    Problem,
    Trait,
    UnsupportedError,
    Update,
    inner,
    resolve,
)
from mfkit.problems import Bilinear

# Armijo's constant, and the factor by which a step shrinks or grows.
_DECREASE, _SHRINK = 0.01, 0.5
_MOST_TRIES = 60


class Split(Alternating):
    """`Alternating` for symmetric problems only. Their block models include the coupling term."""

    requires = (Trait.BLOCK_MODELS, Trait.COUPLING)


@dataclass(frozen=True)
class Interleaved(OuterLoop):
    """Update the first component of U and of V, then the second of both, and so on.

    Parameters
    ----------
    update : Update or str
        Improves one component of one factor. It must descend without a line search.

    References
    ----------
    Z. Zhu, X. Li, K. Liu and Q. Li, "Dropping Symmetry for Fast Symmetric Nonnegative Matrix
    Factorization", NeurIPS, 2018.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_symmetric import Interleaved
    >>> graph = np.kron(np.eye(2), np.ones((3, 3)))  # two groups of three nodes
    >>> problem = mfkit.SymmetricFactorization(graph, 2, regularizer="nonnegative")
    >>> mfkit.solve(problem, Interleaved("hals"), seed=0, max_iter=50).relative_error < 0.01
    True
    """

    update: Update

    requires = (Trait.COUPLING,)

    def __post_init__(self) -> None:
        object.__setattr__(self, "update", resolve("updates", self.update, Update, "update"))

    def check(self, problem: Problem) -> None:
        super().check(problem)
        for block in problem.blocks:
            if block.smooth or not block.regularizer.separates("component"):
                raise UnsupportedError(
                    f"{block.smooth or block.regularizer!r} on block {block.name!r} cannot be "
                    "handled one component at a time."
                )
            self.update.check(problem, block)
        if not self.update.is_safe(problem):
            raise UnsupportedError(f"{self.update.name!r} needs a line search; use Alternating.")

    def init(
        self, problem: Problem, point: Point, budget: Budget
    ) -> list[tuple[int, int, Block, Any]]:
        # The update sees each component as a block of rank 1, and keeps a state for each.
        rows = [
            Block(block.name, (1, block.shape[1]), block.regularizer) for block in problem.blocks
        ]
        return [
            (component, index, row, self.update.init(problem, row))
            for component in range(len(point[0]))
            for index, row in enumerate(rows)
        ]

    def step(
        self, problem: Problem, point: Point, state: list[tuple[int, int, Block, Any]]
    ) -> Point:
        pair = Bilinear.required(problem)
        values = [x.copy() for x in point.values]
        for component, index, block, memory in state:
            x, twin = (values[i][component : component + 1] for i in (index, 1 - index))
            model = pair.fit.component_model(values, index, component)
            model = model.with_proximal_term(pair.coupling_weight, twin)
            x[:] = block.checked(self.update, self.update.apply(model, block, x, memory), x)
        return Point(values)


@dataclass
class _Step:
    #: One over the last accepted length. Zero makes the next search start afresh.
    curvature: float = 0.0


@dataclass(frozen=True)
class TiedGradient(OuterLoop):
    """Take proximal gradient steps on the single factor U = V, with Armijo's rule for the length.

    Each search begins at twice the length that the last one accepted.

    References
    ----------
    C.-J. Lin, "Projected gradient methods for nonnegative matrix factorization", Neural
    Computation 19(10), 2007.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_symmetric import TiedGradient
    >>> graph = np.kron(np.eye(2), np.ones((3, 3)))  # two groups of three nodes
    >>> problem = mfkit.SymmetricFactorization(graph, 2, regularizer="nonnegative")
    >>> mfkit.solve(problem, TiedGradient(), seed=0, max_iter=50).relative_error < 0.01
    True
    """

    requires = (Trait.COUPLING,)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        left, right = problem.blocks
        if (left.regularizer, left.smooth) != (right.regularizer, right.smooth):
            raise UnsupportedError("one shared factor needs the same regularizer on both sides.")
        if not left.regularizer.has_prox:
            raise UnsupportedError(
                f"a gradient step needs a prox, which {left.regularizer!r} lacks."
            )

    def init(self, problem: Problem, point: Point, budget: Budget) -> _Step:
        return _Step()

    def step(self, problem: Problem, point: Point, state: _Step) -> Point:
        point = point if point[0] is point[1] else point.pick(0, 0)
        x, now = point[0], problem.evaluate(point)
        models = [problem.model(point, index) for index in (0, 1)]
        # The objective counts the regularizer twice and the prox once, so halve the gradient too.
        gradient = (models[0].gradient(x) + models[1].gradient(x)) / 2
        curvature = _SHRINK * state.curvature or models[0].lipschitz()
        for _ in range(_MOST_TRIES):
            z = problem.blocks[0].descend(x, gradient, curvature)
            new = Point([z]).pick(0, 0)
            needed = _DECREASE * curvature * inner(z - x, z - x)
            if problem.evaluate(new).objective <= now.objective + now.resolution - needed:
                state.curvature = curvature if needed > now.resolution else 0.0
                return new
            curvature /= _SHRINK
        return point
