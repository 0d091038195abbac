"""Pictures of what a fit has found."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import scipy.sparse

from mfkit.analysis.resampling import Bootstrap
from mfkit.core import Array, check_choice, check_count
from mfkit.core.run.result import Result
from mfkit.data import as_data, as_dense
from mfkit.estimators.features import feature_labels
from mfkit.plot.figures import WIDTH, axes_for, component_titles, panels, plt

# A larger similarity matrix is averaged down to this many pixels a side.
_PIXELS = 600


def _rank(factors: Any) -> int:
    """Return the smallest size that two factors share. Only that of an offset, 1, comes last."""
    sizes = [n for x in factors if not isinstance(x, list) for n in set(x.shape)]
    return int(min(sizes, key=lambda n: (sizes.count(n) < 2, n == 1, n)))


def _chosen(factors: Any, factor: str | None) -> tuple[str, bool]:
    """Return the name of the factor to draw, and whether its components are its columns."""
    named, rank = factors._asdict(), _rank(factors)
    if factor is None:
        shapes = {name: x.shape for name, x in named.items() if not isinstance(x, list)}
        in_rows = [name for name, shape in shapes.items() if shape[0] == rank != shape[1]]
        in_columns = [name for name, shape in shapes.items() if shape[1] == rank]
        usual = [name for name in ("right", "shared") if name in named]
        factor = (usual or in_rows or in_columns[::-1] or list(named))[0]
    check_choice("factor", factor, named)
    if factor in ("right", "shared") or isinstance(named[factor], list):
        return factor, False
    return factor, named[factor].shape[1] == rank


def _components(given: Any, factor: str | None) -> tuple[Array, Any]:
    """Return the components as rows, and the labels of their entries if those are known."""
    if factor is not None or not (
        hasattr(given, "components_") or hasattr(given, "shared_components_")
    ):
        given = getattr(given, "result_", given)
    if isinstance(given, Result):
        name, turned = _chosen(given.factors, factor)
        values, labels = getattr(given.factors, name), (given.labels or {}).get(name, (None, None))
        values = as_dense(f"the factor {name!r}", values, np.dtype(float))
        return (values.T, labels[0]) if turned else (values, labels[1])
    labels = feature_labels(given) or list(getattr(given, "columns", ()))
    for attribute in ("components_", "shared_components_"):
        given = getattr(given, attribute, given)
    if isinstance(given, Mapping):  # one array for each table
        given = np.hstack(list(given.values()))
    return as_dense("components", given, np.dtype(float)), labels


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
    factor: str | None = None,
) -> Any:
    """Draw each component as an image, with one colour bar for all.

    Parameters
    ----------
    components : matrix of shape (rank, n), fitted estimator or Result
        A matrix has a component in each row. A result gives the factor that `factor` names.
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
    factor : str, default=None
        Which factor of a result to draw. None takes `right`, or else the first one that has its
        components in its rows, or else the last one.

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
    rows = _components(components, factor)[0]
    if math.prod(shape) != rows.shape[1]:
        raise ValueError(f"components have {rows.shape[1]} entries, so they are no {shape} images.")
    check_choice("scale", scale, ["own", "shared"])
    columns = min(check_count("columns", columns), len(rows))
    figure, axes, bar = _image_grid(
        component_titles(titles, len(rows)), columns, shape[0] / shape[1]
    )
    low = -1 if rows.min() < 0 else 0
    cmap = cmap or ("RdBu_r" if low else "gray_r")
    largest = np.abs(rows).max() or 1.0
    for ax, row in zip(axes, rows, strict=True):
        top = largest if scale == "shared" else np.abs(row).max() or 1.0
        ax.imshow(row.reshape(shape, order=order), cmap=cmap, vmin=low * top, vmax=top)
        ax.set(xticks=[], yticks=[])
    top, label = (largest, label) if scale == "shared" else (1, f"{label} ÷ the\nimage's largest")
    figure.colorbar(
        plt.cm.ScalarMappable(plt.Normalize(low * top, top), cmap), cax=bar, label=label
    )
    return figure


