"""Unmixing by the smallest simplex that holds the data."""

import math
from typing import Any

import numpy as np

from mfkit.analysis.holdout import known_entries, predict
from mfkit.core import Array, Role, check_choice, check_count, check_number
from mfkit.core.block import as_regularizer
from mfkit.core.run.solve import solve
from mfkit.data import Data, Observed, as_data, leading_singular_triples
from mfkit.data.build import map_entries
from mfkit.estimators.base import Decomposition
from mfkit.estimators.coding import Coded, coding_problem, encode
from mfkit.problems import Factorization
from mfkit.regularizers import MinVolume, NonNegative, Simplex
from mfkit.support.errors import Topic, expecting

_ABUNDANCES = Simplex(per="embedding", at_most=True)
# If abundances filled the simplex evenly, maximum likelihood would set the strength to the noise's
# variance. Real ones crowd its faces, where noise moves the spectra more, so it is this many times
# that.
_MARGIN = 1.5
# Without noise any positive strength would do, but a weaker one would take too many iterations.
_LEAST_STRENGTH = 1e-5


class MinVolumeNMF(Decomposition):
    """Unmix pixels, one in each row, into the spectra of a few materials and their abundances.

    A pixel's abundances are nonnegative and sum to at most 1, which leaves room for shade. Among
    the spectra that fit, `MinVolume` prefers those that enclose the pixels most tightly. X is
    divided by `scale_` for the fit, so no option depends on the data's units.

    Parameters
    ----------
    n_components : int, default=3
        The number of materials.
    strength : float or "auto", default="auto"
        The strength of `MinVolume`, divided by the number of pixels. Noise pushes the spectra
        outwards, and the penalty has to balance that. "auto" is 1.5 times the variance along the
        strongest direction that a model of this rank leaves out, and at least 1e-5.
    delta : float, default=0.01
        The `delta` of `MinVolume`, as a share of a pixel's mean squared norm.
    init : str or Initializer, default="spa"
        The start, as for `mfkit.solve`. Successive projection starts from the purest pixels.
    solver : str or OuterLoop, default="auto"
        As for `mfkit.solve`.
    max_iter : int, default=1000
        The most iterations. A fit that needs more gives a ``ConvergenceWarning``.
    tol : float, default=1e-5
        The fit has converged once ten iterations change the objective by less than this share of
        it, and a plain step on each factor would gain less than that too.
    random_state : int, RandomState or Generator, default=None
        Makes the fit repeatable. None takes a fresh seed.
    regularizer_H : Regularizer or str, default=None
        A further penalty or constraint on the spectra, such as `Smooth`. It applies to data that
        has been divided by `scale_`.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The materials' spectra, in the data's units.
    scale_ : float
        The root of a pixel's mean squared norm.
    strength_ : float
        The strength that was used.
    result_ : Result
        The run, on ``X / scale_``.

    References
    ----------
    Leplat, Ang and Gillis, "Minimum-volume rank-deficient nonnegative matrix factorizations",
    ICASSP, 2019.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import MinVolumeNMF
    >>> pixels = np.random.default_rng(0).dirichlet([0.3] * 2, 50) @ [[4, 1, 0], [0, 2, 5]]
    >>> model = MinVolumeNMF(2, random_state=0).fit(pixels)
    >>> sorted(model.components_.round().tolist())
    [[0.0, 2.0, 5.0], [4.0, 1.0, 0.0]]
    """

    _takes_dask = False
    regularizer_W = _ABUNDANCES

    regularizer_H = None  # for pickles of earlier releases

    def __init__(
        self,
        n_components: int = 3,
        *,
        strength: float | str = "auto",
        delta: float = 0.01,
        init: Any = "spa",
        solver: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-5,
        random_state: Any = None,
        regularizer_H: Any = None,
    ) -> None:
        self.n_components = n_components
        self.strength = strength
        self.delta = delta
        self.init = init
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.regularizer_H = regularizer_H

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Learn the materials' spectra, and return their abundances in each pixel.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            A nonnegative spectrum in each row. NaN marks a missing entry.
        y : object, default=None
            Ignored.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            The abundances.
        """
        rank = check_count("n_components", self.n_components)
        given = self._fitted_data(X, rank, nonnegative=True)
        pixels = given.shape[0] * given.known_share
        self.scale_ = math.sqrt(given.squared_norm / pixels) or 1.0
        data = map_entries(given, lambda x: x / self.scale_)
        self.strength_ = self._strength(data, rank)
        volume = MinVolume(self.strength_ * pixels, self.delta)
        result = self._run(
            Factorization(
                data,
                rank,
                left=_ABUNDANCES,
                right=NonNegative() + volume + as_regularizer("regularizer_H", self.regularizer_H),
            )
        )
        self.components_ = result.factors.right * self.scale_
        return np.asarray((result if self._interrupted else self._encode(given)).factors.left)

    def _strength(self, data: Data, rank: int) -> float:
        if not isinstance(self.strength, str):
            return check_number("strength", self.strength)
        check_choice("strength", self.strength, ["auto"])
        pixels, random = data.shape[0], np.random.default_rng(0)
        if not data.complete:  # a gap would count as noise, so take what a plain fit leaves
            with expecting(Topic.EMPTY_LINES | Topic.VANISHED_COMPONENTS):
                plain = solve(
                    Factorization(data, rank), init=Role.SINGULAR_START, seed=random, max_iter=30
                )
            known = known_entries(data)
            errors = known.values - predict(plain.factors, known.rows, known.columns)
            residual = Observed(known._replace(values=errors).as_sparse(data.shape))
            data, rank = as_data(residual, 0), 0
        noise = leading_singular_triples(data, rank + 1, random)[1][rank:]
        return max(_MARGIN * float(noise @ noise) * data.known_share / pixels, _LEAST_STRENGTH)

    def transform(self, X: Any) -> Array:
        """Return the abundance of each material in new pixels.

        Parameters
        ----------
        X : matrix of shape (n_rows, n_features)
            Rows with the fitted features, in any form that `fit` takes.

        Returns
        -------
        ndarray of shape (n_rows, n_components)
            The abundances.
        """
        return self._transformed(X, self._encode)

    def inverse_transform(self, X: Any) -> Array:
        """Return the pixels that have some abundances.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_components)
            The abundances.

        Returns
        -------
        ndarray of shape (n_rows, n_features)
            ``X @ components_``.
        """
        return self._product(X)

    def _encode(self, data: Data) -> Coded:
        scaled = map_entries(data, lambda x: x / self.scale_)  # or float32 might overflow
        return encode(coding_problem(scaled, self.components_ / self.scale_, _ABUNDANCES))
