"""scikit-learn estimators. They are thin: each builds a problem and calls `solve`."""

from mfkit.estimators.autoencoder import HeterogeneousAutoencoder
from mfkit.estimators.completion import MatrixCompletion
from mfkit.estimators.heterogeneous import HeterogeneousMF
from mfkit.estimators.nmf import NMF
from mfkit.estimators.relu import ReLUDecomposition
from mfkit.estimators.symmetric import SymmetricNMF

__all__ = [
    "NMF",
    "HeterogeneousAutoencoder",
    "HeterogeneousMF",
    "MatrixCompletion",
    "ReLUDecomposition",
    "SymmetricNMF",
]
