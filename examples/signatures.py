"""Mutational signatures of breast tumours: find them, and assign mutations to catalogued ones."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.metrics.pairwise import cosine_similarity

import mfkit
from examples import datasets
from examples.report import keep, run, table

counts = pd.read_csv(datasets.path("pcawg_breast_sbs.csv"), index_col=0).T  # a tumour in each row
catalogue = pd.read_csv(datasets.path("COSMIC_v3.2_SBS_GRCh37.txt"), sep="\t", index_col=0).T
options = {"left": "nonnegative", "right": "nonnegative", "loss": "kullback-leibler"}


def cosines(result):
    """Return each component's cosine with each catalogued signature."""
    values = cosine_similarity(result.factors.right, catalogue[counts.columns])
    return pd.DataFrame(values, columns=catalogue.index)


def found(result):
    """Count the catalogued signatures that some component is nearest to, within a cosine of 0.9."""
    near = cosines(result)
    return near.idxmax(axis=1)[near.max(axis=1) >= 0.9].nunique()


def rank():
    # Shares keep a few hypermutated tumours from deciding the held-out error.
    shares = counts.div(counts.sum(axis=1), axis=0)
    selection = mfkit.select_rank(shares, range(2, 13), seed=0, **options)
    keep(mfkit.plot.rank_curve(selection), "rank_curve")
    problems = (mfkit.Factorization(counts, rank, **options) for rank in range(2, 13, 2))
    keep(mfkit.plot.stability_curve([mfkit.restarts(p, 6, seed=0) for p in problems]), "stability")


def consensus():
    problem = mfkit.Factorization(counts, 10, **options)
    runs = [mfkit.restarts(problem, 10, seed=seed) for seed in range(3)]
    rows = ([seed, found(r.consensus), found(r.best), 7] for seed, r in enumerate(runs))
    table(["seed", "consensus of ten", "best of ten", "reference script's consensus"], rows)

    near, spectra = cosines(runs[0].consensus), runs[0].consensus.labelled().right
    changes = [label[2:5] for label in spectra.columns]
    spectra = spectra.iloc[:, np.argsort(changes, kind="stable")]
    colours = np.repeat(["deepskyblue", "black", "red", "grey", "yellowgreen", "pink"], 16)
    figure, axes = plt.subplots(5, 2, figsize=(14, 9), layout="constrained", sharex=True)
    for k, ax in enumerate(axes.flat):
        ax.bar(range(96), spectra.loc[k] / spectra.loc[k].sum(), color=colours)
        match = f"nearest {near.loc[k].idxmax()}, cosine {near.loc[k].max():.2f}"
        ax.set_title(f"{match}; stability {runs[0].consensus_stability[k]:.2f}")
        ax.set_xticks(range(8, 96, 16), sorted(set(changes)))
    figure.supxlabel("substitution, each in its 16 contexts")
    figure.supylabel("share of the signature's mutations")
    keep(figure, "signatures")


def assignment():
    present = [f"SBS{name}" for name in ["1", "2", "3", "5", "8", "13", "17b", "18"]]
    random = np.random.default_rng(0)
    exposures = counts.sum(axis=1).to_numpy()[:, None] * random.dirichlet([1] * 8, len(counts))
    means = exposures @ catalogue.loc[present, counts.columns]
    tumours = pd.DataFrame(random.poisson(means), columns=counts.columns)
    plain = mfkit.non_negative_factorization(
        tumours, H=catalogue[counts.columns], update_H=False, beta_loss="kullback-leibler"
    )[0]
    fits = {"assign": mfkit.assign(tumours, catalogue).to_numpy(), "a nonnegative fit": plain}
    wrong = ~catalogue.index.isin(present)
    rows = [[name, f"{fit[:, wrong].sum() / fit.sum():.1%}"] for name, fit in fits.items()]
    reference = ["backward elimination, by a reference script on its own draw", "3.6%"]
    table(["method", "mutations given to an absent signature"], [*rows, reference])


if __name__ == "__main__":
    run(rank, consensus, assignment)
