"""A third-party regularizer: each component is made of slow cosines alone."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, idct

import mfkit


@dataclass(frozen=True)
class LowPass(mfkit.Regularizer):
    frequencies: int = 6

    separable = "component"  # optional: it lets HALS work on one component at a time
    convex = homogeneous = True

    def value(self, x):
        rounding = 100 * np.finfo(x.dtype).eps * np.linalg.norm(x)
        return 0.0 if np.linalg.norm(x - self.prox(x, 1.0)) <= rounding else np.inf

    def prox(self, x, step):
        return idct(dct(x, norm="ortho")[:, : self.frequencies], n=x.shape[1], norm="ortho")


@mfkit.hookimpl
def mfkit_regularizers():
    return {"low-pass": LowPass}
