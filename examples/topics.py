"""The topics of BBC news articles."""

import scipy.io
from sklearn.feature_extraction.text import TfidfTransformer

import mfkit
from examples import datasets
from examples.report import keep

counts = scipy.io.mmread(datasets.path("bbc.mtx"), spmatrix=False).T
words = datasets.path("bbc.terms").read_text(encoding="latin-1").split()
articles = TfidfTransformer().fit_transform(counts)

model = mfkit.NMF(5, n_init=4, random_state=0).fit(articles)
for top, stability in zip(model.top_features(8, names=words), model.stability_, strict=True):
    print(f"stability {stability:.2f}:", *top)
keep(mfkit.plot.bars(model, words, top=10), "topics")
