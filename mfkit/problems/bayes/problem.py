"""A written model whose rank, strengths and noise are learned by variational Bayes."""

import copy
import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from mfkit.core.block import Block
from mfkit.core.discovery.matching import Trait
from mfkit.core.point import Point
from mfkit.core.problem import Evaluation, Problem
from mfkit.core.run.result import Result, Status, uninterrupted
from mfkit.core.run.solve import solve
from mfkit.data import check_memory
from mfkit.problems.bayes.evidence import Belief
from mfkit.problems.bayes.moments import cut_between_factors, orientations, turned
from mfkit.problems.bayes.result import BayesianResult
from mfkit.problems.bayes.roles import checked, evidence_of
from mfkit.problems.bayes.table import Table
from mfkit.problems.pickling import PickledByArguments
from mfkit.problems.terms.axes import TermAxis
from mfkit.problems.terms.rows import Rows
from mfkit.support.arrays import Array
from mfkit.support.options import check_choice

# A component is unneeded if its means make up less than this share of its second moment.
_NEEDED = 0.01

_FIRST_NOISE = 0.1


class Bayesian(PickledByArguments, Problem):
    """A model that learns its own rank, strengths and noise, and says how sure it is.

    It learns a prior variance for each component of each factor, and the noise. The objective is
    minus the evidence bound. The ranks are upper limits: in the result, whose factors are posterior
    means, an unneeded component is zero. ``result.predict`` takes ``return_std``.

    Parameters
    ----------
    problem : Problem
        Squared losses, whose summands are products of at most two factors, free or under `L2`. The
        strengths of `L2` and the terms' overall weights are learned anew. Entry weights stay.
    noise : {"column", "term"}, default="column"
        What has a noise variance of its own. Under "column" the columns' units do not matter.

    References
    ----------
    A. Klami, S. Virtanen, E. Leppäaho and S. Kaski. Group factor analysis. IEEE Transactions on
    Neural Networks and Learning Systems 26(9), 2015.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> random = np.random.default_rng(0)
    >>> data = random.normal(size=(80, 2)) @ random.normal(size=(2, 20))
    >>> data += 0.3 * random.normal(size=data.shape)
    >>> result = mfkit.solve(mfkit.Bayesian(mfkit.Factorization(data, 6)), seed=0)
    >>> result.factors.right.any(axis=1)
    array([ True,  True, False, False, False, False])
    """

    has_models = False

    def __init__(self, problem: Any, noise: str = "column") -> None:
        check_choice("noise", noise, ["column", "term"])
        self._of_means, self.noise = checked(problem), noise
        names = [block.name for block in problem.blocks]
        layouts = [cut_between_factors(x.layout.summands, x.formula) for x in problem.terms]
        #: Whether each factor is held as the transpose of its block in `problem`.
        self._turned = orientations(layouts, names, " and ".join(x.formula for x in problem.terms))
        shapes = [
            x.shape[::-1] if self._turned[at] else x.shape for at, x in enumerate(problem.blocks)
        ]
        check_memory("the covariances", sum(rank**2 for rank, _ in shapes), np.dtype(float))
        by_column = noise == "column"
        tables = []
        for term in problem.terms:
            summands = turned(term.layout.summands, self._turned)
            tables.append(Table(term, cut_between_factors(summands, term.formula), by_column))
        self._evidence, self._drawn = evidence_of(problem, tables, shapes, self._turned, by_column)
        squares, priors = [(x[0], x[0]) for x in shapes], [(x[0], 2) for x in shapes]
        every = [*shapes, *squares, *shapes, *priors, *((1, x.data.shape[1]) for x in tables)]
        self.blocks = tuple(Block(f"part {at} of the posterior", x) for at, x in enumerate(every))

    @property
    def traits(self) -> frozenset[Trait]:
        return frozenset([Trait.EVIDENCE])

    def measure(self, point: Point) -> Evaluation:
        view, count = self._evidence, sum(int(x.counts.sum()) for x in self._evidence.tables)
        error = sum(view._errors(point, table)[0].sum() for table in view.tables)
        size = sum(table._squares.sum() for table in view.tables) or 1.0
        bound = point.remember(None, self, lambda: view._bound(point))
        return Evaluation(bound, math.sqrt(max(error, 0) / size), 1e-7 * count)

    evaluate = measure

    def random_factors(self, random: np.random.Generator) -> Any:
        shapes = (block.shape for block in self.blocks[: len(self._turned)])
        return self._factors(
            [(at in self._drawn) * random.standard_normal(x) for at, x in enumerate(shapes)]
        )

    def _factors(self, means: Sequence[Array]) -> tuple[Any, ...]:
        dtype = self._of_means.terms[0].fit.data.dtype
        blocks = (x.T if self._turned[at] else x for at, x in enumerate(means))
        return self._of_means.pack(Point(x.astype(dtype) for x in blocks))

    def unpack(self, factors: Any) -> Sequence[Array]:
        """Return the point of a posterior with these means, little doubt, and wide priors."""
        view, given = self._evidence, enumerate(self._of_means.unpack(factors))
        means = [np.array(x.T if self._turned[at] else x, float, order="C") for at, x in given]
        spreads = [np.full(x.shape, 1e-100) for x in means]
        priors = [np.tile([1.0, 0.0], (len(x), 1)) for x in means]
        noises = [view._level(table)[None] for table in view.tables]
        point = Point([*means, *(np.eye(len(x)) for x in means), *spreads, *priors, *noises])
        for index in sorted(view.order, key=lambda index: not means[index].any()):
            own, units = view.belief(point, index), view.units[index]
            variances = np.mean(own.mean**2 / units, axis=1)
            if not variances.any():  # let its components together be able to explain all the data
                gram = view.local(point, index).gram.diagonal()
                entries = sum(x.counts.sum() for x in view.tables if index in x.layout.sides_of)
                variances = entries / np.where(gram > 0, gram, entries or 1) + (entries == 0)
                variances *= 1e12 if index in view.offsets else 1 / len(gram)
            variances = np.maximum(variances, 1e-3 * variances.max() if own.mean.any() else 0)
            prior = np.c_[variances, np.zeros_like(variances)]
            own = own._replace(prior=prior, spreads=1e-4 * np.outer(variances, units))
            point = view.believing(point, index, own)
        # The noise starts low, so that no weak component is lost before the strong ones are found.
        return (*point.values[: -len(noises)], *(_FIRST_NOISE * x for x in noises))

    def start(self, values: Iterable[Array], random: np.random.Generator) -> Point:
        return Point(values)

    def pack(self, point: Point) -> tuple[Any, ...]:
        return self._factors([x.mean for x in self._reported(point)])

    def _reported(self, point: Point) -> list[Belief]:
        """Return the posteriors with the unneeded components at zero, and the largest first."""
        view = self._evidence
        beliefs = [view.belief(point, index) for index in range(len(view.units))]
        for group in view.groups if view.learns else ():
            for index, belief in _tidied(beliefs, view.units, group).items():
                beliefs[index] = belief
        return beliefs

    def finish(self, result: Any, start: Point, best: Point) -> BayesianResult:
        problem, view = self._of_means, self._evidence
        posterior = {f"noise/{at}": view._noise(best, at) for at in range(len(view.tables))}
        for index, own in enumerate(self._reported(best)):
            flipped = np.array([self._turned[index] != problem._in_columns[index]], np.uint8)
            parts = {
                "turned": flipped,
                "basis": own.basis,
                "spreads": own.spreads,
                "prior": own.prior,
                "units": view.units[index],
            }
            posterior |= {f"{part}/{problem.blocks[index].name}": x for part, x in parts.items()}
        terms = [(name, problem.terms[at].formula) for name, at in problem._tables.items()]
        return BayesianResult(**vars(result), posterior=posterior, terms=terms)

    def factor_labels(self) -> dict[str, Any] | None:
        return self._of_means.factor_labels()

    def on_new_rows(self, result: Result, *, side: int = 0) -> BayesianResult:
        """Infer only the factors along this problem's rows, and take all else from an earlier fit.

        Parameters
        ----------
        result : BayesianResult
            The result of the same model on other rows.
        side : {0, 1}, default=0
            1 takes the first table's columns as the new ones, if its noise is by "term".

        Returns
        -------
        BayesianResult
        """
        problem, view = self._of_means, self._evidence
        if not isinstance(result, BayesianResult) or len(result.terms) != len(view.tables):
            raise ValueError("result must be that of a Bayesian problem with the same terms.")
        saved = result.posterior
        given = {block.name: getattr(result.factors, block.name, None) for block in problem.blocks}
        moving = set()
        for index, axis, _ in Rows(problem, [TermAxis(0, side)]).places:
            fitted = problem._turned(index, getattr(result.factors, problem.blocks[index].name))
            if fitted.shape[axis] > 1:  # beside one new row, an offset seems to run along rows too
                moving.add(index)
                given[problem.blocks[index].name] = np.zeros(problem._shape_of(index))
        point, units = Point(self.unpack(given)), list(view.units)
        for index, block in enumerate(problem.blocks):
            parts = ("basis", "spreads", "prior", "units")
            basis, spreads, prior, units[index] = (saved[f"{x}/{block.name}"] for x in parts)
            if index in moving:
                units[index] = np.full(point[index].shape[1], np.median(units[index]))
                spreads = np.outer(np.linalg.inv(basis) ** 2 @ prior[:, 0], units[index])
            point = view.believing(point, index, Belief(point[index], basis, spreads, prior))
        noises = {
            4 * len(units) + at: np.resize(saved[f"noise/{at}"], (1, table.data.shape[1]))
            for at, table in enumerate(view.tables)
        }
        held = copy.copy(self)
        order = [index for index in view.order if index in moving]
        held._evidence = dataclasses.replace(view, units=units, order=order, learns=False)
        held.unpack = lambda factors: point.replace_many(noises).values  # type: ignore[method-assign]
        has_closed_form = len(order) < 2
        sweeps = 3 if has_closed_form else 100
        found = uninterrupted(solve(held, init=result, max_iter=sweeps, tol=1e-12, progress=False))
        assert isinstance(found, BayesianResult)
        return dataclasses.replace(found, status=Status.CONVERGED) if has_closed_form else found

    def _with_terms(self, terms: Sequence[Any]) -> Self:
        return type(self)(self._of_means._with_terms(terms), self.noise)

    def _predict(self, result: Any, at: Any) -> Any:
        return self._of_means._predict(result, at)

    def _arguments(self) -> dict[str, Any]:
        return {"problem": self._of_means, "noise": self.noise}

    def __repr__(self) -> str:
        return f"Bayesian({self._of_means!r}, noise={self.noise!r})"


