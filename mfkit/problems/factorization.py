"""Factorization with a loss on each entry and a regularizer on each factor."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Self

from mfkit.core import Block, Loss, Regularizer, Trait, check_count
from mfkit.core.loss import as_loss
from mfkit.data import as_data
from mfkit.data.batches import cut_rows, row_batches
from mfkit.fits import SlackFit, fit_for
from mfkit.problems.two_factor import TwoFactorProblem


class Factorization(TwoFactorProblem):
    """``data ≈ X @ Y``: minimise ``Σ weights · loss(data, X @ Y) + left(X) + right(Y)``.

    Parameters
    ----------
    data : array-like, SciPy sparse or Observed, of shape (m, n)
        NaN or a mask marks a missing entry. float32 is solved in float32, anything else in
        float64. Where it can be, the data is used without a copy, so do not change it while the
        problem is in use.
    rank : int
    left, right : Regularizer, optional
        For X of shape (m, rank) and Y of shape (rank, n). A side without one is free.
    loss : str, Loss or callable
        A name from ``available("losses")``, or ``f(observed, predicted)``, written with
        autograd.numpy, which returns the cost of each entry. "squared" is ½(data − X @ Y)².
    weights : array-like or SciPy sparse of shape (m, n), optional
        Nonnegative; an entry of weight zero is missing. Shapes (m, 1) and (1, n) broadcast.
    fixed : dict, optional
        Known components, such as ``{"right": Y0}``. Y0 of shape (k, n), or X0 of shape (m, k),
        gives the first k components; a dict ``{index: vector}`` gives any. Regularizers apply
        to the other components.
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
    ) -> None:
        rank = check_count("rank", rank)
        fit = fit_for(as_data(data, rank, weights), as_loss(loss))
        super().__init__(fit, rank, (left, right), fixed)

    def _find_traits(self) -> Iterable[Trait]:
        yield from super()._find_traits()
        if self.data.local and not isinstance(self.fit, SlackFit):
            yield Trait.ROW_BATCHES

    def row_batches(self, size: int) -> list[tuple[slice, Self]]:
        """Return the place of each batch of `size` rows, and this problem on those rows alone."""
        if size >= self.data.shape[0]:
            return [(slice(0, self.data.shape[0]), self)]
        (left, right), batches = self.blocks, []
        for rows, data in row_batches(self.data, size):
            pinned = {index: vector[rows] for index, vector in left.pinned.items()}
            own = Block(
                left.name, (self.rank, data.shape[0]), left.whole_regularizer, pinned=pinned
            )
            batch = self.with_blocks([own, right])
            batch.data, batch.fit = data, fit_for(data, self.fit.loss.cut(partial(cut_rows, rows)))
            batches.append((rows, batch))
        return batches

    def _arguments(self) -> dict[str, Any] | None:
        common = self._common_arguments()
        return common and common | {"loss": self.fit.loss}
