"""Factorization with a loss on each entry and a regularizer on each factor."""

from collections.abc import Callable, Mapping
from typing import Any

from mfkit.core import Loss, Regularizer, check_count
from mfkit.core.loss import as_loss
from mfkit.data import as_data
from mfkit.fits import OperatorFit, fit_for
from mfkit.problems.two_factor import TwoFactorProblem


class Factorization(TwoFactorProblem):
    """``data ≈ left @ right``, with any loss, and a regularizer on each factor.

    With X for the left factor and Y for the right one, it minimises
    ``Σ weights · loss(data, X @ Y) + left(X) + right(Y)``.

    Parameters
    ----------
    data : matrix of shape (m, n)
        An array, a SciPy sparse matrix, a data frame, an AnnData, an `Observed` or a Dask array.
        NaN or a mask marks a missing entry. float32 is solved in float32, anything else in
        float64. Where it can be, the data is used without a copy, so do not change it while the
        problem is in use.
    rank : int
        The number of components.
    left : Regularizer or str, default=None
        The regularizer of X, which has shape (m, rank), or its name. None leaves X free.
    right : Regularizer or str, default=None
        The same for Y, which has shape (rank, n).
    loss : str, Loss or callable, default="squared"
        A name from ``available("losses")``, a `Loss`, or a function ``f(observed, predicted)``
        that is written with autograd.numpy and returns the cost of each entry. "squared" is
        ½(data − X @ Y)².
    weights : matrix of shape (m, n), or SparseWeights, default=None
        A nonnegative weight for each entry; one of weight zero is missing. The shapes (m, 1) and
        (1, n) broadcast. None gives each entry the weight 1.
    fixed : dict, default=None
        Known components, such as ``{"right": Y0}``. Y0 of shape (k, n), or X0 of shape (m, k),
        gives the first k components; a dict ``{index: vector}`` gives any. Regularizers apply
        to the other components.
    operator : scipy.sparse.linalg.LinearOperator of shape (q, m·n), default=None
        A linear map with orthonormal rows, which takes the product flattened row by row. `data` is
        then a vector of q measurements, under the squared loss. The whole product is formed.
    shape : (int, int), default=None
        The product's shape (m, n), for an `operator`. None means that it is square.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit import NonNegative, TopK
    >>> data = np.random.default_rng(0).random((20, 12))
    >>> problem = mfkit.Factorization(data, 3, left=NonNegative(), right=NonNegative() + TopK(4))
    >>> left, right = mfkit.solve(problem, seed=0).factors
    >>> left.shape, np.count_nonzero(right, axis=1).tolist()
    ((20, 3), [4, 4, 4])
    """

    def __init__(
        self,
        data: Any,
        rank: int,
        *,
        left: Regularizer | str | None = None,
        right: Regularizer | str | None = None,
        loss: Loss | str | Callable[[Any, Any], Any] = "squared",
        weights: Any = None,
        fixed: Mapping[str, Any] | None = None,
        operator: Any = None,
        shape: tuple[int, int] | None = None,
    ) -> None:
        rank = check_count("rank", rank)
        if operator is None and shape is None:
            fit = fit_for(as_data(data, rank, weights), as_loss(loss))
        elif operator is not None and weights is None and as_loss(loss).is_squared:
            fit = OperatorFit(operator, data, rank, shape=shape)
        else:
            raise ValueError(
                "shape needs an operator, and that takes no weights and no other loss."
            )
        super().__init__(fit, rank, (left, right), fixed)

    def _arguments(self) -> dict[str, Any] | None:
        common = self._common_arguments()
        if common and isinstance(fit := self.fit, OperatorFit):
            common |= {"data": fit.measurements, "operator": fit.operator, "shape": fit.data.shape}
        return common and common | {"loss": self.fit.loss}
