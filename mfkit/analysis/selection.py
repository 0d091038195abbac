"""Choosing ranks and strengths by entries that are held out."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mfkit.analysis.components import of_terms
from mfkit.analysis.holdout import held_out_error, hold_out
from mfkit.analysis.parallel import run_all
from mfkit.analysis.restarting import Restarts as Restarts  # pickles of 0.2 look for it here
from mfkit.analysis.restarting import restarts as restarts
from mfkit.core import Array, OuterLoop, Problem, check_count, check_number, checks_keywords
from mfkit.core.discovery.matching import Trait
from mfkit.core.point import Point
from mfkit.core.run.result import import_pandas, uninterrupted
from mfkit.core.run.solve import as_generator, solve
from mfkit.data import as_data
from mfkit.data.base import Data
from mfkit.problems import Factorization
from mfkit.problems.coupled import CoupledFactorization
from mfkit.problems.terms.fitted import FittedTerm
from mfkit.support.arrays import epsilon
from mfkit.support.errors import Topic, expecting
from mfkit.support.options import check_keywords, check_names


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """What `select` returns.

    Attributes
    ----------
    best : dict
        The choice with the lowest mean loss.
    choices : list of dict
        Every choice of the grid.
    losses : ndarray of shape (choices, repeats)
        The mean loss of a hidden entry.
    """

    best: dict[str, Any]
    choices: list[dict[str, Any]]
    losses: Array

    @property
    def table(self) -> Any:
        """A pandas frame with a row for each choice: its values, "mean" and "standard_error"."""
        pandas = import_pandas("Selection.table")
        losses = pandas.DataFrame(self.losses)
        return pandas.DataFrame(self.choices).assign(
            mean=losses.mean(axis=1), standard_error=losses.sem(axis=1)
        )

    def __repr__(self) -> str:
        return f"<Selection: the best of {len(self.choices)} choices is {self.best}>"


def select(
    build: Callable[..., Problem],
    grid: Any,
    *,
    on: Any = None,
    holdout: float = 0.1,
    repeats: int = 3,
    seed: int | np.random.Generator | None = None,
    n_jobs: int | None = -1,
    **options: Any,
) -> Selection:
    """Choose ranks, strengths or weights by how well a problem predicts hidden entries.

    The same entries are hidden for every choice. They are scored by their own loss and entry
    weights, without the term's overall weight. So a grid must not change those, nor the data.

    Parameters
    ----------
    build : callable
        ``build(**choice)`` returns a problem that is made of terms, or a list of terms.
    grid : dict of lists, or list of those
        The values to try, as for scikit-learn's ``ParameterGrid``.
    on : list, default=None
        The names of the terms or sources in which entries are hidden. None means all with data.
    holdout : float, default=0.1
        The share of the known entries that is hidden.
    repeats : int, default=3
        How many times other entries are hidden.
    seed : int or numpy.random.Generator, default=None
        It decides the hidden entries and the starts.
    n_jobs : int, default=-1
        How many solves run at once. -1 means one for each core.
    **options : dict
        They go to `solve`.

    Returns
    -------
    Selection

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> random = np.random.default_rng(0)
    >>> data = random.normal(size=(40, 2)) @ random.normal(size=(2, 30))
    >>> data += 0.3 * random.normal(size=data.shape)
    >>> def build(rank):
    ...     return mfkit.Factorization(data, rank, left=mfkit.L2(0.5), right=mfkit.L2(0.5))
    >>> mfkit.select(build, {"rank": [1, 2, 4]}, seed=0).best
    {'rank': 2}
    """
    from sklearn.model_selection import ParameterGrid

    if not callable(build):
        raise TypeError(
            f"build must be a function that returns a problem, not {type(build).__name__}."
        )
    if not (choices := list(ParameterGrid(grid))):
        raise ValueError("grid is empty.")
    for name in {name for choice in choices for name in choice}:
        check_keywords("build", build, [name])
    problems: list[Any] = []
    for choice in choices:
        with (
            expecting(Topic.ANY) if problems else nullcontext()
        ):  # the first has given the warnings
            problem: Any = build(**choice)
            problems.append(CoupledFactorization(problem) if isinstance(problem, list) else problem)
    losses = _held_out(problems, on, holdout, repeats, seed, n_jobs, options, mean_loss)
    means = np.nan_to_num(losses.mean(axis=1), nan=np.inf)
    return Selection(choices[int(np.argmin(means))], choices, losses)


def mean_loss(hidden: Sequence[FittedTerm], point: Point) -> float:
    """Return the mean loss over the known entries of some terms, without the terms' own weights."""
    count = sum(int(term.fit.data.known_counts(0).sum()) for term in hidden)
    if not count:
        raise ValueError("the data has too few known entries for any to be hidden.")
    return sum(term.measure(point).objective for term in hidden) / count


