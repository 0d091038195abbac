"""Pictures of results. Each function returns its figure, and needs the `plot` extra."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import scipy.sparse

from mfkit.core import Array, check_choice, check_count
from mfkit.core.run.result import Result
from mfkit.data import as_data, as_dense
from mfkit.estimators.features import feature_labels
from mfkit.selection import RankSelection, Restarts

try:
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("mfkit.plot needs matplotlib: pip install 'mfkit[plot]'.") from error

__all__ = ["bars", "convergence", "images", "rank_curve", "similarity", "stability_curve"]

# A larger similarity matrix is averaged down to this many pixels a side.
_PIXELS = 600


def _axes(ax: Any, size: tuple[float, float] = (6, 4)) -> Any:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _components(given: Any) -> Array:
    if isinstance(given, Result):
        given = getattr(given.factors, "right", given.factors[0])
    for attribute in ("components_", "shared_components_"):
        given = getattr(given, attribute, given)
    return as_dense("components", given, np.dtype(float))


def _grid(count: int, columns: int, cell: tuple[float, float]) -> tuple[Any, list[Any]]:
    columns = min(check_count("columns", columns), count)
    rows = math.ceil(count / columns)
    size = cell[0] * columns, cell[1] * rows
    figure, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def convergence(
    results: Result | Mapping[str, Result],
    *,
    y: str = "relative_error",
    x: str = "time",
    ax: Any = None,
) -> Any:
    """Draw the "relative_error" or "objective" of named results against "time" or "iteration"."""
    check_choice("y", y, ["relative_error", "objective"])
    check_choice("x", x, ["time", "iteration"])
    named = results if isinstance(results, Mapping) else {"": results}
    if not named or not all(isinstance(result, Result) for result in named.values()):
        raise TypeError("results must be a Result, or a dict of them. An estimator's is result_.")
    if any(math.isnan(result.relative_error) for result in named.values()):
        y = "objective"  # a custom problem has no data to measure an error against
    ax = _axes(ax)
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
    components: Any, shape: tuple[int, int], *, order: Literal["C", "F"] = "C", columns: int = 8
) -> Any:
    """Draw each component as an image of `shape`, on its own scale.

    `components` is a matrix with one in each row, a fitted estimator, or a result, whose right
    factor is taken. `order` is "F" for images that were flattened column by column.
    """
    rows = _components(components)
    if math.prod(shape) != rows.shape[1]:
        raise ValueError(f"components have {rows.shape[1]} entries, which is no {shape} image.")
    figure, axes = _grid(len(rows), columns, (1.2, 1.2 * shape[0] / shape[1]))
    signed = rows.min() < 0
    for ax, row in zip(axes, rows, strict=True):
        top = np.abs(row).max() or 1.0
        colors = {"cmap": "RdBu_r", "vmin": -top} if signed else {"cmap": "gray_r", "vmin": 0}
        ax.imshow(row.reshape(shape, order=order), vmax=top, **colors)
        ax.set(xticks=[], yticks=[])
    return figure


def bars(components: Any, names: Sequence[Any] | None = None, *, top: int | None = None) -> Any:
    """Draw each component as bars: all features in order, or its `top` ones with their names.

    `components` is as for `images`. An estimator that was fitted to a DataFrame knows the `names`.
    """
    rows = _components(components)
    given = (feature_labels(components) or range(rows.shape[1])) if names is None else names
    labels = [str(name) for name in given]
    if len(labels) != rows.shape[1]:
        raise ValueError(f"names must have one entry for each of {rows.shape[1]} features.")
    if top is None:
        figure, axes = _grid(len(rows), 1, (10, 1.3))
    else:
        figure, axes = _grid(len(rows), 5, (2.4, 0.8 + 0.2 * check_count("top", top)))
    for k, (ax, row) in enumerate(zip(axes, rows, strict=True)):
        if top is None:
            ax.bar(range(len(row)), row, color=f"C{k}")
            ax.set(ylabel=f"component {k}", xticks=[], xlim=(-1, len(row)))
        else:
            best = np.argsort(-np.abs(row))[:top][::-1]
            ax.barh(
                range(len(best)), row[best], tick_label=[labels[j] for j in best], color=f"C{k}"
            )
            ax.set_title(f"component {k}")
    if top is None:
        ticks = range(0, len(labels), math.ceil(len(labels) / 48))
        axes[-1].set_xticks(ticks, [labels[j] for j in ticks], rotation=90, fontsize=7)
    return figure


def similarity(affinity: Any, labels: Any, *, ax: Any = None) -> Any:
    """Draw a similarity matrix with its nodes ordered by `labels`, and outline each cluster."""
    matrix, labels = as_data(affinity, 0, name="affinity").matrix, np.asarray(labels)
    size, ax = matrix.shape[0], _axes(ax, (5.5, 5))
    if matrix.shape != (size, size) or labels.shape != (size,):
        raise ValueError(f"affinity {matrix.shape} must be square, with a label for each row.")
    pixels = np.argsort(np.argsort(labels, kind="stable")) * min(size, _PIXELS) // size
    pooling = scipy.sparse.csr_array((1 / np.bincount(pixels)[pixels], (pixels, np.arange(size))))
    picture = pooling @ matrix @ pooling.T
    picture = picture.toarray() if scipy.sparse.issparse(picture) else picture
    top = np.quantile(picture[picture > 0], 0.75) if picture.max() > 0 else 1.0
    shown = ax.imshow(picture, cmap="gray_r", vmax=top, extent=(0, size, size, 0))
    counts = np.unique(labels, return_counts=True)[1]
    for stop, count in zip(counts.cumsum(), counts, strict=True):
        ax.add_patch(plt.Rectangle((stop - count,) * 2, count, count, fill=False, ec="C3", lw=0.7))
    ax.set(xlabel="nodes, by cluster")
    ax.figure.colorbar(shown, ax=ax, extend="max", label="similarity", shrink=0.8)
    return ax.figure


def rank_curve(selection: RankSelection, *, ax: Any = None) -> Any:
    """Draw the held-out error of each rank that `select_rank` tried, and mark its choice."""
    ax, ranks, errors = _axes(ax), selection.ranks, selection.errors
    ax.fill_between(ranks, errors.min(axis=1), errors.max(axis=1), alpha=0.25, label="range")
    ax.plot(ranks, errors.mean(axis=1), "o-", label="mean")
    if errors.max() > 10 * errors.min() > 0:  # an overfitted rank would hide the minimum
        ax.set_yscale("log")
    ax.axvline(selection.rank, color="C3", ls="--", label=f"rank {selection.rank}")
    ax.set(xlabel="rank", ylabel="relative error on held-out entries")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax.figure


def stability_curve(runs: Iterable[Restarts], *, ax: Any = None) -> Any:
    """Draw the error and the stability of `mfkit.restarts` at several ranks, one for each rank.

    A good rank is the largest at which all components are still stable.
    """
    given = runs.values() if isinstance(runs, Mapping) else runs
    listed = list(given) if isinstance(given, Iterable) else []
    if not listed or not all(isinstance(each, Restarts) for each in listed):
        raise TypeError("runs must be a list of what restarts returns, one for each rank.")
    listed.sort(key=lambda each: len(each.stability))
    ax, ranks = _axes(ax), [len(each.stability) for each in listed]
    ax.plot(ranks, [each.stability.mean() for each in listed], "o-", label="mean stability")
    ax.plot(ranks, [each.stability.min() for each in listed], "v--C0", label="least stability")
    ax.set(xlabel="rank", ylabel="stability (cosine between runs)", title="Stability and error")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    twin = ax.twinx()
    twin.plot(ranks, [each.best.relative_error for each in listed], "s-C3", label="error")
    twin.set_ylabel("relative error of the best run", color="C3")
    twin.legend(handles=[*ax.lines, *twin.lines], loc="lower left")
    return ax.figure
