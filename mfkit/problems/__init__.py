"""The problems: what is minimised."""

from mfkit.problems.autoencoder import Autoencoding
from mfkit.problems.custom import CustomProblem
from mfkit.problems.factorization import Factorization
from mfkit.problems.heterogeneous import HeterogeneousFactorization
from mfkit.problems.relu import ReLUFactorization
from mfkit.problems.source import Local, Source
from mfkit.problems.symmetric import SymmetricFactorization, SymmetricResult
from mfkit.problems.two_factor import TwoFactorProblem

__all__ = [
    "Autoencoding",
    "CustomProblem",
    "Factorization",
    "HeterogeneousFactorization",
    "Local",
    "ReLUFactorization",
    "Source",
    "SymmetricFactorization",
    "SymmetricResult",
    "TwoFactorProblem",
]