def _image_grid(titles: Sequence[str], columns: int, aspect: float) -> tuple[Any, list[Any], Any]:
    """Return a figure, its panels, and the axes of a colour bar to their right."""
    gap, heading, margin = 0.1, 0.3, 1.3  # in inches, as are all lengths here
    rows = math.ceil(len(titles) / columns)
    width = max(((WIDTH if columns < 3 else 10) - margin) / columns - gap, 1.15)
    height = min(max(width * aspect, 1.2 / rows), 5.0)
    across, down = columns * (width + gap) + margin, rows * (height + heading) + gap
    spacing = {"left": gap / across, "right": 1 - margin / across, "wspace": gap / width}
    spacing |= {"bottom": gap / down, "top": 1 - heading / down, "hspace": heading / height}
    figure, axes = panels(titles, columns, (across, down), gridspec_kw=spacing, layout="none")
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
    factor: str | None = None,
    intervals: Any = None,
    log: bool = False,
    shares: bool = False,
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
        What the axis calls the bars' lengths. With `shares` it says "share of" that.
    factor : str, default=None
        Which factor of a result to draw. None takes `right`, or else the first one that has its
        components in its rows, or else the last one.
    intervals : Bootstrap or (low, high), default=None
        Intervals to draw on the bars: two arrays of the factor's shape, or what `bootstrap`
        returned for this result, of which the 90% intervals are drawn.
    log : bool, default=False
        Whether the bars' scale is logarithmic.
    shares : bool, default=False
        Whether to draw each component's share of each feature. A result's components count by
        the total of their scores, so the shares do not depend on how the factors are scaled.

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
    rows, known = _components(components, factor)
    rows, ends = _with_intervals(
        getattr(components, "result_", components), factor, rows, intervals, shares
    )
    given = (known or range(rows.shape[1])) if names is None else names
    names, headings = [str(name) for name in given], component_titles(titles, len(rows))
    if len(names) != rows.shape[1]:
        raise ValueError(f"names must have one entry for each of {rows.shape[1]} features.")
    if log and rows.min() < 0:
        raise ValueError("log=True needs components without negative entries.")
    label, scale = f"share of {label}" if shares else label, "log" if log else "linear"
    # On a log scale, entries that are zero up to rounding would squeeze all others together.
    floor = (
        max(np.min(rows, where=rows > 0, initial=np.inf), 1e-6 * rows.max()) / 2 if log else None
    )
    if top is None:
        figure, axes = panels(headings, 1, (10, 0.9 + 1.4 * len(rows)), layout="constrained")
        for k, (ax, row) in enumerate(zip(axes, rows, strict=True)):
            ax.bar(range(len(row)), row, color=f"C{k}")
            if ends:
                ax.vlines(range(len(row)), ends[0][k], ends[1][k], color="black", lw=1)
            ax.set(ylabel=label, xticks=[], xlim=(-1, len(row)), yscale=scale)
            ax.set_ylim(bottom=floor)
        ticks = range(0, len(names), math.ceil(len(names) / 48))
        axes[-1].set_xticks(ticks, [names[j] for j in ticks], rotation=90, fontsize="small")
        axes[-1].set_xlabel("feature")
        return figure
    columns, height = min(len(rows), 5), 1.1 + 0.2 * min(check_count("top", top), len(names))
    size = max(2.4 * columns, WIDTH), height * math.ceil(len(rows) / columns)
    figure, axes = panels(headings, columns, size, layout="constrained")
    for k, (ax, row) in enumerate(zip(axes, rows, strict=True)):
        best = np.argsort(-np.abs(row))[:top][::-1]
        ax.barh(range(len(best)), row[best], tick_label=[names[j] for j in best], color=f"C{k}")
        if ends:
            ax.hlines(range(len(best)), ends[0][k, best], ends[1][k, best], color="black", lw=1)
        ax.set(xlabel=label, xscale=scale)
        ax.set_xlim(left=floor)
    return figure


