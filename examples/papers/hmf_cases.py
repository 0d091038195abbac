"""The video and the stocks of Shi, Fattahi and Al Kontar (sections 6.2 and 6.3), on other data."""

import matplotlib.pyplot as plt
import numpy as np

import mfkit
from examples import datasets
from examples.baselines.mfkit_baselines.heterogeneous import JIVE, PersonalizedPCA, RobustJIVE

#: Each baseline, and its most iterations. λ = 0.01 is the setting in the authors' code.
BASELINES = {
    "perPCA": (PersonalizedPCA(), 300),
    "JIVE": (JIVE(), 50),
    "robust JIVE, λ = 0.01": (RobustJIVE(sparsity=0.01), 40),
    "robust JIVE, default λ": (RobustJIVE(), 40),
}
PATCH = 7
PUBLISHED = {
    "perPCA": ["0.021", "16.7", "93.7", "31.0"],
    "JIVE": ["0.024", "16.3", "93.4", "31.0"],
    "robust JIVE, λ = 0.01": ["0.027", "15.8", "94.8", "31.0"],
    "HMF": ["0.001", "29.8", "69.4", "31.6"],
}


def baseline(page, method, sources, shared_rank, unique_rank, seed):
    """Return a baseline's last iterate on sources whose missing entries are taken as zeros."""
    (solver, iterations), states = BASELINES[method], [None]
    problem = mfkit.HeterogeneousFactorization(
        np.nan_to_num(sources), shared_rank, unique_rank=unique_rank
    )

    def keep_last(state):
        states[0] = state

    tol = 0 if isinstance(solver, RobustJIVE) else 1e-5  # it has an objective of its own
    options = {"seed": seed, "max_iter": page.size(iterations, 4), "tol": tol}
    mfkit.solve(problem, solver, callback=keep_last, **options)
    return states[0].factors


