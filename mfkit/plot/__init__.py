"""Pictures of results. Each function returns its figure, and needs the `plot` extra."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import scipy.sparse

from mfkit.analysis.selection import RankSelection, Restarts
from mfkit.core import Array, check_choice, check_count
from mfkit.core.run.result import Result
from mfkit.data import as_data, as_dense
from mfkit.estimators.features import feature_labels

try:
    import matplotlib.pyplot as plt
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("mfkit.plot needs matplotlib: pip install 'mfkit[plot]'.") from error

__all__ = ["bars", "convergence", "images", "rank_curve", "similarity", "stability_curve"]

# Every figure is at least this many inches wide, which makes 1050 pixels.
_WIDTH, _DPI = 7.0, 150
# A larger similarity matrix is averaged down to this many pixels a side.
_PIXELS = 600


def _axes(ax: Any, title: str | None, default_title: str, height: float = 4.5) -> Any:
    """Return `ax` or new axes, with a title. One that `ax` already has beats the default."""
    if ax is None:
        ax = plt.subplots(figsize=(_WIDTH, height), dpi=_DPI, layout="constrained")[1]
    ax.set_title((ax.get_title() or default_title) if title is None else title)
    return ax


def _components(given: Any) -> Array:
    if isinstance(given, Result):
        given = getattr(given.factors, "right", given.factors[0])
    for attribute in ("components_", "shared_components_"):
        given = getattr(given, attribute, given)
    return as_dense("components", given, np.dtype(float))


def _titles(titles: Iterable[Any] | None, count: int) -> list[str]:
    if titles is None:
        return [f"component {k}" for k in range(count)]
    if isinstance(titles, str) or len(texts := [str(title) for title in titles]) != count:
        raise ValueError(f"titles must have one entry for each of {count} components.")
    return texts


def _panels(
    titles: Sequence[str], columns: int, size: tuple[float, float], **options: Any
) -> tuple[Any, list[Any]]:
    """Return a figure of `size` inches, and its axes, one for each title."""
    rows = math.ceil(len(titles) / columns)
    figure, grid = plt.subplots(rows, columns, figsize=size, dpi=_DPI, squeeze=False, **options)
    for spare in grid.flat[len(titles) :]:
        spare.remove()
    for ax, title in zip(figure.axes, titles, strict=True):
        ax.set_title(title, fontsize="medium", pad=4)
    return figure, list(figure.axes)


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
    ax = _axes(ax, title, "Convergence")
    curves = {name: getattr(result.history, y) for name, result in named.items()}
    for name, curve in curves.items():
        ax.plot(named[name].history.time if x == "time" else range(len(curve)), curve, label=name)
    if min(curve.min() for curve in curves.values()) >= 0:
        ax.set_yscale("log")
    ax.set(xlabel="seconds" if x == "time" else x, ylabel=y.replace("_", " "))
    if any(named):
        ax.legend()
    return ax.figure


def images(
    components: Any,
    shape: tuple[int, int],
    *,
    order: Literal["C", "F"] = "C",
    columns: int = 8,
    titles: Iterable[Any] | None = None,
    scale: Literal["own", "shared"] = "own",
    label: str = "value",
    cmap: Any = None,
) -> Any:
    """Draw each component as an image, with one colour bar for all.

    Parameters
    ----------
    components : matrix of shape (rank, n), fitted estimator or Result
        A matrix has a component in each row. A result gives its factor `right`, or else its first.
    shape : (int, int)
        The height and width of an image. Their product must be n.
    order : {"C", "F"}, default="C"
        "F" is for images that were flattened column by column.
    columns : int, default=8
        The most images in one row of the figure.
    titles : sequence of str, default=None
        One for each image. None numbers the components.
    scale : {"own", "shared"}, default="own"
        With "own", the colours of each image run up to its own largest magnitude. With "shared",
        a colour means the same value in all images.
    label : str, default="value"
        What the colour bar calls the values, such as "abundance".
    cmap : str or Colormap, default=None
        None is white to black, or blue to red if any value is negative.

    Returns
    -------
    matplotlib.figure.Figure
        Its `axes` are the images, in order.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> figure = mfkit.plot.images(np.eye(2, 12), (3, 4), titles=["soil", "water"])
    >>> [ax.get_title() for ax in figure.axes]
    ['soil', 'water']
    """
    rows = _components(components)
    if math.prod(shape) != rows.shape[1]:
        raise ValueError(f"components have {rows.shape[1]} entries, so they are no {shape} images.")
    check_choice("scale", scale, ["own", "shared"])
    columns = min(check_count("columns", columns), len(rows))
    figure, axes, bar = _image_grid(_titles(titles, len(rows)), columns, shape[0] / shape[1])
    low = -1 if rows.min() < 0 else 0
    cmap = cmap or ("RdBu_r" if low else "gray_r")
    largest = np.abs(rows).max() or 1.0
    for ax, row in zip(axes, rows, strict=True):
        top = largest if scale == "shared" else np.abs(row).max() or 1.0
        ax.imshow(row.reshape(shape, order=order), cmap=cmap, vmin=low * top, vmax=top)
        ax.set(xticks=[], yticks=[])
    top, label = (largest, label) if scale == "shared" else (1, f"{label} ÷ the\nimage's largest")
    figure.colorbar(ScalarMappable(Normalize(low * top, top), cmap), cax=bar, label=label)
    return figure


def _image_grid(titles: Sequence[str], columns: int, aspect: float) -> tuple[Any, list[Any], Any]:
    """Return a figure, its panels, and the axes of a colour bar to their right."""
    gap, heading, margin = 0.1, 0.3, 1.3  # in inches, as are all lengths here
    rows = math.ceil(len(titles) / columns)
    width = max(((_WIDTH if columns < 3 else 10) - margin) / columns - gap, 1.15)
    height = min(max(width * aspect, 1.2 / rows), 5.0)
    across, down = columns * (width + gap) + margin, rows * (height + heading) + gap
    spacing = {"left": gap / across, "right": 1 - margin / across, "wspace": gap / width}
    spacing |= {"bottom": gap / down, "top": 1 - heading / down, "hspace": heading / height}
    figure, axes = _panels(titles, columns, (across, down), gridspec_kw=spacing, layout="none")
    length = min(down - gap - heading, 3.5) / down
    place = 1 - (margin - 0.15) / across, spacing["top"] - length, 0.15 / across, length
    # An inset is not among the figure's `axes`, so that list holds just the images.
    return figure, axes, axes[0].inset_axes(place, transform=figure.transFigure)


def bars(
    components: Any,
    names: Sequence[Any] | None = None,
    *,
    top: int | None = None,
    titles: Iterable[Any] | None = None,
    label: str = "weight",
) -> Any:
    """Draw each component as a bar chart of its features.

    Parameters
    ----------
    components : matrix of shape (rank, n), fitted estimator or Result
        As for `images`.
    names : sequence of length n, default=None
        The features' names. None takes those that the estimator or the result knows from the
        data's labels, or else numbers the features.
    top : int, default=None
        Show only this many features of each component, those of the largest magnitude. None shows
        all features, in their order.
    titles : sequence of str, default=None
        One for each chart. None numbers the components.
    label : str, default="weight"
        What the axis calls the bars' lengths.

    Returns
    -------
    matplotlib.figure.Figure
        Its `axes` are the charts, in order.

    Examples
    --------
    >>> import mfkit
    >>> figure = mfkit.plot.bars([[0.1, 0.7, 0.2]], ["cat", "dog", "eel"], top=2)
    >>> [name.get_text() for name in figure.axes[0].get_yticklabels()]
    ['eel', 'dog']
    """
    rows = _components(components)
    given = (_known_names(components) or range(rows.shape[1])) if names is None else names
    names, headings = [str(name) for name in given], _titles(titles, len(rows))
    if len(names) != rows.shape[1]:
        raise ValueError(f"names must have one entry for each of {rows.shape[1]} features.")
    if top is None:
        figure, axes = _panels(headings, 1, (10, 0.9 + 1.4 * len(rows)), layout="constrained")
        for k, (ax, row) in enumerate(zip(axes, rows, strict=True)):
            ax.bar(range(len(row)), row, color=f"C{k}")
            ax.set(ylabel=label, xticks=[], xlim=(-1, len(row)))
        ticks = range(0, len(names), math.ceil(len(names) / 48))
        axes[-1].set_xticks(ticks, [names[j] for j in ticks], rotation=90, fontsize="small")
        axes[-1].set_xlabel("feature")
        return figure
    columns, height = min(len(rows), 5), 1.1 + 0.2 * min(check_count("top", top), len(names))
    size = max(2.4 * columns, _WIDTH), height * math.ceil(len(rows) / columns)
    figure, axes = _panels(headings, columns, size, layout="constrained")
    for k, (ax, row) in enumerate(zip(axes, rows, strict=True)):
        best = np.argsort(-np.abs(row))[:top][::-1]
        ax.barh(range(len(best)), row[best], tick_label=[names[j] for j in best], color=f"C{k}")
        ax.set_xlabel(label)
    return figure


def _known_names(components: Any) -> Any:
    """Return the labels of the columns of `_components`, or None."""
    if isinstance(components, Result):
        return (components.labels or {}).get("right", (None, None))[1]
    return feature_labels(components) or list(getattr(components, "columns", ()))


def similarity(affinity: Any, labels: Any, *, ax: Any = None, title: str | None = None) -> Any:
    """Draw a similarity matrix with its nodes ordered by cluster, and outline each cluster.

    Parameters
    ----------
    affinity : dense or sparse matrix of shape (n, n)
        The similarities. Beyond 600 nodes, each pixel is the mean of several.
    labels : array-like of shape (n,)
        Each node's cluster.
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
    >>> import mfkit
    >>> figure = mfkit.plot.similarity([[1, 0, 1], [0, 1, 0], [1, 0, 1]], ["a", "b", "a"])
    >>> len(figure.axes[0].patches)  # an outline for each cluster
    2
    """
    matrix, labels = as_data(affinity, 0, name="affinity").matrix, np.asarray(labels)
    size = matrix.shape[0]
    if matrix.shape != (size, size) or labels.shape != (size,):
        raise ValueError(f"affinity {matrix.shape} must be square, with a label for each row.")
    ax = _axes(ax, title, "Similarity within and between clusters", height=6)
    pixels = np.argsort(np.argsort(labels, kind="stable")) * min(size, _PIXELS) // size
    pooling = scipy.sparse.csr_array((1 / np.bincount(pixels)[pixels], (pixels, np.arange(size))))
    picture = pooling @ matrix @ pooling.T
    picture = picture.toarray() if scipy.sparse.issparse(picture) else picture
    top = np.quantile(picture[picture > 0], 0.75) if picture.max() > 0 else 1.0
    shown = ax.imshow(picture, cmap="gray_r", vmax=top, extent=(0, size, size, 0))
    counts = np.unique(labels, return_counts=True)[1]
    for stop, count in zip(counts.cumsum(), counts, strict=True):
        ax.add_patch(plt.Rectangle((stop - count,) * 2, count, count, fill=False, ec="C3", lw=0.7))
    ax.set(xlabel="nodes, by cluster", ylabel="nodes, by cluster")
    ax.figure.colorbar(shown, ax=ax, extend="max", label="similarity", shrink=0.8)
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
    ax = _axes(ax, title, "The rank that predicts hidden entries best")
    ranks, errors = selection.ranks, selection.errors
    low, high = errors.min(axis=1), errors.max(axis=1)
    ax.fill_between(ranks, low, high, alpha=0.25, label="range over the repeats")
    ax.plot(ranks, errors.mean(axis=1), "o-", label="mean")
    if errors.max() > 10 * errors.min() > 0:  # an overfitted rank would hide the minimum
        ax.set_yscale("log")
    ax.axvline(selection.rank, color="C3", ls="--", label=f"chosen: rank {selection.rank}")
    ax.set(xlabel="rank", ylabel="relative error on held-out entries")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax.figure


def stability_curve(runs: Iterable[Restarts], *, ax: Any = None, title: str | None = None) -> Any:
    """Draw the stability and the error of `restarts` against the rank.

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
    ax, ranks = _axes(ax, title, "Stability and error"), [len(each.stability) for each in listed]
    ax.plot(ranks, [each.stability.mean() for each in listed], "o-", label="mean stability")
    ax.plot(ranks, [each.stability.min() for each in listed], "v--C0", label="least stability")
    ax.set(xlabel="rank", ylabel="stability (cosine between runs)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    twin = ax.twinx()
    twin.plot(ranks, [each.best.relative_error for each in listed], "s-C3", label="error")
    twin.set_ylabel("relative error of the best run", color="C3")
    twin.legend(handles=[*ax.lines, *twin.lines], loc="lower left")
    return ax.figure
