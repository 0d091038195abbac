"""The heterogeneous autoencoder."""

import math
from typing import Any, Self

import numpy as np

from mfkit.core import Array, Role, check_count, check_number, for_role
from mfkit.core.loss import as_loss
from mfkit.core.run.solve import solve
from mfkit.data import Data, check_domain
from mfkit.data.build import map_entries
from mfkit.data.sources import warn_of_empty_source_lines
from mfkit.estimators.sources import SourcesEstimator
from mfkit.problems.network.autoencoder import Architecture, Autoencoding


class HeterogeneousAutoencoder(SourcesEstimator):
    """An autoencoder with a shared encoder, a unique encoder for each source, and one decoder.

    A sample is a row, with zeros for its missing entries. Its embedding is the shared encoder's
    output plus the part of its source's encoder's output that is orthogonal to that. Each layer's
    weights are multiplied by a learned sparse kernel. The network is trained in float32 on the
    data divided by its standard deviation, so the penalties have no units; their defaults suit
    rating tables of about 100,000 entries.

    Parameters
    ----------
    n_hidden : int, default=200
        The width of each layer, and so of an embedding.
    n_layers : int, default=2
        The number of sigmoid layers of an encoder. The decoder is one linear layer.
    unique : bool, default=True
        Give each source an encoder. Without those, this is the paper's pooled baseline.
    n_folds : int, default=1
        Each embedding is cut into this many vectors, and each unique vector is made orthogonal to
        all shared ones. It divides `n_hidden`, and is less than its square root.
    l2 : float, default=16.0
        The penalty on the squared weights of the shared encoder and of the decoder.
    unique_l2 : float, default=300.0
        The penalty on the squared weights and biases of the unique encoders.
    sparsity : float, default=0.004
        The penalty on the squared entries of the kernels.
    dropout : float, default=0.5
        The share of the inputs that each step hides from the encoders. The paper has none.
    learning_rate : float, default=0.004
        AdamW's first rate, which falls to zero along a cosine.
    weight_decay : float, default=0.01
        AdamW's decay of all parameters.
    averaging : {"gradients", "parameters"}, default="gradients"
        How the sources agree on the shared layers, as for `mfkit_hmf.FederatedAdamW`.
    max_iter : int, default=400
        The number of steps, each on all the data.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the first weights and the dropout.
    loss : Loss, str or callable, default="squared"
        Any loss that takes predictions of both signs, such as "huber" or "logistic". Only under
        the squared loss is the data first divided by its standard deviation.

    Attributes
    ----------
    shared_embeddings_, unique_embeddings_ : list of ndarray
        For each source, the two parts of its samples' embeddings, of shape (n_samples, n_hidden).
    result_ : Result
        The outcome of the training. Its factors are the network's parameters.

    References
    ----------
    N. Shi, S. Fattahi and R. Al Kontar, "Heterogeneous Matrix Factorization: When Features Differ
    by Datasets", arXiv:2305.17744v2, 2024, section 3.2.

    L. Muller, J. Martel and G. Indiveri, "Kernelized synaptic weight matrices", International
    Conference on Machine Learning, 2018.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import HeterogeneousAutoencoder
    >>> sources = np.random.default_rng(0).integers(1, 6, (2, 10, 6))
    >>> model = HeterogeneousAutoencoder(n_hidden=4, max_iter=2, random_state=0).fit(sources)
    >>> model.transform(sources[0], source=0).shape, model.predict(sources[0], source=0).shape
    ((10, 4), (10, 6))
    """

    loss: Any = "squared"  # for pickles of earlier releases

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
        loss: Any = "squared",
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
        self.loss = loss

    def fit(self, sources: Any, y: Any = None) -> Self:
        """Train the network on several sources.

        Parameters
        ----------
        sources : list or dict of matrices
            Each has shape (n_samples of that source, n_features). NaN marks a missing entry.
        y : None, default=None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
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
        if not self._network.loss.is_squared:
            self._scale = 1.0
        for data in datas:
            check_domain(data, self._network.loss, "a source")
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
        if (loss := as_loss(self.loss)).positive or loss.array_parameters():
            raise ValueError(
                f"the decoder is linear and sees lists of entries, so it cannot take {loss!r}. It "
                "takes a loss of predictions of both signs whose parameters are single numbers."
            )
        return Architecture(
            loss=loss,
            **sizes,
            unique=bool(self.unique),
            l2=check_number("l2", self.l2),
            unique_l2=check_number("unique_l2", self.unique_l2),
            sparsity=check_number("sparsity", self.sparsity),
            dropout=check_number("dropout", self.dropout, 0, 1),
        )

    def _scaled(self, data: Data) -> Data:
        return map_entries(data, lambda values: (values / self._scale).astype(np.float32))

    def _apply(self, data: Data, source: Any) -> tuple[Array, ...]:
        """Return the shared and the unique embeddings, and the decoder's matrix and bias."""
        encoder = None if source is None else self._encoders.get(self._source(source))
        return self._network.run(self.result_.factors, encoder, self._scaled(data))

    def transform(self, X: Any, source: Any = None) -> Array:
        """Return the embeddings of some rows.

        Parameters
        ----------
        X : array-like, sparse matrix or Observed of shape (n_samples, n_features)
            The rows. NaN marks a missing entry.
        source : int, key or None, default=None
            The fitted source that they belong to. With None, only the shared encoder is used.

        Returns
        -------
        ndarray of shape (n_samples, n_hidden)
            The shared part plus the unique part.
        """
        shared, unique, *_ = self._apply(self._new_rows(X), source)
        return np.asarray(shared + unique)

    def predict(self, X: Any, source: Any = None) -> Array:
        """Return the network's guess at every entry of some rows, known or missing.

        Parameters
        ----------
        X : array-like, sparse matrix or Observed of shape (n_samples, n_features)
            The rows. NaN marks a missing entry.
        source : int, key or None, default=None
            The fitted source that they belong to. With None, only the shared encoder is used.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The guesses, clipped to the range of the training data.
        """
        shared, unique, decoder, bias = self._apply(self._new_rows(X), source)
        expected = self._network.loss.expected((shared + unique) @ decoder + bias)
        return np.asarray(np.clip(self._scale * expected, *self._range))
