"""The CP factorization of one tensor."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfkit.core.loss import Loss
from mfkit.problems.coupled import CoupledFactorization
from mfkit.problems.terms.cp import CP
from mfkit.problems.terms.expressions import Factor
from mfkit.problems.terms.term import Term
from mfkit.support.options import check_count


class TensorFactorization(CoupledFactorization):
    """A tensor as a sum of outer products, with any loss, and a regularizer on each axis.

    It is the one term ``Term(data, CP(...))``. The result's factors are named "axis0", "axis1" and
    so on, and each has the shape (size, rank).

    Parameters
    ----------
    data : array of three or more axes
        Dense, with NaN where it is missing; a SciPy COO array, which stays sparse and may be
        `Observed`; or an xarray, whose coordinates become labels.
    rank : int
        The number of components.
    regularizers : Regularizer, str or list of those, default=None
        One for all axes, or one for each.
    loss : Loss, str or callable, default="squared"
        As in `Factorization`.
    weights : array, default=None
        Nonnegative. It has as many axes as the data, and broadcasts against it.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> data = np.einsum("i,j,k", [1.0, 2], [1, 2, 3], [1, 0, 2, 1])
    >>> result = mfkit.solve(mfkit.TensorFactorization(data, 1, regularizers="nonnegative"), seed=0)
    >>> [factor.shape for factor in result.factors], result.relative_error < 1e-9
    ([(2, 1), (3, 1), (4, 1)], True)
    """

    def __init__(
        self,
        data: Any,
        rank: int,
        *,
        regularizers: Any = None,
        loss: Loss | str | Callable[[Any, Any], Any] = "squared",
        weights: Any = None,
    ) -> None:
        shape, rank = getattr(data, "shape", None) or np.shape(data), check_count("rank", rank)
        if len(shape) < 3:
            raise ValueError(
                f"data has shape {shape}, and not three or more axes. Use Factorization."
            )
        each = (
            regularizers if isinstance(regularizers, list | tuple) else [regularizers] * len(shape)
        )
        if len(each) != len(shape):
            raise ValueError(
                f"regularizers has {len(each)} entries, but data has {len(shape)} axes."
            )
        factors = (
            Factor(f"axis{at}", (size, rank), regularizer=each[at]) for at, size in enumerate(shape)
        )
        super().__init__([Term(data, CP(*factors), loss=loss, weights=weights)])

    def _arguments(self) -> dict[str, Any] | None:
        own, factors = self._given[0]._arguments(), self._factors
        options = {"rank": factors[0].shape[1], "regularizers": [x.regularizer for x in factors]}
        return super()._arguments() and options | {
            name: own[name] for name in ("data", "loss", "weights")
        }
