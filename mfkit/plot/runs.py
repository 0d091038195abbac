"""Pictures of runs: how they converge, compare and agree, and which of them to choose."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mfkit.analysis.comparing import Comparison
from mfkit.analysis.restarting import Restarts
from mfkit.analysis.selection import RankSelection, Selection
from mfkit.core import check_choice
from mfkit.core.run.result import Result
from mfkit.plot.figures import WIDTH, axes_for, panels, plt, solver_colours


class _Plain(plt.matplotlib.ticker.LogFormatter):  # type: ignore[misc]
    """Labels the same ticks of a log scale as usual, but writes 0.3 for 3×10⁻¹."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def convergence(
    results: Result | Mapping[str, Result],
    *,
    y: str = "relative_error",
    x: str = "time",
    ax: Any = None,
    title: str | None = None,
) -> Any:
    """Draw how the error or the objective of some runs fell.

    Parameters
    ----------
    results : Result, or dict of str to Result
        The runs. The keys name them in the legend.
    y : {"relative_error", "objective"}, default="relative_error"
        What to draw. If any run has no relative error, the objective is drawn.
    x : {"time", "iteration"}, default="time"
        What to draw it against.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.
    title : str, default=None
        None keeps the title of `ax`, or else gives a general one.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.random.default_rng(0).random((20, 12)), 3)
    >>> runs = {name: mfkit.solve(problem, name, seed=0, max_iter=9) for name in ["auto", "palm"]}
    >>> len(mfkit.plot.convergence(runs, x="iteration").axes[0].lines)
    2
    """
    check_choice("y", y, ["relative_error", "objective"])
    check_choice("x", x, ["time", "iteration"])
    named = results if isinstance(results, Mapping) else {"": results}
    if not named or not all(isinstance(result, Result) for result in named.values()):
        raise TypeError("results must be a Result, or a dict of them. An estimator's is result_.")
    if any(math.isnan(result.relative_error) for result in named.values()):
        y = "objective"  # a custom problem has no data to measure an error against
    ax = axes_for(ax, title, "Convergence")
    curves = {name: getattr(result.history, y) for name, result in named.items()}
    for name, curve in curves.items():
        places = named[name].history.time if x == "time" else range(len(curve))
        ax.plot(places, curve, label=name, color=solver_colours(named)[name])
    if min(curve.min() for curve in curves.values()) >= 0:
        ax.set_yscale("log")
        for formatter in (ax.yaxis.set_major_formatter, ax.yaxis.set_minor_formatter):
            formatter(_Plain())
    ax.set(xlabel="seconds" if x == "time" else x, ylabel=y.replace("_", " "))
    if any(named):
        ax.legend()
    return ax.figure


def rank_curve(selection: RankSelection, *, ax: Any = None, title: str | None = None) -> Any:
    """Draw the held-out error of each rank that `select_rank` tried, and mark its choice.

    Parameters
    ----------
    selection : RankSelection
        What `select_rank` returned.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.
    title : str, default=None
        None keeps the title of `ax`, or else gives a general one.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> data = np.add.outer(np.arange(20.0), np.arange(12.0))  # of rank 2
    >>> figure = mfkit.plot.rank_curve(mfkit.select_rank(data, [1, 2], repeats=1, seed=0))
    >>> figure.axes[0].lines[-1].get_label()
    'chosen: rank 2'
    """
    if not isinstance(selection, RankSelection):
        raise TypeError(f"selection must be what select_rank returns, not {selection!r}.")
    ax = axes_for(ax, title, "The rank that predicts hidden entries best")
    ranks, errors = selection.ranks, selection.errors
    low, high = errors.min(axis=1), errors.max(axis=1)
    ax.fill_between(ranks, low, high, alpha=0.25, label="range over the repeats")
    ax.plot(ranks, errors.mean(axis=1), "o-", label="mean")
    if errors.max() > 10 * errors.min() > 0:  # an overfitted rank would hide the minimum
        ax.set_yscale("log")
    ax.axvline(selection.rank, color="C3", ls="--", label=f"chosen: rank {selection.rank}")
    ax.set(xlabel="rank", ylabel="relative error on held-out entries")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax.figure


