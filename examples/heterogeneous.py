"""Shared and unique structure in a video, in stock returns, and in three tables on tumours."""

import matplotlib.pyplot as plt
import numpy as np

import mfkit
from examples import datasets
from examples.report import keep, run, table


def escalator(size=5):
    """Each frame is a source; its columns are the patches, and its rows the pixels of a patch."""
    frames = np.load(datasets.path("escalator.npz"))["frames"][::3] / 255
    count, height, width = frames.shape
    grid = count, height // size, size, width // size, size
    seen = np.where(np.random.default_rng(0).random(frames.shape) < 0.4, np.nan, frames)
    sources = seen.reshape(grid).transpose(0, 2, 4, 1, 3).reshape(count, size * size, -1)
    model = mfkit.HeterogeneousMF(15, 3, l2=0.2, max_iter=12, tol=0, random_state=0).fit(sources)

    def as_frame(patches):
        return patches.reshape(size, size, *grid[1::2]).transpose(2, 0, 3, 1).reshape(height, width)

    rebuilt = np.array([as_frame(model.reconstruction(i)) for i in range(count)])
    print(
        f"RMSE on removed pixels: {np.sqrt(np.mean((rebuilt - frames)[np.isnan(seen)] ** 2)):.3f}"
    )
    figure, axes = plt.subplots(3, 4, figsize=(10, 6.2), layout="constrained")
    for column, i in zip(axes.T, range(5, count, 16), strict=True):
        parts = (
            seen[i],
            as_frame(model.shared_reconstruction(i)),
            np.abs(as_frame(model.unique_reconstruction(i))),
        )
        for ax, part, top in zip(column, parts, (1, 1, 0.4), strict=True):
            ax.imshow(part, cmap="gray", vmin=0, vmax=top)
            ax.set(xticks=[], yticks=[])
    for ax, label in zip(axes[:, 0], ["40% removed", "shared", "unique"], strict=True):
        ax.set_ylabel(label)
    keep(figure, "escalator")


def stocks():
    close = np.load(datasets.path("stocks.npz"))["close"]
    returns = np.diff(np.log(close), axis=0)[:1230]
    returns[np.abs(returns) > 0.3] = np.nan  # prices are not adjusted for splits
    model = mfkit.HeterogeneousMF(5, 2, l2=0.01, max_iter=30, tol=0, random_state=0).fit(
        np.split(returns, 41)
    )
    years, index = 2003 + np.arange(1230) / 251.6, np.concatenate(model.heterogeneity_)
    figure, axes = plt.subplots(2, figsize=(9, 4.5), layout="constrained", sharex=True)
    axes[0].plot(years, index, lw=0.5, label="daily")
    axes[0].plot(years[15::30], index.reshape(41, 30).mean(axis=1), label="30 days")
    axes[1].plot(years, np.nanmean(returns, axis=1).cumsum(), color="C2")
    axes[0].set_ylabel("heterogeneity index")
    axes[1].set_ylabel("mean log price")
    axes[0].legend()
    keep(figure, "stocks")


def tumours():
    """The three tables share their columns, the tumours."""
    content, names = np.load(datasets.path("brca.npz")), ["Expression", "Methylation", "miRNA"]
    sources = [content[name] - content[name].mean(axis=1, keepdims=True) for name in names]
    model = mfkit.HeterogeneousMF(2, 8, balance=True, random_state=0).fit(sources)
    shares = zip(names, model.explained_variance_ratio_, strict=True)
    table(["table", "shared", "unique"], ((name, *np.round(share, 3)) for name, share in shares))
    panels = {"shared": model.shared_components_}
    for i, name in enumerate(names):
        panels[f"unique to {name}"] = np.linalg.svd(model.unique_reconstruction(i), False)[2]
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained")
    for ax, (title, components) in zip(axes, panels.items(), strict=True):
        for cluster in np.unique(content["clusts"]):
            ax.scatter(
                *components[:2, content["clusts"] == cluster], s=8, label=f"cluster {cluster:g}"
            )
        ax.set(title=title, xticks=[], yticks=[])
    axes[0].legend()
    keep(figure, "tumours")


if __name__ == "__main__":
    run(escalator, stocks, tumours)
