"""Unmix the Jasper Ridge scene: each pixel is a convex combination of four spectra."""

import scipy.io

import mfkit
from examples import datasets
from examples.report import keep
from mfkit import L2, NonNegative, Simplex

spectra = scipy.io.loadmat(datasets.path("jasperRidge2_R198.mat"), spmatrix=False)["Y"] / 5000

# The L2 penalty keeps the four spectra close to the data, so abundances use their whole range.
problem = mfkit.Factorization(
    spectra, 4, left=NonNegative() + L2(2.0), right=Simplex(per="embedding")
)
result = mfkit.solve(problem, seed=0)
print(result)
keep(mfkit.plot.images(result, (100, 100), order="F"), "abundances")
