"""The heterogeneous autoencoder."""

import math
from typing import Any, Self

import numpy as np

from mfkit.core import Array, Role, check_count, check_number, for_role
from mfkit.core.run.solve import solve
from mfkit.data import Data
from mfkit.data.build import mapped
from mfkit.data.sources import warn_of_empty_source_lines
from mfkit.estimators.sources import SourcesEstimator
from mfkit.problems.autoencoder import Architecture, Autoencoding


class HeterogeneousAutoencoder(SourcesEstimator):
    """A shared encoder, a unique one for each source, and one decoder (Shi, Fattahi, Al Kontar).

    A sample is a row, with zeros for its missing entries. Layers are sparse kernel layers. The
    network is trained in float32 on the data divided by its standard deviation, so the penalties
    have no units; their defaults suit rating tables of about 100,000 entries.

    Parameters
    ----------
    n_hidden : int
        The width of each layer, and so of an embedding.
    n_layers : int
        The sigmoid layers of an encoder. The decoder is one linear layer.
    unique : bool
        Without unique encoders, this is the paper's pooled baseline.
    n_folds : int
        Embeddings are folded into this many vectors, and the unique ones made orthogonal to the
        shared ones.
    l2, unique_l2 : float
        The penalty on the squared weights of the shared layers, and on the squared weights and
        biases of the unique encoders.
    sparsity : float
        The penalty on the squared kernel entries.
    dropout : float
        The share of the inputs that each step hides from the encoders; the paper has none.
    learning_rate, weight_decay, averaging
        As for `mfkit_hmf.FederatedAdamW`.
    max_iter : int
        The number of full-batch steps.
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    shared_embeddings_, unique_embeddings_ : list of ndarray of shape (m_i, n_hidden)
    result_ : Result
    """

    def __init__(
        self,
        n_hidden: int = 200,
        n_layers: int = 2,
        *,
        unique: bool = True,
        n_folds: int = 1,
        l2: float = 16.0,
        unique_l2: float = 300.0,
        sparsity: float = 0.004,
        dropout: float = 0.5,
        learning_rate: float = 0.004,
        weight_decay: float = 0.01,
        averaging: str = "gradients",
        max_iter: int = 400,
        random_state: Any = None,
    ) -> None:
        self.n_hidden = n_hidden
        self.n_layers = n_layers
        self.unique = unique
        self.n_folds = n_folds
        self.l2 = l2
        self.unique_l2 = unique_l2
        self.sparsity = sparsity
        self.dropout = dropout
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.averaging = averaging
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, sources: Any, y: Any = None) -> Self:
        """Train on a list or a dict of matrices that share their columns."""
        self._network = self._architecture()
        options = {
            name: getattr(self, name) for name in ("learning_rate", "weight_decay", "averaging")
        }
        solver = for_role(Role.TRAINING)(**options)
        given = self._checked_sources(sources, self.n_hidden)
        warn_of_empty_source_lines(given)
        checked = given.datas
        datas = [data for data in checked if data]
        count = sum(float(data.known_counts(0).sum()) for data in datas)
        mean = sum(data.total_sum for data in datas) / count
        square = sum(data.squared_norm for data in datas) / count
        self._scale = math.sqrt(max(square - mean**2, 1e-6 * square)) or 1.0
        self._range = min(d.extremes[0] for d in datas), max(d.extremes[1] for d in datas)
        self._encoders = {i: k for k, i in enumerate(i for i, data in enumerate(checked) if data)}
        random = self._seed()
        problem = Autoencoding([self._scaled(data) for data in datas], self._network, random)
        self._record(solve(problem, solver, seed=random, max_iter=self.max_iter, tol=0))
        blanks = (np.zeros((rows, self.n_hidden), np.float32) for rows, _ in self._shapes)
        pairs = [
            self._apply(data, given.names[i])[:2] if data else (blank, blank)
            for i, (data, blank) in enumerate(zip(checked, blanks, strict=True))
        ]
        self.shared_embeddings_, self.unique_embeddings_ = map(list, zip(*pairs, strict=True))
        return self

    def _architecture(self) -> Architecture:
        sizes = {
            name: check_count(name, getattr(self, name))
            for name in ("n_hidden", "n_layers", "n_folds")
        }
        if self.n_hidden % self.n_folds or (self.unique and self.n_folds**2 >= self.n_hidden):
            raise ValueError("n_folds must divide n_hidden, and be less than its square root.")
        return Architecture(
            **sizes,
            unique=bool(self.unique),
            l2=check_number("l2", self.l2),
            unique_l2=check_number("unique_l2", self.unique_l2),
            sparsity=check_number("sparsity", self.sparsity),
            dropout=check_number("dropout", self.dropout, 0, 1),
        )

    def _scaled(self, data: Data) -> Data:
        return mapped(data, lambda values: (values / self._scale).astype(np.float32))

    def _apply(self, data: Data, source: Any) -> tuple[Array, ...]:
        encoder = None if source is None else self._encoders.get(self._source(source))
        return self._network.run(self.result_.factors, encoder, self._scaled(data))

    def transform(self, X: Any, source: Any = None) -> Array:
        """Return the embeddings of rows of a source: shared plus unique, or for None, shared."""
        shared, unique, *_ = self._apply(self._new_rows(X), source)
        return np.asarray(shared + unique)

    def predict(self, X: Any, source: Any = None) -> Array:
        """Return every entry of the rows `X` of a source, within the range of the training data."""
        shared, unique, decoder, bias = self._apply(self._new_rows(X), source)
        return np.asarray(np.clip(self._scale * ((shared + unique) @ decoder + bias), *self._range))
