"""The problems: what is minimised."""

from mfkit.problems.factorization import Factorization
from mfkit.problems.two_factor import TwoFactorProblem

__all__ = ["Factorization", "TwoFactorProblem"]
