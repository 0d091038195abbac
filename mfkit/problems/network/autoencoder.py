"""The heterogeneous autoencoder, as a problem whose blocks are the network's parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mfkit.core import Array, Block, Evaluation, Loss, Point, Problem, Trait, map_shards
from mfkit.data import Data, as_dense, check_memory
from mfkit.data.entries import stored
from mfkit.losses import Squared
from mfkit.support.derivatives import TRACING
from mfkit.support.threads import shard_count

# Each unit has a position with this many coordinates. Only near units are connected.
_POSITION_SIZE = 5
_SQUARED = Squared()


class Parameters(NamedTuple):
    """The network's parameters, as flat lists with four arrays for each layer.

    `shared` has the shared encoder and then the decoder. `unique` has each source's encoder.
    """

    shared: list[Array]
    unique: list[Array]


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """The network's shape and penalties, as `HeterogeneousAutoencoder` documents them."""

    n_hidden: int
    n_layers: int
    n_folds: int
    unique: bool
    l2: float
    unique_l2: float
    sparsity: float
    dropout: float = 0.0
    loss: Loss = _SQUARED

    def encoder_shapes(self, n_features: int) -> list[tuple[int, int]]:
        """Return the shapes of one encoder's parameters."""
        inputs = [n_features] + [self.n_hidden] * (self.n_layers - 1)
        return [
            shape for size in inputs for shape in _layer_shapes(size, self.n_hidden, self.n_hidden)
        ]

    def run(self, parameters: Parameters, source: int | None, data: Data) -> tuple[Array, ...]:
        """Return the two embeddings of `data`, and the decoder's matrix and bias."""
        from mfkit.problems.network import _layers as _network

        size = len(parameters.shared) - 4
        own = [] if source is None else parameters.unique[source * size : (source + 1) * size]
        shared, unique = (_network.layer_matrices(x, 0, 0)[0] for x in (parameters.shared, own))
        return *_network.embed(shared, unique, data.matrix, self.n_folds), shared[-2].T, shared[-1]


def _layer_shapes(rows: int, columns: int, outputs: int) -> list[tuple[int, int]]:
    """Return the shapes of a layer's weights, of the positions of its two ends, and of its bias."""
    return [(rows, columns), (rows, _POSITION_SIZE), (columns, _POSITION_SIZE), (1, outputs)]


class _Pass(NamedTuple):
    """One pass forwards through the network, and backwards to the shared layers' matrices."""

    evaluation: Evaluation
    #: Takes a gradient by those matrices, and the share of their penalty, to their parameters.
    backward: Any
    #: For each source, the gradient by those matrices.
    by_shared: list[list[Array]]
    #: The gradient by each parameter of the unique encoders.
    by_unique: list[Array]


