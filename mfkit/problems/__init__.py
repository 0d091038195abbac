"""The problems: what is minimised."""

from mfkit.problems.factorization import Factorization
from mfkit.problems.relu import ReLUFactorization
from mfkit.problems.symmetric import SymmetricFactorization, SymmetricResult
from mfkit.problems.two_factor import TwoFactorProblem

__all__ = [
    "Factorization",
    "ReLUFactorization",
    "SymmetricFactorization",
    "SymmetricResult",
    "TwoFactorProblem",
]
