"""Sparse PCA on the Stiefel manifold: orthonormal portfolios of a few stocks each."""

import matplotlib.pyplot as plt
import numpy as np
from pymanopt.manifolds import Stiefel

import mfkit
from examples import datasets
from examples.report import keep, table

RANK = 6

stocks = np.load(datasets.path("stocks.npz"))
order = np.argsort(stocks["sector"], kind="stable")
sectors, sizes = np.unique(stocks["sector"], return_counts=True)
returns = np.diff(np.log(stocks["close"][:, order]), axis=0)
returns = np.clip(returns, -0.15, 0.15)  # the prices are not adjusted for splits
returns = (returns - returns.mean(axis=0)) / returns.std(axis=0) / len(returns) ** 0.5

orthonormal = mfkit.OnManifold(Stiefel(returns.shape[1], RANK))
results = {
    name: mfkit.solve(mfkit.Factorization(returns, RANK, right=regularizer), init="svd", seed=0)
    for name, regularizer in {"PCA": orthonormal, "sparse PCA": orthonormal + mfkit.L1(0.7)}.items()
}
table(
    ["", "variance explained", "zero loadings", "status"],
    (
        (
            name,
            f"{1 - r.relative_error**2:.3f}",
            f"{np.mean(np.abs(r.factors.right) < 1e-6):.0%}",
            r.status,
        )
        for name, r in results.items()
    ),
)

figure, axes = plt.subplots(2, figsize=(13, 6.5), sharex=True, layout="constrained")
for ax, (name, result) in zip(axes, results.items(), strict=True):
    loadings = result.factors.right * np.sign(result.factors.right.sum(axis=1, keepdims=True))
    shown = ax.imshow(
        loadings, aspect="auto", cmap="RdBu_r", vmin=-0.25, vmax=0.25, interpolation="none"
    )
    ax.vlines(sizes.cumsum()[:-1] - 0.5, -0.5, RANK - 0.5, color="0.4", lw=0.6)
    ax.set(title=name, ylabel="component")
axes[1].set_xticks(sizes.cumsum() - sizes / 2, sectors, rotation=45, ha="right")
axes[1].set_xlabel("452 stocks, by sector")
figure.colorbar(shown, ax=axes, label="loading", extend="both")
keep(figure, "sparse_pca")
