"""The experiments of Bai, Chen and Ma (their section 4), for docs/papers/palm-na.md."""

import functools
import math
import time
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import mfkit
from examples import datasets
from examples.baselines import mfkit_baselines
from examples.papers.curves import mean_at
from examples.papers.page import Page, budget, regenerate, resumable
from mfkit import NonNegative, TopK
from mfkit_standard import Continuation, Extrapolated, fastest_sweep

#: How many runs each solver gets. The paper has ten for all.
SEEDS = {"bpg": 1, "palm": 1, "co-hals": 10, "palm-na": 10, "ipalm": 3, "hals": 3, "auto": 10}
PAPER_SECONDS = [15, 30, 60, 300]
#: The paper's Tables 1 and 2, by the fraction kept: the error after each of `PAPER_SECONDS`.
PUBLISHED = {
    0.2: {
        "bpg": [0.2065, 0.1777, 0.1500, 0.1019],
        "palm": [0.0974, 0.0900, 0.0868, 0.0851],
        "co-hals": [0.1127, 0.0995, 0.0913, 0.0852],
        "palm-na": [0.0888, 0.0851, 0.0851, 0.0851],
    },
    0.05: {
        "bpg": [0.3807, 0.3743, 0.3366, 0.1848],
        "palm": [0.1836, 0.1654, 0.1519, 0.1350],
        "co-hals": [0.1895, 0.1758, 0.1615, 0.1320],
        "palm-na": [0.1785, 0.1704, 0.1584, 0.1314],
    },
}
#: Data, rank and fraction kept.
OTHER_CASES = [("CBCL", 49, 0.1), ("ORL_64x64", 25, 0.1), ("YaleB_32x32", 25, 0.05)]


class Run(NamedTuple):
    """The least error so far at each processor time, and the left factor in the end."""

    seconds: np.ndarray
    errors: np.ndarray
    parts: np.ndarray


@functools.cache
def images(name):
    """Return a set of images, one in each column, scaled to unit norm as a whole."""
    if name == "planted":
        random = np.random.default_rng(0)
        data = random.random((36, 6)) ** 4 @ random.random((6, 30))
    else:
        data = datasets.cbcl() if name == "CBCL" else datasets.labelled(name)[0].T
    return data / np.linalg.norm(data)


def sparse_nmf(name, rank, fraction):
    sparse = NonNegative() + TopK(fraction=fraction)
    return mfkit.Factorization(images(name), rank, left=sparse, right=NonNegative())


@functools.cache
@resumable
def timed_run(page, fraction, solver, limit, seed):
    """Run until the solver converges, or for `limit` seconds of processor time."""
    mfkit_baselines.register()
    name, rank = page.size(("CBCL", 49), ("planted", 4))
    problem = sparse_nmf(name, rank, fraction)
    mfkit.solve(problem, solver, seed=seed, max_iter=8)  # compiles and imports what it needs
    seconds, is_late, began = [0.0], budget(limit), time.process_time()

    def watch(state):
        seconds.append(time.process_time() - began)
        return is_late(state)

    max_iter = None if solver == "auto" else 10**6
    result = mfkit.solve(problem, solver, seed=seed, max_iter=max_iter, callback=watch)
    left, right = result.factors
    errors = np.minimum.accumulate(result.history.relative_error)
    assert min(left.min(), right.min()) >= 0
    assert np.count_nonzero(left, axis=0).max() <= round(fraction * len(left))
    assert math.isclose(errors[-1], np.linalg.norm(images(name) - left @ right), rel_tol=1e-6)
    return Run(np.array(seconds), errors, left)


def runs(page, solver, fraction):
    """Return a solver's runs on the paper's problem. A seed gives all solvers the same start."""
    limit = page.size(PAPER_SECONDS[-1], 5 if solver in ("hals", "auto") else 0.03)
    seeds = range(page.size(SEEDS[solver], 1))
    return [timed_run(page, fraction, solver, limit, seed) for seed in seeds]


def mean_error(several, seconds):
    """Return the mean error after so many seconds. A run that has ended keeps its last error."""
    return mean_at([(run.seconds, run.errors) for run in several], seconds)


