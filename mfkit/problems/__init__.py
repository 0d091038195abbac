"""The problems: what is minimised."""

from mfkit.problems.bayes.evidence import Evidence
from mfkit.problems.bayes.problem import Bayesian
from mfkit.problems.bayes.result import BayesianResult
from mfkit.problems.coupled import CoupledFactorization
from mfkit.problems.custom import CustomProblem
from mfkit.problems.factorization import Factorization
from mfkit.problems.network.autoencoder import Autoencoding
from mfkit.problems.relu import ReLUFactorization
from mfkit.problems.sampling import Sampling
from mfkit.problems.sources.batch import Batch, Stack
from mfkit.problems.sources.heterogeneous import HeterogeneousFactorization
from mfkit.problems.sources.source import Local, Source
from mfkit.problems.sources.view import SharedSources
from mfkit.problems.sparse_least_squares import SparseLeastSquares
from mfkit.problems.symmetric import SymmetricFactorization, SymmetricResult
from mfkit.problems.tensor import TensorFactorization
from mfkit.problems.terms.cp import CP
from mfkit.problems.terms.expressions import Factor
from mfkit.problems.terms.term import Term
from mfkit.problems.two_factor import TwoFactorProblem
from mfkit.problems.views import Balancing, Bilinear, Coupling, Linearization, Network

__all__ = [
    "CP",
    "Autoencoding",
    "Balancing",
    "Batch",
    "Bayesian",
    "BayesianResult",
    "Bilinear",
    "CoupledFactorization",
    "Coupling",
    "CustomProblem",
    "Evidence",
    "Factor",
    "Factorization",
    "HeterogeneousFactorization",
    "Linearization",
    "Local",
    "Network",
    "ReLUFactorization",
    "Sampling",
    "SharedSources",
    "Source",
    "SparseLeastSquares",
    "Stack",
    "SymmetricFactorization",
    "SymmetricResult",
    "TensorFactorization",
    "Term",
    "TwoFactorProblem",
]
