"""What all pictures share: their size, their panels and their colours."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError("mfkit.plot needs matplotlib: pip install 'mfkit[plot]'.") from error

# Every figure is at least this many inches wide, which makes 1050 pixels.
WIDTH, DPI = 7.0, 150

__all__ = ["WIDTH", "axes_for", "component_titles", "panels", "plt", "solver_colours"]


def axes_for(ax: Any, title: str | None, default_title: str, height: float = 4.5) -> Any:
    """Return `ax` or new axes, with a title. One that `ax` already has beats the default."""
    if ax is None:
        ax = plt.subplots(figsize=(WIDTH, height), dpi=DPI, layout="constrained")[1]
    ax.set_title((ax.get_title() or default_title) if title is None else title)
    return ax


def component_titles(titles: Iterable[Any] | None, count: int) -> list[str]:
    if titles is None:
        return [f"component {k}" for k in range(count)]
    if isinstance(titles, str) or len(texts := [str(title) for title in titles]) != count:
        raise ValueError(f"titles must have one entry for each of {count} components.")
    return texts


def panels(
    titles: Sequence[str], columns: int, size: tuple[float, float], **options: Any
) -> tuple[Any, list[Any]]:
    """Return a figure of `size` inches, and its axes, one for each title."""
    rows = math.ceil(len(titles) / columns)
    figure, grid = plt.subplots(rows, columns, figsize=size, dpi=DPI, squeeze=False, **options)
    for spare in grid.flat[len(titles) :]:
        spare.remove()
    for ax, title in zip(figure.axes, titles, strict=True):
        ax.set_title(title, fontsize="medium", pad=4)
    return figure, list(figure.axes)


def solver_colours(names: Iterable[Any]) -> dict[Any, str]:
    """Give each solver a colour by its place in the list. "auto" is always black."""
    others = [name for name in names if name != "auto"]
    return {"auto": "black"} | {name: f"C{at}" for at, name in enumerate(others)}
