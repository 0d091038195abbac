"""scikit-learn estimators. They are thin: each builds a problem and calls `solve`."""

from mfkit.estimators.assignment import assign
from mfkit.estimators.autoencoder import HeterogeneousAutoencoder
from mfkit.estimators.factor_model import FactorModel
from mfkit.estimators.functional import non_negative_factorization
from mfkit.estimators.heterogeneous import HeterogeneousMF
from mfkit.estimators.minibatch import MiniBatchNMF
from mfkit.estimators.multi_view import MultiViewMF
from mfkit.estimators.nmf import NMF
from mfkit.estimators.precompiling import precompile
from mfkit.estimators.recommenders.completion import MatrixCompletion
from mfkit.estimators.recommenders.implicit import ImplicitFeedback
from mfkit.estimators.relu import ReLUDecomposition
from mfkit.estimators.symmetric import SymmetricNMF
from mfkit.estimators.unmixing import MinVolumeNMF

__all__ = [
    "NMF",
    "FactorModel",
    "HeterogeneousAutoencoder",
    "HeterogeneousMF",
    "ImplicitFeedback",
    "MatrixCompletion",
    "MinVolumeNMF",
    "MiniBatchNMF",
    "MultiViewMF",
    "ReLUDecomposition",
    "SymmetricNMF",
    "assign",
    "non_negative_factorization",
    "precompile",
]
