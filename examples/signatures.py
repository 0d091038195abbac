"""Mutational signatures of breast tumours: find them, and assign mutations to catalogued ones."""

import numpy as np
import pandas as pd
from sklearn.metrics.pairwise import cosine_similarity

import mfkit
from examples import datasets
from examples.report import run, table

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


def consensus():
    problem = mfkit.Factorization(counts, 10, **options)
    runs = [mfkit.restarts(problem, 10, seed=seed) for seed in range(3)]
    rows = ([seed, found(each.consensus), found(each.best)] for seed, each in enumerate(runs))
    table(["seed", "consensus of ten", "best of ten"], rows)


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
    table(["method", "mutations given to an absent signature"], rows)


if __name__ == "__main__":
    run(consensus, assignment)