def _held_out(
    problems: Sequence[Any],
    on: Any,
    share: float,
    repeats: int,
    seed: Any,
    n_jobs: int | None,
    options: dict[str, Any],
    score: Callable[[Sequence[FittedTerm], Point], float],
) -> Array:
    """Solve each problem without some entries, and return their `score`, for each repeat."""
    check_number("holdout", share, 0, 1, "()")
    plain = [of_terms("select", getattr(each, "_of_means", each)) for each in problems]
    names = (
        list(plain[0]._tables)
        if on is None
        else list(on)
        if isinstance(on, list | tuple | set)
        else [on]
    )
    for problem in plain:
        check_names("on", names or [on], problem._tables)
    tables = [[problem.terms[problem._tables[name]] for name in names] for problem in plain]
    for name, (first, *others) in zip(names, zip(*tables, strict=True), strict=True):
        if not all(first.is_scored_like(other) for other in others):
            raise ValueError(
                f"the grid changes the data, the loss or the entry weights of the term {name!r}, "
                "so the choices' losses cannot be compared. Leave that term out, with on=."
            )

    def run(at: int, splits: list[tuple[Data, Data]], seed: int, **options: Any) -> float:
        terms = list(plain[at].terms)
        for name, term, (seen, _) in zip(names, tables[at], splits, strict=True):
            terms[plain[at]._tables[name]] = term.with_data(seen)
        result = uninterrupted(solve(problems[at]._with_terms(terms), seed=seed, **options))
        hidden = [term.with_data(x) for term, (_, x) in zip(tables[at], splits, strict=True)]
        return score(hidden, plain[at].as_point(result.factors))

    random, jobs, in_pairs = as_generator(seed), [], Trait.COUPLING in plain[0].traits
    for _ in range(check_count("repeats", repeats)):
        splits = [hold_out(term.fit.data, share, random, in_pairs=in_pairs) for term in tables[0]]
        start = int(random.integers(2**63))
        jobs += [partial(run, at, splits, start) for at in range(len(problems))]
    with expecting(Topic.EMPTY_LINES | Topic.VANISHED_COMPONENTS | Topic.UNITS):
        scores, interrupted = run_all(jobs, n_jobs, options)
    if interrupted:
        raise KeyboardInterrupt
    return np.reshape(scores, (repeats, -1)).T


@dataclass(frozen=True, eq=False)
class RankSelection:
    """What `select_rank` returns.

    Attributes
    ----------
    rank : int
        The chosen rank.
    ranks : ndarray of shape (n_ranks,)
        The ranks that were tried, in rising order.
    errors : ndarray of shape (n_ranks, repeats)
        The relative error on the hidden entries, for each rank and round.
    """

    rank: int
    ranks: Array
    errors: Array


@checks_keywords
def select_rank(
    data: Any,
    ranks: Iterable[int],
    *,
    left: Any = None,
    right: Any = None,
    loss: Any = "squared",
    solver: OuterLoop | str = "auto",
    holdout: float = 0.1,
    repeats: int = 3,
    seed: int | np.random.Generator | None = None,
    max_iter: int = 200,
    weights: Any = None,
    n_jobs: int | None = -1,
) -> RankSelection:
    """Choose the rank of a `Factorization` by how well it predicts entries that it has not seen.

    The choice is the lowest rank whose mean error is within 0.1% of the best, or differs from it
    only by rounding.

    Parameters
    ----------
    data : matrix of shape (m, n)
        In any form that `Factorization` takes.
    ranks : iterable of int
        The ranks to try, such as ``range(1, 11)``.
    left, right : Regularizer or str, default=None
        The regularizer of that factor. None leaves it free.
    loss : str, Loss or callable, default="squared"
        The loss that is fitted, as for `Factorization`.
    solver : str or OuterLoop, default="auto"
        As for `solve`.
    holdout : float, default=0.1
        The share of the known entries that each round hides.
    repeats : int, default=3
        The number of rounds. Each hides other entries, and fits every rank.
    seed : int or numpy.random.Generator, default=None
        Decides the hidden entries and the starts. None takes a fresh seed.
    max_iter : int, default=200
        The most iterations of each fit.
    weights : array-like, default=None
        As in `Factorization`. They weigh the hidden entries' errors too.
    n_jobs : int, default=-1
        How many solves run at once. -1 means one for each core.

    Returns
    -------
    RankSelection
        The chosen `rank`, and the `errors` of all `ranks`. `mfkit.plot.rank_curve` draws it.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> random = np.random.default_rng(0)
    >>> data = random.normal(size=(30, 2)) @ random.normal(size=(2, 20))
    >>> mfkit.select_rank(data, [1, 2, 3], repeats=1, seed=0).rank
    2
    """
    if not isinstance(ranks, Iterable) or not (
        tried := sorted({check_count("rank", r) for r in ranks})
    ):
        raise ValueError(f"ranks must list the ranks to try, such as range(1, 11), not {ranks!r}.")
    whole, sides = as_data(data, tried[-1], weights), {"left": left, "right": right}
    problems = [Factorization(whole, rank, loss=loss, **sides) for rank in tried]

    def error(hidden: Sequence[FittedTerm], point: Point) -> float:
        return held_out_error(hidden[0].fit.data, (point[0].T, point[1]), hidden[0].fit.loss)

    options = {"solver": solver, "max_iter": max_iter, "tol": 1e-4}
    errors = _held_out(problems, None, holdout, repeats, seed, n_jobs, options, error)
    means = errors.mean(axis=1)
    # Errors at the level of the solver's tolerance, or of rounding, say nothing about the rank.
    good = means <= 1.001 * means.min() + max(1e-6, epsilon(whole.dtype) ** 0.5)
    return RankSelection(tried[int(np.argmax(good))], np.array(tried), errors)