def tables(page: Page):
    """Tables 1 and 2."""

    def row(solver, fraction):
        several = runs(page, solver, fraction)
        cells = [f"{error:.4f}" for error in mean_error(several, PAPER_SECONDS)]
        if published := PUBLISHED[fraction].get(solver):
            cells = [
                f"{ours} ({theirs:.4f})" for ours, theirs in zip(cells, published, strict=True)
            ]
        lasted = np.mean([run.seconds[-1] for run in several])
        times = np.sort(np.concatenate([run.seconds for run in several]))
        matched = times[mean_error(several, times) <= PUBLISHED[fraction]["palm-na"][-1]]
        first = f"{matched[0]:.1f} s" if len(matched) else "not reached"
        return f"`{solver}`", len(several), f"{lasted:.1f} s", *cells, first

    columns = (f"{seconds} s" for seconds in PAPER_SECONDS)
    header = ["solver", "seeds", "ran for", *columns, "at the paper's best"]
    for name, fraction in [("table-1", 0.2), ("table-2", 0.05)]:
        page.table(name, header, (row(solver, fraction) for solver in SEEDS))


def curves(page: Page):
    """Figure 1, from the runs of the tables."""
    figure = Figure((11, 4.4), layout="constrained")
    for ax, fraction in zip(figure.subplots(1, 2), PUBLISHED, strict=True):
        for index, solver in enumerate(SEEDS):
            several = runs(page, solver, fraction)
            seconds = np.geomspace(0.02, max(run.seconds[-1] for run in several), 300)
            ax.loglog(seconds, mean_error(several, seconds), color=f"C{index}", label=solver)
            if published := PUBLISHED[fraction].get(solver):
                ax.plot(PAPER_SECONDS, published, "o", color=f"C{index}", fillstyle="none")
        ax.plot([], [], "ko", fillstyle="none", label="published")
        ticks = [0.08, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6]
        ax.set_yticks(ticks, map(str, ticks))
        ax.set_yticks([], minor=True)
        ax.set(title=f"{fraction:.0%} kept", xlabel="processor seconds", ylabel="‖A − XY‖")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    page.picture(figure, "palm_na_convergence")


def parts(page: Page):
    """The columns of X as images, from the first seed of the tables."""
    figure = Figure((13, 4.6), layout="constrained")
    panels = [("auto", 0.2), ("palm-na", 0.05), ("auto", 0.05)]
    axes = figure.subplots(1, len(panels))
    for ax, (solver, fraction) in zip(axes, panels, strict=True):
        run = runs(page, solver, fraction)[0]
        picture = ax.imshow(mosaic(run.parts), cmap="Blues", vmin=0, vmax=1)
        ax.set_title(f"{solver}, {fraction:.0%} kept: error {run.errors[-1]:.4f}")
        ax.set_axis_off()
    figure.colorbar(picture, ax=axes, shrink=0.8, label="share of the part's largest entry")
    page.picture(figure, "palm_na_parts")


def mosaic(columns):
    """Lay square images, each flattened column by column, out in a square with gaps between."""
    side, count = map(math.isqrt, columns.shape)
    tiles = (columns / np.maximum(columns.max(axis=0), 1e-300)).T.reshape(count, count, side, side)
    spaced = np.pad(tiles, [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=np.nan)
    return spaced.transpose(0, 3, 1, 2).reshape(count * (side + 1), -1)


def other_data(page: Page):
    """What tightening and the search each add, beyond the case on which they were tuned."""

    def row(name, rank, fraction):
        problem = sparse_nmf(name, rank, fraction)
        sweep = fastest_sweep(problem)
        cells = []
        for solver in ["hals", Continuation(sweep, then=Extrapolated(sweep), search=0), "auto"]:
            began = time.process_time()
            error = mfkit.solve(problem, solver, seed=0).relative_error
            cells.append(f"{error:.4f} ({time.process_time() - began:.1f} s)")
        return name, rank, f"{fraction:.0%}", *cells

    cases = page.size(OTHER_CASES, [("planted", 4, 0.2)])
    header = ["data", "rank", "kept", "`hals`", "`auto` with no search", "`auto`"]
    page.table("other-data", header, (row(*case) for case in cases))


EXPERIMENTS = tables, curves, parts, other_data

if __name__ == "__main__":
    regenerate("palm-na", *EXPERIMENTS)
