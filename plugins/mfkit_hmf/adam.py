"""The training of the heterogeneous autoencoder."""

import math
from dataclasses import dataclass, field

import numpy as np

from mfkit.compiled import kernel
from mfkit.core import (
    Array,
    Budget,
    OuterLoop,
    Point,
    Problem,
    check_choice,
    check_number,
    map_shards,
    split,
)
from mfkit.problems import Network

_FIRST_DECAY, _SECOND_DECAY = 0.9, 0.999


@dataclass
class _State:
    #: The length of the schedule, and the steps that were taken.
    steps: float
    count: int = 0
    #: For each block, the two moments of each optimiser that moves it.
    moments: dict[int, Array] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class FederatedAdamW(OuterLoop):
    """AdamW on all the data at once, with a rate that falls along a cosine to zero at `max_iter`.

    It trains the heterogeneous autoencoder. Where only `max_time` limits the run, the rate stays.

    Parameters
    ----------
    learning_rate : float, default=0.01
        The first rate.
    weight_decay : float, default=0.01
        Each step shrinks every parameter by this share of the rate.
    averaging : {"gradients", "parameters"}, default="gradients"
        How the sources agree on the shared encoder and the decoder. "parameters" is Algorithm 2
        as printed: each source steps with its own optimiser, and the results are averaged.
        "gradients" adds up the gradients before one step, and so minimises the objective itself.

    References
    ----------
    N. Shi, S. Fattahi and R. Al Kontar, "Heterogeneous Matrix Factorization: When Features Differ
    by Datasets", arXiv:2305.17744v2, 2024, Algorithm 2.

    I. Loshchilov and F. Hutter, "Decoupled weight decay regularization", International Conference
    on Learning Representations, 2019.

    Examples
    --------
    >>> from mfkit_hmf import FederatedAdamW
    >>> FederatedAdamW(averaging="parameters").learning_rate
    0.01
    """

    learning_rate: float = 0.01
    weight_decay: float = 0.01
    averaging: str = "gradients"

    requires = (Network,)

    def __post_init__(self) -> None:
        check_number("learning_rate", self.learning_rate, ends="()")
        check_number("weight_decay", self.weight_decay)
        check_choice("averaging", self.averaging, ["gradients", "parameters"])

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        return _State(budget.max_iter)

    def settled(self, state: _State) -> bool:
        return state.steps == math.inf

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        network = Network.required(problem)
        rate = self.learning_rate * (1 + math.cos(math.pi * state.count / state.steps)) / 2
        state.count += 1
        debiased = (
            rate * math.sqrt(1 - _SECOND_DECAY**state.count) / (1 - _FIRST_DECAY**state.count)
        )
        values = [(1 - rate * self.weight_decay) * x for x in point.values]
        for index, gradients in enumerate(network.gradients(point, self.averaging == "gradients")):
            x = values[index].reshape(-1)
            if index not in state.moments:
                state.moments[index] = np.zeros((len(gradients), 2, x.size), x.dtype)
            for gradient, moments in zip(gradients, state.moments[index], strict=True):
                _move(x, gradient.ravel(), moments, debiased / len(gradients))
        return Point(values)


def _move(x: Array, gradient: Array, moments: Array, rate: float) -> None:
    """Take Adam's step, which changes `x` and `moments` in place."""
    first, second = moments
    map_shards(
        lambda a, b: _adam(x[a:b], gradient[a:b], first[a:b], second[a:b], rate),
        split(len(x), 40 * len(x)),
    )


@kernel
def _adam(x: Array, gradient: Array, first: Array, second: Array, rate: float) -> None:
    for i in range(len(x)):
        g = gradient[i]
        mean = _FIRST_DECAY * first[i] + (1 - _FIRST_DECAY) * g
        square = _SECOND_DECAY * second[i] + (1 - _SECOND_DECAY) * g * g
        moved = x[i] - rate * mean / (math.sqrt(square) + 1e-8)
        # Weights that the kernel has cut off decay for ever. They are set to zero in time, because
        # subnormal numbers would slow every product.
        first[i], second[i] = mean if abs(mean) > 1e-15 else 0.0, max(square, 1e-30)
        x[i] = moved if abs(moved) > 1e-12 else 0.0
