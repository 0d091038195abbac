"""Symmetric factorization, as two factors with a penalty on their difference."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from mfkit.core import (
    Array,
    Evaluation,
    Model,
    OuterLoop,
    Point,
    Regularizer,
    Role,
    Trait,
    check_choice,
    check_count,
    check_number,
    for_role,
    norm,
)
from mfkit.core.block import Block
from mfkit.core.run.result import Result
from mfkit.data import as_data
from mfkit.data.base import Data
from mfkit.data.intake.suspects import warn_of_distances
from mfkit.data.spectrum import extreme_eigenvalues
from mfkit.data.symmetry import check_symmetric, with_symmetric_weights
from mfkit.fits import Fit, OperatorFit, fit_for
from mfkit.losses import Squared
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.two_factor import TwoFactorProblem
from mfkit.support.errors import warn


@dataclass(frozen=True, eq=False, repr=False)
class SymmetricResult(Result):
    """A `Result` that also says how well the two factors agreed.

    Parameters
    ----------
    factors : named tuple
        `left` is U, of shape (n, rank), and `right` is Vᵀ, of shape (rank, n).
    objective : float
        The objective at `factors`, with the regularizers and the coupling term.
    relative_error : float
        ``‖data − U @ V.T‖ / ‖data‖``, over the known entries.
    n_iter : int
        The number of iterations that ran.
    status : Status
        Why the run ended.
    history : History
        The objective, the relative error and the time, at the start and after each iteration.
    symmetry_gap : float
        ``‖U − V‖ / ‖U‖``. With ``coupling="auto"`` it is the gap before V was replaced by U.
    coupling : float
        The weight λ under which these factors were found.
    stationarity : float, default=nan
        The share of the objective that a plain step on each block would still gain; NaN where
        it was not measured.
    solver : str, default=""
        The recipe that ran, as text.
    labels : dict, default=None
        The labels of each factor's rows and columns, or None if the data had none.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> problem = mfkit.SymmetricFactorization(np.ones((4, 4)), 1, coupling=2.0)
    >>> result = mfkit.solve(problem, seed=0)
    >>> result.coupling, result.symmetry_gap < 1e-3
    (2.0, True)
    """

    symmetry_gap: float
    coupling: float


class _Merged(Point):
    """The point (U, U), with the λ and the ``‖U − V‖`` of the pair that it stands for."""

    before: tuple[float, float]


class SymmetricFactorization(TwoFactorProblem):
    """Factorize a square matrix as ``U @ U.T``, through two factors U and V that are held close.

    Minimise ``½‖𝒜(U @ V.T) − data‖² + λ/2 · ‖U − V‖²`` plus a regularizer on each factor. The
    linear map 𝒜 is the identity, picks the known entries, or is given as `operator`.

    Parameters
    ----------
    data : array-like, SciPy sparse or Observed, of shape (n, n)
        The matrix to factorize. NaN, or an entry that `Observed` does not list, is missing.
    rank : int
        The number of columns of U and of V.
    regularizer : Regularizer, str or a pair of those, default=None
        Applies to each factor; None leaves both free. With a number for `coupling` it may be a
        pair, for U and for V.
    coupling : float or "auto", default="auto"
        The weight λ. "auto" needs symmetric data, raises λ until the factors agree, and returns U
        on both sides: ``right == left.T``. The objective is then taken at V = U.
    weights : array-like or SciPy sparse of shape (n, n), default=None
        A nonnegative weight for each entry's squared error. None weighs all entries alike.
    operator : scipy.sparse.linalg.LinearOperator of shape (q, n²), default=None
        𝒜, acting on the product flattened row by row; `data` is then a vector of q measurements.
        Its rows must be orthonormal. The n × n product is formed, in float64. With None, the
        product is compared with `data` entry by entry.

    References
    ----------
    Z. Zhu, X. Li, K. Liu and Q. Li, "Dropping Symmetry for Fast Symmetric Nonnegative Matrix
    Factorization", NeurIPS, 2018.

    L. Yang, H. Wan, M. Zhang and L. Liang, "Fast and Effective Computation of Generalized
    Symmetric Matrix Factorization", preprint.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> graph = np.kron(np.diag([4.0, 1.0]), np.ones((2, 2)))  # two pairs of nodes
    >>> problem = mfkit.SymmetricFactorization(graph, 2, regularizer="nonnegative")
    >>> mfkit.solve(problem, seed=0).factors.left.round(2).T
    array([[2., 2., 0., 0.],
           [0., 0., 1., 1.]])
    """

    tied = True

    def __init__(
        self,
        data: Any,
        rank: int,
        *,
        regularizer: Regularizer | str | Sequence[Regularizer | str | None] | None = None,
        coupling: float | Literal["auto"] = "auto",
        weights: Any = None,
        operator: Any = None,
    ) -> None:
        rank, self.coupling = check_count("rank", rank), coupling
        pair: Any = regularizer if isinstance(regularizer, tuple | list) else [regularizer] * 2
        if isinstance(coupling, str):
            check_choice("coupling", coupling, ["auto"])
            # It ends in a poor local minimum far less often than a random start does.
            self.default_start = Role.SINGULAR_START
        else:
            self.coupling_weight = check_number("coupling", coupling)
        if len(pair) != 2 or (coupling == "auto" and pair[0] != pair[1]):
            raise ValueError("regularizer must be one regularizer or, with a fixed coupling, two.")
        if operator is not None and weights is not None:
            raise ValueError("weights and operator cannot be combined.")
        fit, self._even_fit = self._fits(data, rank, weights, operator)
        super().__init__(fit, rank, pair)
        if operator is None and self.data.complete:
            self._warn_of_isolated_nodes()
            if not isinstance(data, Data):  # which an estimator has checked already
                warn_of_distances("data", self.data)

    def _fits(self, data: Any, rank: int, weights: Any, operator: Any) -> tuple[Fit, Fit]:
        """Return the data term, and a version of it that treats U and V alike.

        The two are equal at U = V. They differ only if the known entries or the weights are not
        placed symmetrically, where the first would drive U and V apart.
        """
        if operator is not None:
            return OperatorFit(operator, data, rank), OperatorFit(operator, data, rank, even=True)
        checked = as_data(data, rank, weights)
        if checked.shape[0] != checked.shape[1]:
            raise ValueError(f"data must be square, but its shape is {checked.shape}.")
        fit = fit_for(checked, Squared())
        if self.coupling != "auto":
            return fit, fit
        check_symmetric(checked, ", or give coupling a number")
        even = with_symmetric_weights(checked, rank)
        return fit, fit if even is checked else fit_for(even, Squared())

    def _warn_of_isolated_nodes(self) -> None:
        # A row's product with random positive numbers is zero only if the whole row is.
        probe = np.random.default_rng(0).uniform(1, 2, (1, self.data.shape[0]))
        sums = self.data.cross(0, probe.astype(self.data.dtype))[0]
        if len(isolated := np.flatnonzero(sums == 0)):
            warn(
                f"{len(isolated)} of {len(sums)} nodes are isolated "
                f"(the first is {self.data.labels.of(0, isolated[0])!r}): their rows have no "
                f"data, so their factors say nothing."
            )

    def _find_traits(self) -> Iterable[Trait]:
        return {*super()._find_traits(), Trait.COUPLING} - {Trait.TERMS, Trait.TIED_BLOCKS}

    def _with_terms(
        self, terms: Sequence[FittedTerm], blocks: Sequence[Block] | None = None
    ) -> Self:
        problem = super()._with_terms(terms, blocks)
        data = with_symmetric_weights(problem.data, self.rank) if self.coupling == "auto" else None
        problem._even_fit = (
            problem.fit if data in (None, problem.data) else fit_for(data, Squared())
        )
        return problem

    def coupled(self, weight: float) -> Self:
        """Return this problem with λ fixed; the data is shared.

        Parameters
        ----------
        weight : float
            The coupling λ.
        """
        problem = copy.copy(self)
        problem.coupling, problem.coupling_weight, problem.fit = weight, weight, self._even_fit
        return problem

    def gap(self, point: Point) -> float:
        """Return ``‖U − V‖``.

        Parameters
        ----------
        point : Point
            The values of U and V.
        """
        if point[0] is point[1]:
            return 0.0
        # Component by component, so that no array of a factor's size is made.
        gaps = (norm(u - v) for u, v in zip(point[0], point[1], strict=True))
        return point.remember(None, "gap", lambda: math.hypot(*gaps))

    def merged(self, point: Point) -> Point:
        """Return the point (U, U). It remembers λ and ``‖U − V‖``, which the result reports.

        Parameters
        ----------
        point : Point
            The values of U and V.
        """
        merged = _Merged.joined([(point, 0), (point, 0)])
        merged.before = self.coupling_weight, self.gap(point)
        return merged

    def measure(self, point: Point) -> Evaluation:
        fit = self.fit.measure(point)
        return fit._replace(
            objective=fit.objective + self.coupling_weight / 2 * self.gap(point) ** 2
        )

    def fall(self, point: Point, index: int, model: Model, z: Array) -> float:
        if self.coupling != "auto":
            return super().fall(point, index, model, z)
        # U is the only unknown, so V moves with it. The check of convergence adds the falls of
        # both blocks, so each reports half.
        moved = self.evaluate(Point([z]).pick(0, 0))
        return (self.evaluate(point).objective - moved.objective) / 2

    def prepare(self, solver: OuterLoop) -> OuterLoop:
        return for_role(Role.COUPLING)(solver) if self.coupling == "auto" else solver

    def unpack(self, factors: Any) -> Sequence[Array]:
        if isinstance(factors, np.ndarray) and factors.ndim == 2:
            factors = factors, factors.T
        return super().unpack(factors)

    def start(self, values: Iterable[Array], random: np.random.Generator) -> Point:
        if self.coupling != "auto":
            return super().start(values, random)
        left, _ = values
        return self.coupled(1.0).start([left, left], random).pick(0, 0)

    def finish(self, result: Result, start: Point, best: Point) -> SymmetricResult:
        result = super().finish(result, start, best)
        weight, gap = (
            best.before if isinstance(best, _Merged) else (self.coupling_weight, self.gap(best))
        )
        size = norm(best[0]) or norm(best[1]) or 1.0
        return SymmetricResult(**vars(result), symmetry_gap=gap / size, coupling=weight)

    def coupling_bound(self, start: Any) -> float:
        """Return a λ above which any descent method from ``U = V = start`` ends with U = V.

        That is ``½(‖data‖₂ + ‖data − start @ start.T‖ − smallest eigenvalue of data)``, Theorem 2
        of Zhu, Li, Liu and Li, for nonnegative factors. It is safe, but makes solvers slow.

        Parameters
        ----------
        start : ndarray of shape (n, rank)
            The factor from which a solver would start.

        Returns
        -------
        float
            The bound on λ.
        """
        return self.bound_from(self.as_point(start).pick(0, 0))

    def bound_from(self, start: Point) -> float:
        """Return `coupling_bound` for a start that is given as a point.

        Parameters
        ----------
        start : Point
            The start, with the same value in both blocks.
        """
        data = self._even_fit.data
        low, high = extreme_eigenvalues(data)
        residual = math.sqrt(2 * self.fit.measure(start).objective * data.largest_weight)
        return (data.largest_weight * (max(high, -low) - low) + residual) / 2

    def stationary_coupling_bound(self, factors: Any, weak_convexity: float = 0.0) -> float:
        """Return a λ above which these factors, if they are stationary, have U = V.

        That is ``½(‖𝒜*𝒜(U @ V.T)‖₂ + κ − smallest eigenvalue of 𝒜*data)``, Theorem 3.1 of Yang,
        Wan, Zhang and Liang, for a regularizer that is κ-weakly convex. Where 𝒜 is not the
        identity, the Frobenius norm stands in for the first term, which it bounds.

        Parameters
        ----------
        factors : pair of ndarray, of shapes (n, rank) and (rank, n)
            U and Vᵀ, as a result's `factors` holds them.
        weak_convexity : float, default=0.0
            κ, such that the regularizer plus κ/2·‖x‖² is convex.

        Returns
        -------
        float
            The bound on λ.
        """
        point, data = self.as_point(factors), self._even_fit.data
        if data.complete and not isinstance(self.fit, OperatorFit):
            size = math.sqrt(np.abs(np.linalg.eigvals(point.gram(0) @ point.gram(1))).max())
        else:
            size = math.sqrt(self.fit.overlap(point)[1] * data.largest_weight)
        kappa = check_number("weak_convexity", weak_convexity)
        return (size + kappa - data.largest_weight * extreme_eigenvalues(data)[0]) / 2

    def _arguments(self) -> dict[str, Any] | None:
        if (arguments := self._common_arguments()) is None or arguments.pop("fixed"):
            return None
        if isinstance(self.fit, OperatorFit):
            arguments |= {"data": self.fit.measurements, "operator": self.fit.operator}
        left, right = arguments.pop("left"), arguments.pop("right")
        pair = left if self.coupling == "auto" else (left, right)
        return arguments | {"regularizer": pair, "coupling": self.coupling}
