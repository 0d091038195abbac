"""Structured matrix factorization: say what to solve with a problem, and how with a solver."""

from mfkit.core import Alternating, FitWarning, Loss, Regularizer, hookimpl
from mfkit.core.registry import available, get, register
from mfkit.core.result import Result, Status
from mfkit.core.solve import solve
from mfkit.data import Observed
from mfkit.problems import Factorization, ReLUFactorization, SymmetricFactorization
from mfkit.regularizers import (
    L0,
    L1,
    L2,
    Box,
    ElasticNet,
    Graph,
    GroupLasso,
    NonNegative,
    NuclearNorm,
    Simplex,
    TopK,
    UnitBall,
)

__version__ = "0.1.0"

__all__ = [
    "L0",
    "L1",
    "L2",
    "Alternating",
    "Box",
    "ElasticNet",
    "Factorization",
    "FitWarning",
    "Graph",
    "GroupLasso",
    "Loss",
    "NonNegative",
    "NuclearNorm",
    "Observed",
    "ReLUFactorization",
    "Regularizer",
    "Result",
    "Simplex",
    "Status",
    "SymmetricFactorization",
    "TopK",
    "UnitBall",
    "available",
    "get",
    "hookimpl",
    "register",
    "solve",
]
