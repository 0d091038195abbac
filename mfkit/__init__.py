"""Structured matrix factorization: say what to solve with a problem, and how with a solver."""

import importlib
from typing import TYPE_CHECKING, Any

from mfkit.analysis.comparing import compare
from mfkit.analysis.explaining import canonical, explain
from mfkit.analysis.resampling import bootstrap
from mfkit.analysis.selection import restarts, select, select_rank
from mfkit.core import Alternating, FitWarning, Loss, Regularizer, hookimpl
from mfkit.core.discovery.registry import available, get, register
from mfkit.core.run.result import Result, Status
from mfkit.core.run.solve import solve, stationarity
from mfkit.data import Observed
from mfkit.data.sparse_weights import SparseWeights
from mfkit.legacy.modules import install as _install_moved_modules
from mfkit.problems import (
    CP,
    Bayesian,
    CoupledFactorization,
    CustomProblem,
    Factor,
    Factorization,
    HeterogeneousFactorization,
    ReLUFactorization,
    SymmetricFactorization,
    TensorFactorization,
    Term,
)
from mfkit.regularizers import (
    L0,
    L1,
    L2,
    MCP,
    SCAD,
    Box,
    ElasticNet,
    Graph,
    GroupLasso,
    MinVolume,
    Monotone,
    NonNegative,
    NuclearNorm,
    OnManifold,
    PerComponent,
    Simplex,
    Smooth,
    TopK,
    TotalVariation,
    Unimodal,
    UnitBall,
)
from mfkit.storage import Snapshot, load, save

if TYPE_CHECKING:
    from mfkit.estimators import (
        NMF,
        FactorModel,
        HeterogeneousAutoencoder,
        HeterogeneousMF,
        ImplicitFeedback,
        MatrixCompletion,
        MiniBatchNMF,
        MinVolumeNMF,
        MultiViewMF,
        ReLUDecomposition,
        SymmetricNMF,
        assign,
        non_negative_factorization,
        precompile,
    )

_install_moved_modules()

__version__ = "0.3.0"

__all__ = [
    "CP",
    "L0",
    "L1",
    "L2",
    "MCP",
    "NMF",
    "SCAD",
    "Alternating",
    "Bayesian",
    "Box",
    "CoupledFactorization",
    "CustomProblem",
    "ElasticNet",
    "Factor",
    "FactorModel",
    "Factorization",
    "FitWarning",
    "Graph",
    "GroupLasso",
    "HeterogeneousAutoencoder",
    "HeterogeneousFactorization",
    "HeterogeneousMF",
    "ImplicitFeedback",
    "Loss",
    "MatrixCompletion",
    "MinVolume",
    "MinVolumeNMF",
    "MiniBatchNMF",
    "Monotone",
    "MultiViewMF",
    "NonNegative",
    "NuclearNorm",
    "Observed",
    "OnManifold",
    "PerComponent",
    "ReLUDecomposition",
    "ReLUFactorization",
    "Regularizer",
    "Result",
    "Simplex",
    "Smooth",
    "Snapshot",
    "SparseWeights",
    "Status",
    "SymmetricFactorization",
    "SymmetricNMF",
    "TensorFactorization",
    "Term",
    "TopK",
    "TotalVariation",
    "Unimodal",
    "UnitBall",
    "assign",
    "available",
    "bootstrap",
    "canonical",
    "compare",
    "explain",
    "get",
    "hookimpl",
    "load",
    "non_negative_factorization",
    "precompile",
    "register",
    "restarts",
    "save",
    "select",
    "select_rank",
    "solve",
    "stationarity",
]

_SUBMODULES = ("compiled", "losses", "manifolds", "plot", "starts", "testing")


def __getattr__(name: str) -> Any:
    """Load on first use what needs a library that is slow to import, such as scikit-learn."""
    if name in _SUBMODULES or name == "selection":  # `legacy` finds where that one has moved
        return importlib.import_module(f"mfkit.{name}")
    if name in __all__:
        return getattr(importlib.import_module("mfkit.estimators"), name)
    raise AttributeError(f"module 'mfkit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