def as_sources(frames):
    """Make each frame a source, with a column for each patch and a row for each of its pixels."""
    count, height, width = frames.shape
    grid = frames.reshape(count, height // PATCH, PATCH, width // PATCH, PATCH)
    return grid.transpose(0, 2, 4, 1, 3).reshape(count, PATCH**2, -1)


def as_frames(sources, shape):
    grid = sources.reshape(len(sources), PATCH, PATCH, shape[0] // PATCH, shape[1] // PATCH)
    return grid.transpose(0, 3, 1, 4, 2).reshape(len(sources), *shape)


def parts(factors):
    """Return the shared and the unique part of each source."""
    shared, unique, shared_scores, unique_scores = map(np.array, factors)
    return shared_scores @ shared, unique_scores @ unique


def footage(page):
    """Return frames with values from 0 to 1, and their background: each pixel's median."""
    if page.quick:  # a bright square crosses a shaded wall
        frames = np.tile(np.outer(np.linspace(0.2, 0.8, 28), np.linspace(0.5, 1, 35)), (5, 1, 1))
        for i, frame in enumerate(frames):
            frame[7:14, 7 * i : 7 * i + 7] = 1
        return frames, np.median(frames, axis=0)
    frames = np.load(datasets.path("escalator.npz"))["frames"][:, :126, :154] / 255
    return frames[::5], np.median(frames, axis=0)


def separation(estimates, background, foreground):
    """Return the measures of Table 3. It has the foreground's error in grey levels of 0 to 255."""
    cells = []
    for estimate, truth, top in zip(estimates, (background, foreground), (1, 255), strict=True):
        errors = np.mean((estimate - truth) ** 2, axis=(1, 2))
        cells += [f"{top**2 * errors.mean():.3g}", f"{np.mean(-10 * np.log10(errors)):.1f}"]
    return cells


def informed_parts(frames, background, rank):
    """Split the complete frames into their part along the background's components, and the rest."""
    components = np.linalg.svd(as_sources(background[None])[0], full_matrices=False)[2][:rank]
    shared = as_sources(frames) @ components.T @ components
    return shared, as_sources(frames) - shared


def video(page):
    """Table 3 and Figure 2."""
    (frames, background), random = footage(page), np.random.default_rng(0)
    seen = np.where(random.random(frames.shape) < 0.4, np.nan, frames)
    sources, ranks, found = as_sources(seen), page.size((20, 30), (2, 1)), {}

    def solve(sources, solver="auto", l2=0.0, **options):
        problem = mfkit.HeterogeneousFactorization(sources, ranks[0], unique_rank=ranks[1], l2=l2)
        return parts(mfkit.solve(problem, solver, seed=0, **options).factors)

    hidden = random.random(sources.shape) < 0.1

    def held_out_error(l2):
        fitted = sum(solve(np.where(hidden, np.nan, sources), l2=l2, max_iter=10))
        return np.nanmean((fitted - sources)[hidden] ** 2)

    def row(name, two_parts, method=None):
        found[name] = [as_frames(part, background.shape) for part in two_parts]
        own = separation(found[name], background, frames - background)
        published = PUBLISHED.get(method or name, [None] * 4)
        return name, *(f"{a} ({b})" if b else a for a, b in zip(own, published, strict=True))

    def rows():
        yield row("with the truth known", informed_parts(frames, background, ranks[0]))
        for method in BASELINES:
            yield row(method, parts(baseline(page, method, sources, *ranks, seed=0)))
        gradient = solve(sources, "hmf", init="random", max_iter=page.size(1000, 30))
        yield row("`hmf`", gradient, "HMF")
        yield row("`auto`", solve(sources, max_iter=page.size(100, 30)))
        l2 = min(page.size([0.03, 0.1, 0.3, 1.0], [0.01, 0.1]), key=held_out_error)
        yield row(f"`auto` with `l2={l2}`", solve(sources, l2=l2, max_iter=page.size(100, 30)))

    page.table("video", ["method", "BMSE", "BPSNR", "FMSE", "FPSNR"], rows())
    page.picture(draw_frames(seen, *list(found.values())[-1]), "escalator")


def draw_frames(seen, backgrounds, foregrounds):
    figure, axes = plt.subplots(3, 5, figsize=(12, 6.4), layout="constrained")
    shown = np.linspace(0, len(seen) - 1, 5).astype(int)
    greys = plt.get_cmap("gray").with_extremes(bad="black")
    lines = [
        ("input", seen, greys, (0, 1), "brightness (missing: black)"),
        ("shared part", backgrounds, greys, (0, 1), "brightness"),
        ("unique part", foregrounds, greys, (-0.5, 0.5), "change of brightness"),
    ]
    for line, (title, frames, colours, (low, high), label) in zip(axes, lines, strict=True):
        for ax, i in zip(line, shown, strict=True):
            image = ax.imshow(frames[i], cmap=colours, vmin=low, vmax=high)
            ax.set(title=f"Frame {i + 1}: {title}", xticks=[], yticks=[])
        figure.colorbar(image, ax=line, label=label, pad=0.01)
    return figure


def daily_returns(page):
    """Return the logarithmic returns, with a row for each day, in whole windows of 30 days."""
    if page.quick:  # one market factor, and a shock to ten stocks in the third window
        random = np.random.default_rng(0)
        returns = 0.01 * random.normal(size=(120, 1)) + 0.001 * random.normal(size=(120, 40))
        returns[60:90, :10] += 0.01 * random.normal(size=(30, 1))
        return returns
    returns = np.diff(np.log(np.load(datasets.path("stocks.npz"))["close"]), axis=0)[:1230]
    return np.where(np.abs(returns) > 0.3, np.nan, returns)  # prices are not adjusted for splits


def stocks(page):
    """Figure 3."""
    returns, rank = daily_returns(page), page.size(10, 1)
    model = mfkit.HeterogeneousMF(rank, rank, l2=0.01, max_iter=50, tol=0, random_state=0)
    index = np.array(model.fit(np.split(returns, len(returns) // 30)).heterogeneity_)
    years, means = 2003 + np.arange(len(returns)) / 251.6, index.mean(axis=1)
    rows = (
        (i + 1, f"{years[30 * i + 15]:.2f}", f"{means[i] / np.median(means):.2f}")
        for i in np.argsort(-means)[:3]
    )
    page.table(
        "stocks", ["window", "its middle, as a year", "index over the median window's"], rows
    )
    figure, axes = plt.subplots(2, figsize=(10, 5.5), layout="constrained", sharex=True)
    axes[0].plot(years, index.ravel(), lw=0.5, label="each day")
    axes[0].plot(years[15::30], means, label="mean of each window")
    axes[0].set(title="Heterogeneity index", ylabel="ℓ1 norm of the unique part")
    axes[0].legend()
    axes[1].plot(years, np.nanmean(returns, axis=1).cumsum(), color="C2")
    axes[1].set(title="The market", xlabel="year", ylabel="change of the mean log price")
    page.picture(figure, "stocks")