def selection_curve(
    selection: Selection, *, x: str | None = None, ax: Any = None, title: str | None = None
) -> Any:
    """Draw the held-out loss of each choice that `select` tried, and mark the best.

    Parameters
    ----------
    selection : Selection
        What `select` returned. The bars are standard errors.
    x : str, default=None
        The parameter on the horizontal axis. None takes the one with the most values. Each
        combination of the others is a curve.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.
    title : str, default=None
        None keeps the title of `ax`, or else gives a general one.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> data = np.add.outer(np.arange(20.0), np.arange(12.0))
    >>> found = mfkit.select(lambda rank: mfkit.Factorization(data, rank), {"rank": [1, 2]}, seed=0)
    >>> mfkit.plot.selection_curve(found).axes[0].lines[-1].get_label()
    'best: rank=2'
    """
    if not isinstance(selection, Selection):
        raise TypeError(f"selection must be what select returns, not {selection!r}.")
    choices, table = selection.choices, selection.table
    counts = {name: len({repr(each.get(name)) for each in choices}) for name in table.columns[:-2]}
    check_choice("x", x := x or max(counts, key=counts.__getitem__), counts)
    numeric = table[x].dtype.kind in "iuf"
    places = table[x] if numeric else table[x].astype(str)

    def text(choice: Mapping[str, Any]) -> str:
        return ", ".join(f"{name}={value}" for name, value in choice.items())

    ax = axes_for(ax, title, "The choice that predicts hidden entries best")
    others = [text({k: value for k, value in each.items() if k != x}) for each in choices]
    for label, own in table.groupby(np.array(others), sort=False):
        own = own.sort_values(x) if numeric else own
        ax.errorbar(places[own.index], own["mean"], own["standard_error"], marker="o", label=label)
    best, label = table["mean"].idxmin(), f"best: {text(selection.best)}"
    ax.plot(places[best], table["mean"][best], "o", ms=14, mfc="none", c="black", label=label)
    if numeric and places.max() > 50 * places.min() > 0:
        ax.set_xscale("log")
    elif table[x].dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    if table["mean"].max() > 10 * table["mean"].min() > 0:
        ax.set_yscale("log")
    ax.set(xlabel=x, ylabel="mean loss of held-out entries")
    ax.legend()
    return ax.figure


def stability_curve(runs: Iterable[Restarts], *, ax: Any = None, title: str | None = None) -> Any:
    """Draw the stability and the objective of `restarts` against the rank.

    A good rank is the largest at which all components are still stable.

    Parameters
    ----------
    runs : list or dict of Restarts
        What `restarts` returned, for each rank.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.
    title : str, default=None
        None keeps the title of `ax`, or else gives a general one.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> data = np.random.default_rng(0).random((20, 12))
    >>> runs = [mfkit.restarts(mfkit.Factorization(data, rank), 2, seed=0) for rank in (1, 2)]
    >>> mfkit.plot.stability_curve(runs).axes[0].lines[0].get_xdata().tolist()
    [1, 2]
    """
    given = runs.values() if isinstance(runs, Mapping) else runs
    listed = list(given) if isinstance(given, Iterable) else []
    if not listed or not all(isinstance(each, Restarts) for each in listed):
        raise TypeError("runs must be a list of what restarts returns, one for each rank.")
    listed.sort(key=lambda each: len(each.stability))
    ax, ranks = axes_for(ax, title, "Stability and fit"), [len(each.stability) for each in listed]
    ax.plot(ranks, [each.stability.mean() for each in listed], "o-", label="mean stability")
    ax.plot(ranks, [each.stability.min() for each in listed], "v--C0", label="least stability")
    ax.set(xlabel="rank", ylabel="stability (cosine between runs)")
    ax.locator_params(axis="x", integer=True)
    twin = ax.twinx()
    twin.plot(ranks, [each.best.objective for each in listed], "s-C3", label="objective")
    twin.set_ylabel("objective of the best run", color="C3")
    twin.legend(handles=[*ax.lines, *twin.lines], loc="lower left")
    return ax.figure


