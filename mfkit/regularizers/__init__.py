"""The built-in regularizers, registered through the same hook as anyone's."""

from mfkit.core.hookspecs import Factories, hookimpl
from mfkit.regularizers.entrywise import L0, L1, L2, Box, ElasticNet, NonNegative
from mfkit.regularizers.graph import Graph
from mfkit.regularizers.manifold import OnManifold
from mfkit.regularizers.norms import GroupLasso, NuclearNorm, UnitBall
from mfkit.regularizers.simplex import Simplex
from mfkit.regularizers.top_k import TopK

__all__ = [
    "L0",
    "L1",
    "L2",
    "Box",
    "ElasticNet",
    "Graph",
    "GroupLasso",
    "NonNegative",
    "NuclearNorm",
    "OnManifold",
    "Simplex",
    "TopK",
    "UnitBall",
]


@hookimpl
def mfkit_regularizers() -> Factories:
    return {
        "box": Box,
        "elastic-net": ElasticNet,
        "graph": Graph,
        "group-lasso": GroupLasso,
        "l0": L0,
        "l1": L1,
        "l2": L2,
        "manifold": OnManifold,
        "nonnegative": NonNegative,
        "nuclear-norm": NuclearNorm,
        "simplex": Simplex,
        "top-k": TopK,
        "unit-ball": UnitBall,
    }