class Autoencoding(Problem):
    """The training of a heterogeneous autoencoder: equation 5 of the paper.

    Its blocks are the network's parameters. `HeterogeneousAutoencoder` builds this problem, and a
    solver that requires `Trait.NETWORK` reads it through `gradients`. With dropout, each point is
    evaluated under a random draw of its own, so such a problem serves only one solve.

    Parameters
    ----------
    sources : sequence of Data
        The sources, scaled to a standard deviation of about 1.
    architecture : Architecture
        The network's shape and penalties, with the fields `n_hidden`, `n_layers`, `n_folds`,
        `unique`, `l2`, `unique_l2`, `sparsity` and `dropout` of `HeterogeneousAutoencoder`.
    seed : int, Generator or None, default=None
        Seeds the dropout.

    References
    ----------
    N. Shi, S. Fattahi and R. Al Kontar, "Heterogeneous Matrix Factorization: When Features Differ
    by Datasets", arXiv:2305.17744v2, 2024.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit.data import as_data
    >>> from mfkit.problems.network.autoencoder import Architecture, Autoencoding
    >>> network = Architecture(
    ...     n_hidden=4, n_layers=1, n_folds=1, unique=False, l2=1.0, unique_l2=1.0, sparsity=0.0
    ... )
    >>> problem = Autoencoding([as_data(np.eye(6), 4)], network)
    >>> [block.shape for block in problem.blocks[:4]]
    [(6, 4), (6, 5), (4, 5), (1, 4)]
    """

    has_models = False

    def __init__(
        self, sources: Sequence[Data], architecture: Architecture, seed: Any = None
    ) -> None:
        self._random = np.random.default_rng(seed)
        self.sources = list(sources)
        self.architecture, self.dtype = architecture, sources[0].dtype
        encoder = architecture.encoder_shapes(width := sources[0].shape[1])
        shapes = encoder + _layer_shapes(width, architecture.n_hidden, width)
        self._shared, self._own = len(shapes), len(encoder) * architecture.unique
        shapes += encoder[: self._own] * len(sources)
        check_memory("the network's parameters", sum(map(math.prod, shapes)), self.dtype)
        self.blocks = tuple(Block(f"parameter {i}", shape) for i, shape in enumerate(shapes))

    @property
    def traits(self) -> frozenset[Trait]:
        return frozenset([Trait.NETWORK])

    def random_factors(self, random: np.random.Generator) -> Parameters:
        values = []
        for index, block in enumerate(self.blocks):
            # Positions start close together, so that every kernel entry is near 1. Biases are 0.
            size = [math.sqrt(2 / sum(block.shape)), 1e-3, 1e-3, 0.0][index % 4]
            values.append(size * random.standard_normal(block.shape))
        count = sum(data.known_counts(0).sum() for data in self.sources)
        # The decoder's bias starts at the mean of the data.
        values[self._shared - 1] += sum(data.matrix.sum() for data in self.sources) / count
        return self.pack(Point(values))

    def pack(self, point: Point) -> Parameters:
        values = [x.copy() for x in point.values]
        return Parameters(values[: self._shared], values[self._shared :])

    def unpack(self, factors: Any) -> Sequence[Array]:
        values = [as_dense("init", x, self.dtype) for group in factors for x in group]
        if [x.shape for x in values] != [block.shape for block in self.blocks]:
            raise ValueError("init does not hold the parameters of a network of this shape.")
        return values

    def measure(self, point: Point) -> Evaluation:
        return self._pass(point).evaluation

    evaluate = measure  # the penalties are part of the network

    def gradients(self, point: Point, pooled: bool) -> list[list[Array]]:
        """Return the gradient of the objective by each block.

        Parameters
        ----------
        point : Point
            The network's parameters.
        pooled : bool
            Add up the sources' gradients of the shared layers.

        Returns
        -------
        list of list of ndarray
            For each block, a list of one gradient. Unless `pooled`, a shared block has one from
            each source, each with an equal share of the penalty.
        """
        _, backward, by_shared, by_unique = self._pass(point)
        if pooled:
            by_shared = [[sum(parts[1:], parts[0]) for parts in zip(*by_shared, strict=True)]]
        share = self.dtype.type(1 / len(by_shared))  # of the shared layers' penalty
        copies = [backward((gradient, share)) for gradient in by_shared]
        return [*map(list, zip(*copies, strict=True)), *([x] for x in by_unique)]

    def _dropped(self, matrix: Any) -> Any:
        """Hide a random share of the inputs, and scale the others up to make up for it."""
        if not (share := self.architecture.dropout):
            return matrix
        entries = stored(inputs := matrix.copy())
        nonzero = entries != 0  # so that dense and sparse data get the same draws
        entries[nonzero] *= (self._random.random(np.count_nonzero(nonzero)) >= share) / (1 - share)
        return inputs

    def _pass(self, point: Point) -> _Pass:
        # autograd is not safe on threads. One lock serves the whole pass: the sources' traces are
        # not nested in each other, so they may still run side by side.
        with TRACING:
            return point.remember(None, self, lambda: self._differentiate(point))

    def _differentiate(self, point: Point) -> _Pass:
        import autograd
        from autograd import builtins

        from mfkit.problems.network import _layers as _network

        net, errors = self.architecture, list[list[float]]([] for _ in self.sources)

        inputs = [self._dropped(data.matrix) for data in self.sources]

        def shared_layers(parameters: Any) -> Any:
            layers, penalty = _network.layer_matrices(parameters, net.l2, net.sparsity)
            return builtins.tuple((builtins.list(layers), penalty))

        def cost(arguments: Any, i: int) -> Any:
            own, penalty = _network.layer_matrices(arguments[1], net.unique_l2, net.sparsity)
            # A free bias would give each source a whole row of offsets to overfit.
            penalty = penalty + net.unique_l2 / 2 * sum((bias * bias).sum() for bias in own[1::2])
            return penalty + _network.source_loss(
                arguments[0], own, inputs[i], self.sources[i], net.n_folds, errors[i], net.loss
            )

        def differentiate(i: int) -> Any:
            first = self._shared + i * self._own
            own = list(point.values[first : first + self._own])
            return autograd.value_and_grad(cost)((layers, own), i)

        backward, (layers, penalty) = autograd.make_vjp(shared_layers)(
            list(point.values[: self._shared])
        )
        count = min(shard_count(100.0 * point[0].size * len(self.sources)), len(self.sources))
        # Sources differ in size, so each thread takes the largest that is left.
        waiting = iter(sorted(range(len(self.sources)), key=lambda i: -self.sources[i].shape[0]))
        shards = map_shards(lambda a, b: {i: differentiate(i) for i in waiting}, range(count + 1))
        done = {i: outcome for shard in shards for i, outcome in shard.items()}
        costs, gradients = zip(*(done[i] for i in range(len(done))), strict=True)
        total = sum(data.squared_norm for data in self.sources) or 1.0
        error = math.sqrt(sum(each[0] for each in errors) / total)
        evaluation = Evaluation(float(penalty) + sum(map(float, costs)), error)
        by_unique = [x for gradient in gradients for x in gradient[1]]
        return _Pass(evaluation, backward, [gradient[0] for gradient in gradients], by_unique)
