"""The experiments of Yang, Wan, Zhang and Liang (their section 6), for docs/papers/a-naum.md."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import mfkit
from examples import datasets
from examples.papers.curves import mean_at, traced
from examples.papers.page import regenerate, resumable
from mfkit_naum import a_naum, m_naum

SOLVERS = ["sym-hals", "a-naum", "auto"]
TIMES = "seconds to A-NAUM's result: `a-naum` / `auto`"
METHODS = {"m-naum": m_naum, "a-naum": a_naum}
#: The iterations of the paper's Table 1, by λ and α, for each of `METHODS`.
PUBLISHED = {
    0: {
        0.2: (181308, 319155),
        0.4: (69086, 120227),
        0.6: (41026, 39884),
        0.8: (51993, 50518),
        1.2: (49643, 47723),
        1.4: (53015, 51237),
        1.6: (60417, 57989),
        1.8: (60803, 58314),
        2.0: (63325, 61291),
    },
    1: {
        0.2: (38628, 31660),
        0.4: (16440, 32363),
        0.6: (8114, 8255),
        0.8: (8056, 7872),
        1.2: (24270, 24657),
        1.4: (25345, 25391),
        1.6: (31909, 31386),
        1.8: (37337, 37444),
        2.0: (46509, 45449),
    },
}
#: How many runs are averaged, as in the paper.
SEEDS = 5


class Run(NamedTuple):
    """The least relobj so far and the processor time after each iteration, and the last gap."""

    relobjs: np.ndarray
    seconds: np.ndarray
    gap: float


@functools.cache
def similarities(name, seed):
    """Return the inner products of a set of faces, scaled so that the largest is 1."""
    random = np.random.default_rng(seed)
    if name == "planted":
        images = random.random((20, 30)) ** 3
    elif name == "ORL":
        images = datasets.labelled("ORL_112x92")[0]
    else:
        images = random.permutation(datasets.cbcl().T)[:500]
    products = images @ images.T
    return products / products.max()


@resumable
def run(page, name, solver, rank, seed, *, alpha=0.6, noise=0.001, coupling=1, seconds=np.inf):
    """Run from the paper's start until its rule or `seconds` ends it."""
    products, random = similarities(page.size(name, "planted"), seed), np.random.default_rng(seed)
    target = products + noise * np.abs(random.standard_normal(products.shape))
    problem = mfkit.SymmetricFactorization(
        target, rank, regularizer="nonnegative", coupling=coupling
    )
    start = random.random((len(target), rank)), random.random((rank, len(target)))

    def flat(past):
        pairs = itertools.pairwise(past[-4:])
        return len(past) > 3 and all(abs(old - new) <= 1e-12 * (new + 1) for old, new in pairs)

    solver = METHODS[solver](alpha) if solver in METHODS else solver
    options = {"init": start, "tol": 0, "max_iter": page.size(10**7, 60)}
    curve = traced(problem, solver, lambda state: state.objective, seconds, flat, **options)
    relobjs = np.sqrt(2 * np.minimum.accumulate(curve.values)) / np.linalg.norm(target)
    left, right = curve.result.factors
    return Run(relobjs, curve.seconds, np.sum((left - right.T) ** 2))


def table_1(page):
    def cells(solver, **settings):
        seeds = range(page.size(SEEDS, 1))
        runs = [run(page, "ORL", solver, 5, seed, **settings) for seed in seeds]
        ends = [(len(each.relobjs), each.relobjs[-1], each.seconds[-1]) for each in runs]
        iterations, relobj, seconds = np.mean(ends, axis=0)
        return f"{iterations:.0f}", f"{relobj:.3e}", f"{seconds:.1f}"

    def rows(coupling):
        for alpha in page.size(PUBLISHED[coupling], [0.6, 2.0]):
            row = [alpha]
            for solver, published in zip(METHODS, PUBLISHED[coupling][alpha], strict=True):
                iterations, *others = cells(solver, alpha=alpha, coupling=coupling)
                row += [f"{iterations} ({published})", *others]
            yield row

    measures = ["iterations", "relobj", "seconds"]
    header = ["α", *(f"`{solver}`: {measure}" for solver in METHODS for measure in measures)]
    for coupling in PUBLISHED:
        page.table(f"table-1, λ = {coupling}", header, rows(coupling))
    default = ((coupling, *cells("auto", coupling=coupling)) for coupling in PUBLISHED)
    page.table("table-1, auto", ["λ", *measures], default)


