"""The result of a Bayesian problem, which can say how sure its predictions are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfkit.core.point import Point
from mfkit.core.run.result import Result
from mfkit.data.base import Data
from mfkit.data.positions import checked_positions, predict
from mfkit.data.stores.choice import weights_at
from mfkit.fits import fit_for
from mfkit.losses import Squared
from mfkit.problems.bayes.moments import (
    cut_between_factors,
    moments,
    orientations,
    uses,
    variance_factors,
)
from mfkit.problems.terms.centring import centred
from mfkit.problems.terms.expressions import Expression
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.problems.terms.layout import pair_layout
from mfkit.problems.terms.operands import Operand, Product, Unknown
from mfkit.problems.terms.term import Term
from mfkit.support.arrays import Array
from mfkit.support.errors import UnsupportedError


@dataclass(frozen=True, eq=False, repr=False)
class BayesianResult(Result):
    """A `Result` whose factors are posterior means, with the rest of the posterior.

    Attributes
    ----------
    factors : named tuple
        The posterior means, in which an unneeded component is zero.
    objective : float
        Minus the evidence bound.
    relative_error : float
        That of the means, over the known entries.
    n_iter : int
        The number of iterations that ran.
    status : Status
        Why the run ended.
    history : History
        The objective, the relative error and the time, at the start and after each iteration.
    posterior : dict of ndarray
        What `predict` needs for ``return_std``. The manual's page on saving lists its keys.
    terms : list of pairs
        Each term's name and formula.
    stationarity : float
        NaN, since the bound's own change decides on convergence.
    solver : str
        The parts that ran.
    labels : dict or None
        The labels of each factor's rows and columns.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> random = np.random.default_rng(0)
    >>> data = np.outer(*random.normal(size=(2, 50))) + 0.1 * random.normal(size=(50, 50))
    >>> result = mfkit.solve(mfkit.Bayesian(mfkit.Factorization(data, 3), "term"), seed=0)
    >>> [round(float(x.mean()), 2) for x in result.noise.values()]
    [0.01]
    """

    posterior: Mapping[str, Array]
    terms: Sequence[Any]

    @property
    def noise(self) -> dict[Any, Array]:
        """For each term by name, the variance of the noise in each column, at a weight of 1."""
        return {name: self.posterior[f"noise/{at}"] for at, (name, _) in enumerate(self.terms)}

    def _deviations(self, model: Any, at: Any) -> Any:
        if isinstance(model, Expression):
            return np.sqrt(self._variances(self._summands(model), repr(model), at))
        if isinstance(model, Term):
            return self._of_term(self._position(model), self._summands(model.model), model.data, at)
        problem = getattr(model, "_of_means", model)
        names, tables = [block.name for block in problem.blocks], problem._tables

        def named(x: Operand) -> Operand:
            if not isinstance(x, Unknown):
                return x
            return Unknown(names[x.key], x.shape, x.transposed != problem._in_columns[x.key])

        def of(position: int, at: Any) -> Array:
            term = problem.terms[position]
            summands = [x.mapped(named) for x in term.layout.summands]
            return self._of_term(position, summands, term.fit.data, at)

        if isinstance(at, Mapping):
            return {name: of(tables[name], own) for name, own in at.items()}
        return {name: of(i, at) for name, i in tables.items()} if len(tables) > 1 else of(0, at)

    def _position(self, term: Term) -> int:
        """Find a term among the fitted ones: by its name, or else by its formula."""
        found = [at for at, (name, _) in enumerate(self.terms) if name == term.name]
        if not found:
            found = [at for at, (_, text) in enumerate(self.terms) if text == repr(term.model)]
        if len(found) != 1 and len(self.terms) > 1:
            raise ValueError(f"{term.model} is none of the fitted terms. Give both the same name=.")
        return found[0] if found else 0

    def _summands(self, model: Expression) -> list[Product]:
        """Return a model's summands as the problem held them, with the factors by name."""

        def named(x: Operand) -> Operand:
            return Unknown(x.key.name, x.shape, x.transposed) if isinstance(x, Unknown) else x

        summands, _ = centred(model.summands, lambda factor: not factor.regularizer.terms)
        return [x.mapped(named) for x in summands]

    def _of_term(self, position: int, summands: list[Product], data: Data, at: Any) -> Array:
        variances = self._variances(summands, self.terms[position][1], at)
        if at is None:
            where = tuple(np.indices(data.shape, sparse=True))
        else:
            where = checked_positions(at, data.shape)
        noise = self.posterior[f"noise/{position}"][where[1]]
        if data.local and (given := data.as_given()[1]) is not None:
            flat = tuple(np.broadcast_to(x, variances.shape).ravel() for x in where)
            weights = weights_at(given, data.shape, flat).reshape(variances.shape)
            # A gap has lost its weight, so it gets its column's mean.
            usual = FittedTerm(fit_for(data, Squared()), pair_layout(1, data.shape)).line_weights(1)
            noise = noise / np.where(weights > 0, weights, np.where(usual > 0, usual, 1)[where[1]])
        return np.asarray(np.sqrt(variances + noise), variances.dtype)

    def _variances(self, summands: list[Product], formula: str, at: Any) -> Array:
        names = list(dict.fromkeys(key for each in summands for key in each.unknowns()))
        flipped = [bool(self.posterior[f"turned/{name}"][0]) for name in names]
        means = [np.asarray(getattr(self.factors, name)) for name in names]

        def bound(x: Operand) -> Operand:
            if not isinstance(x, Unknown):
                return x
            return Unknown(index := names.index(x.key), x.shape, x.transposed != flipped[index])

        def posterior(index: int) -> list[Array]:
            return [self.posterior[f"{part}/{names[index]}"] for part in ("basis", "spreads")]

        summands = [each.mapped(bound) for each in summands]
        first, *rest = summands[0].operands
        if isinstance(first, Unknown) and not rest and not summands[1:]:  # one factor by itself
            basis, spreads = posterior(0)
            p, q = (spreads, basis.T**2) if first.transposed else (basis.T**2, spreads)
        else:
            layout = cut_between_factors(summands, formula)
            if any(orientations([layout], names, formula).values()):
                raise UnsupportedError(
                    f"{formula} uses a factor along another axis than the fit did."
                )
            blocks = (x.T if flip else x for x, flip in zip(means, flipped, strict=True))
            point = Point(np.array(x, float) for x in blocks)
            sides = (moments(x, uses(x), point, posterior) for x in layout.sides.values())
            p, q = variance_factors(*sides)
        if at is None:
            return np.asarray(p.T @ q, means[0].dtype)
        rows, columns = checked_positions(at, (p.shape[1], q.shape[1]))
        variances = predict((p.T, q), rows.ravel(), columns.ravel())
        return variances.reshape(rows.shape).astype(means[0].dtype)
