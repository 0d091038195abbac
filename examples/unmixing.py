"""Unmix the Jasper Ridge scene into four materials, and compare them with the reference spectra."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.io
from scipy.optimize import linear_sum_assignment
from sklearn.preprocessing import normalize

import mfkit
from examples import datasets
from examples.report import keep, table

pixels = scipy.io.loadmat(datasets.path("jasperRidge2_R198.mat"), spmatrix=False)["Y"].T
truth = normalize(scipy.io.loadmat(datasets.path("Jasper_GT.mat"), spmatrix=False)["M"].T)
names = ["tree", "water", "soil", "road"]


def matched(spectra):
    """Return which spectrum goes with each true one, and their angles in degrees."""
    angles = np.degrees(np.arccos(np.minimum(truth @ normalize(spectra).T, 1)))
    pairs = linear_sum_assignment(angles)
    return pairs[1], angles[pairs]


model = mfkit.MinVolumeNMF(4, random_state=0)
abundances = model.fit_transform(pixels)
order, angles = matched(model.components_)
plain = matched(mfkit.NMF(4, max_iter=1000, random_state=0).fit(pixels).components_)[1]
rows = [["MinVolumeNMF", f"{angles.mean():.1f}°"], ["NMF", f"{plain.mean():.1f}°"]]
table(
    ["method", "mean angle"], [*rows, ["Leplat, Ang and Gillis's, by a reference script", "6.4°"]]
)

figure, (above, below) = plt.subplots(2, 4, figsize=(14, 6.5), layout="constrained")
for j, k in enumerate(order):
    image = above[j].imshow(abundances[:, k].reshape(100, 100, order="F"), vmin=0, vmax=1)
    above[j].set(title=names[j], xticks=[], yticks=[])
    below[j].plot(normalize(model.components_)[k], label="found")
    below[j].plot(truth[j], "k--", label="reference")
    below[j].set(title=f"{names[j]}: {angles[j]:.1f}° apart", xlabel="band")
figure.colorbar(image, ax=above, label="abundance")
below[0].set_ylabel("reflectance, scaled to unit length")
below[0].legend()
keep(figure, "abundances")