def gaps(comparison: Comparison, *, floor: float = 1e-6) -> Any:
    """Draw each solver's gap to the best objective against time, with a panel for each problem.

    Parameters
    ----------
    comparison : Comparison
        What `compare` returned. A curve is the median over the seeds, and its band their range.
    floor : float, default=1e-6
        The smallest gap to show.

    Returns
    -------
    matplotlib.figure.Figure
        Its `axes` are the panels, in order.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problems = {"noise": mfkit.Factorization(np.random.default_rng(0).random((20, 12)), 3)}
    >>> race = mfkit.compare(problems, {"auto": "auto", "palm": "palm"}, seeds=1, max_iter=9)
    >>> [line.get_label() for line in mfkit.plot.gaps(race).axes[0].lines]
    ['auto', 'palm']
    """
    runs, colours = comparison.gaps(), solver_colours(comparison.solvers)
    columns = min(len(names := comparison.problems), 3)
    size = max(4.2 * columns, WIDTH), 0.5 + 3.6 * math.ceil(len(names) / columns)
    figure, axes = panels(list(map(str, names)), columns, size, layout="constrained")
    lines = {}
    for (problem, solver), own in runs.groupby(["problem", "solver"], sort=False):
        moments = runs["time"][(runs["problem"] == problem) & (runs["time"] > 0)]
        times = np.geomspace(moments.min(), moments.max(), 200)
        curves = [
            run["gap"].to_numpy()[np.searchsorted(run["time"], times, "right") - 1]
            for _, run in own.groupby("seed")
        ]
        low, middle, high = np.quantile(np.maximum(curves, floor / 2), [0, 0.5, 1], axis=0)
        ax = axes[names.index(problem)]
        ax.fill_between(times, low, high, color=colours[solver], alpha=0.15, lw=0)
        (lines[solver],) = ax.plot(times, middle, color=colours[solver], label=solver)
        ax.set(xscale="log", yscale="log", xlabel="seconds", ylabel="gap", ylim=(floor, 1.5))
    figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=5)
    return figure


def performance_profile(
    comparison: Comparison, *, gap: float = 0.01, ax: Any = None, title: str | None = None
) -> Any:
    """Draw the share of runs in which each solver is within a factor of the fastest one.

    Parameters
    ----------
    comparison : Comparison
        What `compare` returned. A run that is refused, fails or falls short is never within.
    gap : float, default=0.01
        The gap at which a run counts as done.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.
    title : str, default=None
        None keeps the title of `ax`, or else gives a general one.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problems = {"noise": mfkit.Factorization(np.random.default_rng(0).random((20, 12)), 3)}
    >>> race = mfkit.compare(problems, {"auto": "auto", "palm": "palm"}, seeds=1, max_iter=9)
    >>> [line.get_label() for line in mfkit.plot.performance_profile(race).axes[0].lines]
    ['auto', 'palm']
    """
    times = comparison.times(gap).unstack("solver").reindex(columns=comparison.solvers)
    ratios = times.div(times.min(axis=1), axis=0).fillna(np.inf)
    ends = np.append(np.unique(ratios.to_numpy()[np.isfinite(ratios.to_numpy())]), 1.0)
    factors = np.append(np.sort(ends), 2 * ends.max())
    ax = axes_for(ax, title, f"Performance profile at a gap of {gap:g}")
    for solver in comparison.solvers:
        within = (ratios[solver].to_numpy() <= factors[:, None]).mean(axis=1)
        colour = solver_colours(comparison.solvers)[solver]
        ax.step(factors, within, where="post", color=colour, label=solver)
    ax.set(xscale="log", xlabel="time, as a multiple of the fastest solver's", ylim=(-0.03, 1.03))
    ax.set_ylabel("share of problems and seeds")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return ax.figure
