"""Mutational signatures of breast tumours: counts under the Kullback-Leibler loss."""

import pandas as pd

import mfkit
from examples import datasets
from examples.report import keep

counts = pd.read_csv(datasets.path("pcawg_breast_sbs.csv"), index_col=0).T  # a tumour in each row

# Held-out counts choose the rank. Shares keep a few hypermutated tumours from deciding it.
shares = counts.div(counts.sum(axis=1), axis=0)
options = {"left": "nonnegative", "right": "nonnegative", "loss": "kullback-leibler"}
selection = mfkit.select_rank(shares, range(2, 13), seed=0, **options)
keep(mfkit.plot.rank_curve(selection), "rank_curve")

model = mfkit.NMF(
    selection.rank, beta_loss="kullback-leibler", n_init=6, max_iter=1000, random_state=0
)
model.fit(counts)
for top, stability in zip(model.top_features(4), model.stability_, strict=True):
    print(f"stability {stability:.2f}:", *top)
keep(mfkit.plot.bars(model), "signatures")