def _with_intervals(
    result: Any, factor: str | None, rows: Array, intervals: Any, shares: bool
) -> tuple[Array, list[Array]]:
    """Return the bars' lengths, and the two ends of their intervals if there are any."""
    is_fit = isinstance(result, Result)
    name, turned = _chosen(result.factors, factor) if is_fit else ("", False)

    def drawn(x: Array, factors: Any) -> Array:
        if not shares:
            return x
        others = (y for own, y in factors._asdict().items() if own != name) if factors else ()
        scores = [y for y in others if not isinstance(y, list) and y.shape[1] == len(x)]
        parts = np.abs(x) * (np.abs(scores[0]).sum(axis=0)[:, None] if scores else 1)
        return np.asarray(parts / np.where((totals := parts.sum(axis=0)) > 0, totals, 1))

    if isinstance(intervals, Bootstrap):
        if not is_fit:
            raise TypeError("with a Bootstrap as intervals, components must be the result itself.")
        each = [(getattr(factors, name), factors) for factors in intervals.samples]
        ends = list(np.quantile([drawn(x.T if turned else x, y) for x, y in each], [0.05, 0.95], 0))
    elif intervals is not None and shares:
        raise ValueError("the intervals of shares need the Bootstrap itself, not two arrays.")
    else:
        ends = (
            []
            if intervals is None
            else [np.transpose(x) if turned else np.asarray(x) for x in intervals]
        )
    if ends and [x.shape for x in ends] != [rows.shape] * 2:
        raise ValueError("intervals must be two arrays of the same shape as the drawn factor.")
    return drawn(rows, result.factors if is_fit else None), ends


def loadings(result: Any, *, titles: Iterable[Any] | None = None) -> Any:
    """Draw the components of a CP model as curves, with a panel for each axis.

    Parameters
    ----------
    result : Result or fitted FactorModel
        Each of its factors that has the components along one of its axes gets a panel.
    titles : sequence of str, default=None
        One for each panel. None takes the factors' names.

    Returns
    -------
    matplotlib.figure.Figure
        Its `axes` are the panels, in order.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> result = mfkit.solve(mfkit.TensorFactorization(np.ones((4, 3, 2)), 1), seed=0)
    >>> len(mfkit.plot.loadings(result, titles=["sample", "emission", "excitation"]).axes)
    3
    """
    if not isinstance(result := getattr(result, "result_", result), Result):
        raise TypeError(f"result must be a Result, not {type(result).__name__}.")
    rank, named = _rank(result.factors), result.factors._asdict()
    names = [name for name, x in named.items() if rank in getattr(x, "shape", ())]
    if len(headings := [str(x) for x in (names if titles is None else titles)]) != len(names):
        raise ValueError(f"titles must have one entry for each of {len(names)} factors.")
    columns = min(len(names), 4)
    size = max(3.3 * columns, WIDTH), 3.2 * math.ceil(len(names) / columns)
    figure, axes = panels(headings, columns, size, layout="constrained")
    for ax, name in zip(axes, names, strict=True):
        rows, labels = _components(result, name)
        places = range(rows.shape[1]) if labels is None else labels
        style = "o-" if len(places) < 20 else "-"
        ax.plot(places, rows.T, style, label=[f"component {k}" for k in range(rank)])
        ax.set(xlabel="position" if labels is None else "label", ylabel="loading")
    figure.legend(handles=axes[0].lines, loc="outside lower center", ncols=min(rank, 6))
    return figure


def explained(table: Any, *, ax: Any = None, title: str | None = None) -> Any:
    """Draw the share of each table that each component explains, as a heat map.

    Parameters
    ----------
    table : pandas.DataFrame
        What `explain` returned, or the `explained_` of a `MultiViewMF`.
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
    >>> problem = mfkit.Factorization(np.outer([1, 2, 3], [1, 0, 2]), 1)
    >>> shares = mfkit.explain(problem, mfkit.solve(problem, seed=0))
    >>> mfkit.plot.explained(shares).axes[0].texts[0].get_text()
    '100.0'
    """
    if not hasattr(table, "columns") or not len(table):
        raise TypeError("table must be what explain returns, with at least one component.")
    percent = 100 * table.to_numpy()
    ax = axes_for(ax, title, "What each component explains", min(2 + 0.25 * len(percent), 10))
    shown = ax.imshow(percent, cmap="Blues", vmin=0, aspect="auto")
    for (k, j), value in np.ndenumerate(percent) if len(percent) <= 40 else ():
        colour = "white" if value > 0.6 * percent.max() else "black"
        ax.text(j, k, f"{max(value, 0):.1f}", ha="center", va="center", color=colour)
    ticks = range(0, len(percent), math.ceil(len(percent) / 40))
    ax.set_yticks(ticks, [str(table.index[k]) for k in ticks])
    ax.set_xticks(range(percent.shape[1]), map(str, table.columns))
    ax.set(xlabel="table", ylabel="component")
    ax.figure.colorbar(shown, ax=ax, label="share explained (%)")
    return ax.figure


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
    ax = axes_for(ax, title, "Similarity within and between clusters", height=6)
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
