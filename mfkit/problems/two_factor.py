"""What all problems with a left and a right factor share."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from mfkit.core import (
    Array,
    Model,
    Point,
    Regularizer,
    check_choice,
)
from mfkit.data import check_domain, warn_of_empty_lines
from mfkit.data.build import as_arguments
from mfkit.data.intake.pins import check_fixed_labels
from mfkit.fits import Fit, SlackFit
from mfkit.problems.blocks import factor_block, fixed_argument, given_regularizer
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.layout import pair_layout
from mfkit.problems.terms.named import NamedFactors
from mfkit.support.deprecation import renamed_members


class Factors(NamedTuple):
    """`left` of shape (m, rank) and `right` of shape (rank, n)."""

    left: Array
    right: Array


@renamed_members(pull="coupling_weight")
class TwoFactorProblem(NamedFactors):
    """The base of problems that have one term, whose model is a left times a right factor.

    Block 0 is "left", which is held transposed, and block 1 is "right". Subclass it to use a `Fit`
    of your own; for a loss of your own, `Factorization` is enough.

    Parameters
    ----------
    fit : Fit
        The loss between the data and the product.
    rank : int
        The number of components.
    regularizers : pair of Regularizer, str or None
        Those of the left and the right factor. None leaves a factor free.
    fixed : dict, default=None
        Known components, as for `Factorization`.

    Attributes
    ----------
    data : Data
        The data of `fit`.
    coupling_weight : float
        The λ of a further term ``λ/2 · ‖left − right.T‖²``. It is 0 but in a symmetric problem.
    tied : bool
        Whether the two blocks are copies of one factor, and so should start equal.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.data import as_data
    >>> from mfkit.fits import LeastSquares
    >>> from mfkit.problems import TwoFactorProblem
    >>> problem = TwoFactorProblem(LeastSquares(as_data(np.ones((4, 3)), 1)), 1, [None, None])
    >>> [(block.name, block.shape) for block in problem.blocks]
    [('left', (1, 4)), ('right', (1, 3))]
    >>> mfkit.solve(problem, seed=0).relative_error < 1e-6
    True
    """

    coupling_weight = 0.0
    tied = False
    _in_columns = (True, False)

    if TYPE_CHECKING:
        pull: float  # the deprecated name of `coupling_weight`

    def __init__(
        self,
        fit: Fit,
        rank: int,
        regularizers: Sequence[Regularizer | str | None],
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        self.fit, self.data, self.rank = fit, fit.data, rank
        if not isinstance(fixed := {} if fixed is None else fixed, Mapping):
            raise TypeError("fixed must be a dict, such as {'right': known_components}.")
        for name in fixed:
            check_choice("factor", name, Factors._fields)
        self.blocks = tuple(
            factor_block(
                name,
                (rank, self.data.shape[side]),
                not side,
                regularizers[side],
                fixed.get(name),
                self.data.dtype,
            )
            for side, name in enumerate(Factors._fields)
        )
        for name, given in fixed.items():
            side = Factors._fields.index(name)
            check_fixed_labels(name, given, self.data.labels[side], side)
        if all(block.fixed for block in self.blocks):
            raise ValueError("both factors are wholly fixed, so there is nothing to solve.")
        check_domain(self.data, fit.loss)
        self._check_signs()
        self._check_regularizer_labels()
        self._choose_start()
        warn_of_empty_lines(self.data, [i for i in (0, 1) if not self.blocks[i].fixed])

    @property
    def _follows_terms(self) -> bool:  # type: ignore[override]
        return not self.coupling_weight

    @property
    def terms(self) -> Sequence[FittedTerm]:
        """The one term of the loss."""
        return (FittedTerm(self.fit, pair_layout(self.rank, self.data.shape)),)

    def _set_terms(self, terms: Sequence[FittedTerm]) -> None:
        self.fit, self.data = terms[0].fit, terms[0].fit.data

    def power_range(self, index: int) -> tuple[float, float]:
        """Return the two powers of an entry in the majorizer that multiplicative updates use.

        Parameters
        ----------
        index : int
            The block.

        Returns
        -------
        (float, float)
            The lower and the higher power. A coupling raises the higher one to at least 2.
        """
        low, high = super().power_range(index)
        return low, max(high, 2.0) if self.coupling_weight else high

    def loss_model(self, point: Point, index: int) -> Model:
        return (
            super()
            .loss_model(point, index)
            .with_proximal_term(self.coupling_weight, point[1 - index])
        )

    def pack(self, point: Point) -> Factors:
        return Factors(point[0].T.copy(), point[1].copy())

    def _common_arguments(self) -> dict[str, Any] | None:
        """Return the keywords for `_arguments` that subclasses share, or None under a slack."""
        if isinstance(self.fit, SlackFit):
            return None
        data, weights = as_arguments(self.data)
        sides = {block.name: given_regularizer(block) for block in self.blocks}
        common = {"data": data, "rank": self.rank, "fixed": fixed_argument(self.blocks), **sides}
        return common if weights is None else common | {"weights": weights}

    def __repr__(self) -> str:
        sides = "".join(f", {block.name}={block.whole_regularizer!r}" for block in self.blocks)
        return f"{type(self).__name__}(<{self.data.dtype} {self.data.shape}>, {self.rank}{sides})"
