"""Intervals for the factors, from refits to rows that are drawn with replacement."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mfkit.analysis.components import Freedom, of_terms
from mfkit.analysis.parallel import run_all
from mfkit.core.run.refit import refit
from mfkit.core.run.result import Result, uninterrupted
from mfkit.core.run.solve import as_generator, solve
from mfkit.problems.terms.rows import Rows, resampled
from mfkit.support.arrays import Array
from mfkit.support.errors import ConflictError, Topic, expecting
from mfkit.support.options import check_choice, check_count, check_number

# A refit has found a component if one of its own has at least this cosine with it.
_FOUND = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """What `bootstrap` returns.

    Attributes
    ----------
    samples : list of named tuples
        The factors of each refit, in the order, signs and scale of the result.
    matched : ndarray
        For each component, the share of the refits that found it, with a cosine of at least 0.9.
        The intervals of a component that is often lost are wide, and mean little.
    """

    samples: list[Any]
    matched: Array

    def interval(self, name: str, level: float = 0.9) -> tuple[Any, Any]:
        """Return the percentile interval of each entry of a factor.

        Parameters
        ----------
        name : str
            The factor's name in ``result.factors``.
        level : float, default=0.9
            The share of the refits that lie within an interval.

        Returns
        -------
        low, high : ndarray
            Of that factor's shape. For a factor that is a list, each is a list.
        """
        check_choice("factor", name, self.samples[0]._fields)
        tail = (1 - check_number("level", level, 0, 1, "()")) / 2
        values = [getattr(factors, name) for factors in self.samples]
        if not isinstance(values[0], list):
            low, high = np.quantile(values, [tail, 1 - tail], axis=0)
            return low, high
        ends = [np.quantile(each, [tail, 1 - tail], axis=0) for each in zip(*values, strict=True)]
        return [each[0] for each in ends], [each[1] for each in ends]

    def __repr__(self) -> str:
        return f"<Bootstrap: {len(self.samples)} refits; matched {self.matched.round(2)}>"


def bootstrap(
    problem: Any,
    result: Result,
    *,
    count: int = 100,
    block: int = 1,
    seed: int | np.random.Generator | None = None,
    n_jobs: int | None = -1,
    **options: Any,
) -> Bootstrap:
    """Refit a problem to resampled rows, to see how far the factors depend on the sample.

    Weights and covariates go with their rows. Each refit starts from `result`, and its components
    are matched to those. Factors along the rows are then refitted on the original rows. The
    intervals omit the bias of the model, the other solutions that fit equally well, and, for a
    factor along the rows, each row's own noise.

    Parameters
    ----------
    problem : Problem
        Any problem that is made of terms, and does not tie its rows together.
    result : Result
        Its solution.
    count : int, default=100
        The number of refits.
    block : int, default=1
        Rows are drawn in runs of this length, which suits a series in time.
    seed : int or numpy.random.Generator, default=None
        The same seed gives the same intervals.
    n_jobs : int, default=-1
        How many refits run at once. -1 means one for each core.
    **options : dict
        They go to `solve`.

    Returns
    -------
    Bootstrap

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> random = np.random.default_rng(0)
    >>> data = np.outer(random.random(50), [1, 2, 3]) + 0.01 * random.random((50, 3))
    >>> problem = mfkit.Factorization(data, 1, left="nonnegative", right="nonnegative")
    >>> refits = mfkit.bootstrap(problem, mfkit.solve(problem, seed=0), count=20, seed=0)
    >>> low, high = refits.interval("right")
    >>> bool((low < high).all()), refits.matched
    (True, array([1.]))
    """
    problem = of_terms("bootstrap", problem)
    point, axes = problem._point_of(result), Rows.each(problem)
    if tie := next(filter(None, (rows.tie() for rows in axes)), ""):
        raise ConflictError(f"{tie} ties the rows together, so they cannot be resampled.")
    if not all(term.fit.data.local for term in problem.terms):
        raise ConflictError("bootstrap needs the data in memory, but it is on Dask.")
    if check_count("block", block) >= (fewest := min(rows.count for rows in axes)):
        raise ValueError(f"block must be less than the {fewest} rows, not {block}.")
    along = {place.index for rows in axes for place in rows.places}
    moving = [index for index in sorted(along) if not problem.blocks[index].fixed]
    freedoms = [Freedom(problem, group, point) for group in problem.components]

    def run(random: np.random.Generator, **options: Any) -> tuple[Any, Array]:
        draws = [(rows, _draw(rows.count, block, random)) for rows in axes]
        sample, start = resampled(problem, draws), point
        for rows, positions in draws:
            start = rows.taken(start, positions)
        found = uninterrupted(solve(sample, init=sample.pack(start), seed=random, **options))
        new, cosines = sample.as_point(found.factors), [np.empty(0)]
        for each in freedoms:
            sides = [any(place.index in along for place in side) for side in each.group.sides]
            new, own = each.on(sample).matched(new, point, int(np.argmax(sides)))
            cosines.append(own)
        new = new.replace_many({index: point[index] for index in along})
        new = refit(problem, new, moving=moving, tol=1e-7).point if moving else new
        return problem.pack(new), np.concatenate(cosines)

    seeds = as_generator(seed).integers(2**63, size=check_count("count", count, 2))
    with expecting(Topic.ANY):  # the fit itself has given these warnings
        runs, interrupted = run_all([partial(run, as_generator(x)) for x in seeds], n_jobs, options)
    if interrupted:
        raise KeyboardInterrupt
    samples, cosines = zip(*runs, strict=True)
    return Bootstrap(list(samples), np.mean(np.array(cosines) >= _FOUND, axis=0))


def _draw(count: int, block: int, random: np.random.Generator) -> Array:
    """Draw runs of consecutive rows. They wrap around, so that every row is equally likely."""
    firsts = random.integers(count, size=-(-count // block))
    return np.asarray((firsts[:, None] + np.arange(block)).ravel()[:count] % count)
