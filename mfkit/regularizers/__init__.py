"""The built-in regularizers, registered through the same hook as anyone's."""

from typing import Any

from mfkit.core.discovery.hookspecs import Factories, hookimpl
from mfkit.core.discovery.roles import Role
from mfkit.regularizers.concave import MCP, SCAD
from mfkit.regularizers.entrywise import L0, L1, L2, Box, ElasticNet, NonNegative
from mfkit.regularizers.graph import Graph
from mfkit.regularizers.norms import GroupLasso, NuclearNorm, UnitBall
from mfkit.regularizers.on_manifold import OnManifold
from mfkit.regularizers.per_component import PerComponent
from mfkit.regularizers.shapes import Monotone, Smooth, TotalVariation, Unimodal
from mfkit.regularizers.simplex import Simplex
from mfkit.regularizers.sums import prox_of_sum
from mfkit.regularizers.top_k import TopK
from mfkit.regularizers.volume import MinVolume
from mfkit.support.arrays import Array

__all__ = [
    "L0",
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "Box",
    "ElasticNet",
    "Graph",
    "GroupLasso",
    "MinVolume",
    "Monotone",
    "NonNegative",
    "NuclearNorm",
    "OnManifold",
    "PerComponent",
    "Simplex",
    "Smooth",
    "TopK",
    "TotalVariation",
    "Unimodal",
    "UnitBall",
]


@hookimpl
def mfkit_regularizers() -> Factories:
    return {
        "box": Box,
        "mcp": MCP,
        "monotone": Monotone,
        "per-component": PerComponent,
        "scad": SCAD,
        "smooth": Smooth,
        "total-variation": TotalVariation,
        "unimodal": Unimodal,
        "elastic-net": ElasticNet,
        "graph": Graph,
        "group-lasso": GroupLasso,
        "l0": L0,
        "l1": L1,
        "l2": L2,
        "manifold": OnManifold,
        "min-volume": MinVolume,
        "nonnegative": NonNegative,
        "nuclear-norm": NuclearNorm,
        "simplex": Simplex,
        "top-k": TopK,
        "unit-ball": UnitBall,
    }


@hookimpl
def mfkit_roles() -> Factories:
    return {Role.PROX_OF_SUM: prox_of_sum, Role.FLAT_MANIFOLD: _flat_manifold}


def _flat_manifold(x: Array) -> Any:
    from mfkit.regularizers.manifolds import Support  # brings pymanopt, which is slow to import

    return Support(x)
