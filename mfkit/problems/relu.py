"""ReLU decomposition: a nonnegative matrix as the positive part of a low-rank one."""

import math
from collections.abc import Mapping
from typing import Any

from mfkit.core import Regularizer, Role, check_count
from mfkit.data import as_data, check_range
from mfkit.fits import fit_for
from mfkit.losses.rectified import Rectified
from mfkit.problems.two_factor import TwoFactorProblem

_Rectified = Rectified  # its name in pickles of earlier releases


class ReLUFactorization(TwoFactorProblem):
    """The problem ``data ≈ max(0, X @ Y)``, for nonnegative data with many zeros.

    It minimises ``½‖W − X @ Y‖² + left(X) + right(Y)``, where the slack W is any matrix with
    ``max(0, W) == data``; this is equation 9 of Wang et al. So a negative prediction of a zero
    costs nothing. The objective is taken at the best W, and the relative error is that of
    ``max(0, X @ Y)``.

    W is not stored, except by the solver "3b-nmd". An iteration still visits all m · n entries,
    even where the data is sparse.

    Parameters
    ----------
    data : array-like or SciPy sparse of shape (m, n)
        Nonnegative entries. NaN marks a missing one.
    rank : int
        The number of components.
    left : Regularizer or str, default=None
        The regularizer of X, which has shape (m, rank). None leaves X free.
    right : Regularizer or str, default=None
        The regularizer of Y, which has shape (rank, n). None leaves Y free.
    fixed : dict, default=None
        Known components under the key "left" or "right", as for `Factorization`. With None, all
        components are unknown.

    References
    ----------
    Q. Wang, Y. Qu, C. Cui and D. Han, "An accelerated alternating partial Bregman algorithm for
    ReLU-based matrix decomposition", Journal of Scientific Computing 105, article 48, 2025.

    Examples
    --------
    The identity has full rank, but it is the positive part of a matrix of rank 3.

    >>> import numpy as np
    >>> import mfkit
    >>> problem = mfkit.ReLUFactorization(np.eye(6), 3)
    >>> left, right = mfkit.solve(problem, init="random", seed=0, max_iter=100).factors
    >>> np.allclose(np.maximum(left @ right, 0), np.eye(6), atol=1e-3)
    True
    """

    default_start = Role.SINGULAR_START

    def __init__(
        self,
        data: Any,
        rank: int,
        *,
        left: Regularizer | str | None = None,
        right: Regularizer | str | None = None,
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        rank = check_count("rank", rank)
        checked = as_data(data, rank)
        check_range(checked, 0, math.inf, "max(0, left @ right) is never negative")
        super().__init__(fit_for(checked, Rectified()), rank, (left, right), fixed)

    def _arguments(self) -> dict[str, Any] | None:
        return self._common_arguments()
