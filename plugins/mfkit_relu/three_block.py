"""3B-NMD, the three-block baseline."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from mfkit import ReLUFactorization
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
from mfkit_standard import ANLS


@dataclass
class _State:
    data: Array
    slack: Array
    product: Array


@dataclass(frozen=True, kw_only=True)
class ThreeBlock(OuterLoop):
    """Set the slack, then solve exactly for each factor (Seraghiti et al., 3B-NMD).

    Both the slack and the product are extrapolated from their own extrapolated past, so unlike
    every other solver this one has to store m × n arrays.
    """

    inertia: float = 0.7

    requires = (Trait.RECTIFIED,)

    def __post_init__(self) -> None:
        object.__setattr__(self, "inertia", check_number("inertia", self.inertia, 0, 1))

    def check(self, problem: Problem) -> None:
        super().check(problem)
        problem = cast(ReLUFactorization, problem)
        if not problem.data.complete:
            raise UnsupportedError("3B-NMD takes only complete data.")
        if not problem.data.local:
            raise UnsupportedError("3B-NMD stores the whole slack, so it cannot run on Dask.")
        for block in problem.blocks:
            if block.smooth or block.pinned or not ANLS().accepts(problem, block):
                raise UnsupportedError(
                    f"3B-NMD solves least squares exactly, which it cannot for block "
                    f"{block.name!r} with {block.smooth or block.regularizer!r}"
                    f"{' and fixed components' * bool(block.pinned)}."
                )

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        problem = cast(ReLUFactorization, problem)
        m, n = problem.data.shape
        check_memory(f"the {m} × {n} entries of 3B-NMD's slack", m * n, problem.data.dtype)
        data = problem.data.patch(slice(0, m), slice(0, n))
        product = point[0].T @ point[1]
        return _State(data, _slack(data, product), product)

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        state.slack = self._pushed(_slack(state.data, state.product), state.slack)
        for index, target in enumerate([state.slack.T, state.slack]):
            model = QuadraticModel(point.gram(1 - index), point[1 - index] @ target)
            solved = ANLS().apply(model, problem.blocks[index], point[index], None)
            point = point.replace(index, solved)
        state.product = self._pushed(point[0].T @ point[1], state.product)
        return point

    def _pushed(self, new: Array, old: Array) -> Array:
        old *= -self.inertia
        new *= 1 + self.inertia
        old += new
        return old


def _slack(data: Array, product: Array) -> Array:
    slack: Array = np.minimum(product, 0)
    slack *= data == 0
    slack += data
    return slack