def _tidied(
    beliefs: Sequence[Belief], units: Sequence[Array], group: Sequence[Sequence[int]]
) -> dict[int, Belief]:
    """Return the posteriors of one set of components, as `Bayesian._reported` describes them."""
    signals, needed = {}, {}
    for index in (*group[0], *group[1]):
        whole, unsure = (x.diagonal() for x in beliefs[index].sums(units[index]))
        signals[index] = whole - unsure
        needed[index] = signals[index] > _NEEDED * whole
    # A component is used if some factor on each side needs it.
    first, second = (np.any([needed[index] for index in side], axis=0) for side in group)
    used = first & second
    sizes = used * math.prod(sum(signals[index] for index in side) for side in group)
    order = np.argsort(-sizes, kind="stable")
    # The sign is free, so each component's large loadings are made positive.
    skews = sum(np.sum(beliefs[i].mean ** 3 / units[i] ** 1.5, axis=1) for i in group[1])
    signs = np.where(skews < 0, -1, 1)[:, None]
    tidied = {}
    for index in needed:
        own = beliefs[index]
        mean = np.where((used & needed[index])[:, None], signs * own.mean, 0)
        basis = signs * own.basis
        tidied[index] = Belief(mean[order], basis[order], own.spreads, own.prior[order])
    return tidied