def mean_run(runs):
    """Return the mean of several runs, from when each has a value. One that has ended stays put."""
    seconds = np.unique(np.concatenate([each.seconds for each in runs]))
    seconds = seconds[seconds >= max(each.seconds[0] for each in runs)]
    relobjs = mean_at([(each.seconds, each.relobjs) for each in runs], seconds)
    return Run(relobjs, seconds, np.mean([each.gap for each in runs]))


def race(page, axes, title, name, rank, **settings):
    """Draw each solver's mean relobj against time. Return the means and the cell under `TIMES`."""
    seeds = range(page.size(SEEDS, 1))
    means = {
        solver: mean_run([run(page, name, solver, rank, seed, **settings) for seed in seeds])
        for solver in SOLVERS
    }
    for solver, mean in means.items():
        axes.loglog(mean.seconds, mean.relobjs, label=solver)
    lowest, *_, highest = sorted(mean.relobjs[-1] for mean in means.values())
    axes.set(title=title, xlabel="processor seconds", ylabel="relobj")
    axes.set(xlim=(2e-3, settings["seconds"]), ylim=(0.85 * lowest, max(4 * lowest, 2 * highest)))
    # Runs that end in the same minimum differ in the last digits, which says nothing of speed.
    goal = 1.001 * means["a-naum"].relobjs[-1]
    reached = [means[solver].seconds[means[solver].relobjs <= goal] for solver in SOLVERS[1:]]
    return means.values(), " / ".join(f"{x[0]:.2g}" if len(x) else "never" for x in reached)


def figure_1(page):
    figure = Figure((11, 8), layout="constrained")
    grid = itertools.product(page.size([5, 50, 150], [3]), page.size([0.001, 0.01, 0.1], [0.01]))

    def rows():
        for place, (rank, noise) in enumerate(grid, 1):
            axes, title = figure.add_subplot(3, 3, place), f"rank {rank}, t = {noise}"
            means, times = race(page, axes, title, "ORL", rank, noise=noise, seconds=10)
            yield rank, noise, *(f"{mean.relobjs[-1]:.3e}" for mean in means), times

    page.table("figure-1", ["rank", "t", *(f"`{s}`" for s in SOLVERS), TIMES], rows())
    figure.axes[0].legend()
    page.picture(figure, "a_naum_ranks")


def figure_2(page):
    figure = Figure((11, 5.6), layout="constrained")
    grid = itertools.product(page.size(["ORL", "CBCL"], ["planted"]), [0.01, 1, 100])

    def rows():
        for place, (name, coupling) in enumerate(grid, 1):
            axes, title = figure.add_subplot(2, 3, place), f"{name}, λ = {coupling}"
            settings = {"coupling": coupling, "seconds": len(similarities(name, 0)) / 20}
            means, times = race(page, axes, title, name, page.size(50, 3), **settings)
            yield name, coupling, *(f"{x.relobjs[-1]:.3e} / {x.gap:.0e}" for x in means), times

    page.table("figure-2", ["data", "λ", *(f"`{s}`" for s in SOLVERS), TIMES], rows())
    figure.axes[0].legend()
    page.picture(figure, "a_naum_couplings")


EXPERIMENTS = table_1, figure_1, figure_2

if __name__ == "__main__":
    regenerate("a-naum", *EXPERIMENTS)
