"""3B-NMD, the three-block baseline."""

from dataclasses import dataclass

import numpy as np

from mfkit.core import (
    Array,
    Budget,
    OuterLoop,
    Point,
    Problem,
    QuadraticModel,
    Trait,
    UnsupportedError,
    check_number,
)
from mfkit.data import check_memory
from mfkit.problems import Bilinear
from mfkit_standard import ANLS


@dataclass
class _State:
    data: Array
    slack: Array
    product: Array


@dataclass(frozen=True, kw_only=True)
class ThreeBlock(OuterLoop):
    """3B-NMD: set the slack, and then solve exactly for each factor by least squares.

    The slack and the product of the factors are both extrapolated, each from its own last
    extrapolated value. So this solver stores several m × n arrays, and needs complete data in
    memory. It takes the regularizers that `ANLS` takes.

    Parameters
    ----------
    inertia : float, default=0.7
        The weight of both extrapolations, in [0, 1).

    References
    ----------
    G. Seraghiti, A. Awari, A. Vandaele, M. Porcelli and N. Gillis, "Accelerated algorithms for
    nonlinear matrix decomposition with the ReLU function", IEEE International Workshop on Machine
    Learning for Signal Processing, 2023.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_relu import ThreeBlock
    >>> problem = mfkit.ReLUFactorization(np.eye(8), 3)
    >>> result = mfkit.solve(problem, ThreeBlock(inertia=0.5), seed=0, max_iter=20)
    >>> bool(result.objective < result.history.objective[0])
    True
    """

    inertia: float = 0.7

    requires = (Trait.RECTIFIED, Bilinear)

    def __post_init__(self) -> None:
        object.__setattr__(self, "inertia", check_number("inertia", self.inertia, 0, 1))

    def check(self, problem: Problem) -> None:
        super().check(problem)
        data = Bilinear.required(problem).fit.data
        if not data.complete:
            raise UnsupportedError("3B-NMD takes only complete data.")
        if not data.local:
            raise UnsupportedError("3B-NMD stores the whole slack, so it cannot run on Dask.")
        for block in problem.blocks:
            if block.smooth or block.pinned or not ANLS().accepts(problem, block):
                raise UnsupportedError(
                    f"3B-NMD solves least squares exactly, which it cannot for block "
                    f"{block.name!r} with {block.smooth or block.regularizer!r}"
                    f"{' and fixed components' * bool(block.pinned)}."
                )

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        data = Bilinear.required(problem).fit.data
        m, n = data.shape
        check_memory(f"the {m} × {n} entries of 3B-NMD's slack", m * n, data.dtype)
        values = data.patch(slice(0, m), slice(0, n))
        product = point[0].T @ point[1]
        return _State(values, _best_slack(values, product), product)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        state.slack = self._extrapolated(_best_slack(state.data, state.product), state.slack)
        for index, target in enumerate([state.slack.T, state.slack]):
            model = QuadraticModel(point.gram(1 - index), point[1 - index] @ target)
            solved = ANLS().apply(model, problem.blocks[index], point[index], None)
            point = point.replace(index, solved)
        state.product = self._extrapolated(point[0].T @ point[1], state.product)
        return point

    def _extrapolated(self, new: Array, old: Array) -> Array:
        """Return ``new + inertia · (new − old)``. Both arguments are overwritten to save memory."""
        old *= -self.inertia
        new *= 1 + self.inertia
        old += new
        return old


def _best_slack(data: Array, product: Array) -> Array:
    """Return the data where it is positive, and ``min(product, 0)`` elsewhere."""
    slack: Array = np.minimum(product, 0)
    slack *= data == 0
    slack += data
    return slack
